package main

import (
	"io"
	"net"
	"slices"
	"time"
)

// listenWithDelay relays to a server until it is closed. What goes to the server
// arrives late, as over a long wire: one write does not wait for another's delay.
func listenWithDelay(server string, delay time.Duration) (net.Listener, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go relayWithDelay(client, server, delay)
		}
	}()
	return listener, nil
}

func relayWithDelay(client net.Conn, addr string, delay time.Duration) {
	defer client.Close()
	server, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	type packet struct {
		data []byte
		due  time.Time
	}
	wire := make(chan packet, 1024)
	go func() {
		defer close(wire)
		for buf := make([]byte, 64<<10); ; {
			n, err := client.Read(buf)
			if err != nil {
				return
			}
			wire <- packet{slices.Clone(buf[:n]), time.Now().Add(delay)}
		}
	}()
	go func() {
		defer server.Close()
		for p := range wire {
			time.Sleep(time.Until(p.due))
			_, _ = server.Write(p.data) // a broken connection ends the copy below
		}
	}()
	_, _ = io.Copy(client, server) // until either end has gone
}
