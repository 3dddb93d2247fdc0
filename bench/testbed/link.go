package testbed

import (
	"bytes"
	"net"
	"net/url"
	"slices"
	"sync"
	"testing"
	"time"
)

// A Link is a TCP relay in front of a real server, which a test can break.
type Link struct {
	// URL is the server's, with the link's address in place of its own.
	URL string

	mu      sync.Mutex
	servers []string // the next connection goes to the first
	conns   map[net.Conn]bool
	cut     bool
	trigger []byte
	toLose  int
	delay   time.Duration
}

// NewLink relays to the host of a URL until the test ends.
func NewLink(t testing.TB, serverURL string) *Link {
	t.Helper()
	u := Must(url.Parse(serverURL))(t)
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	server := u.Host
	u.Host = listener.Addr().String()
	l := &Link{URL: u.String(), servers: []string{server}, conns: map[net.Conn]bool{}}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go l.relay(client)
		}
	}()
	t.Cleanup(func() {
		Check(t, listener.Close())
		l.Cut()
	})
	return l
}

// Cut closes every connection, and each new one until Mend.
func (l *Link) Cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cut = true
	for conn := range l.conns {
		_ = conn.Close()
	}
}

// Hang closes every connection, and leaves new ones unanswered until a Redirect.
func (l *Link) Hang(t testing.TB) {
	silent := Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	t.Cleanup(func() { Check(t, silent.Close()) })
	l.Cut()
	l.Redirect(silent.Addr().String())
	l.Mend()
}

// Mend lets connections through again.
func (l *Link) Mend() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cut = false
}

// Delay holds up whatever passes, in each direction.
func (l *Link) Delay(d time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.delay = d
}

// LoseReplies lets the server act on the next n requests that contain trigger,
// and closes the connection in place of passing each answer on.
func (l *Link) LoseReplies(n int, trigger string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.toLose, l.trigger = n, []byte(trigger)
}

// RepliesToLose is how many of those losses are still to come.
func (l *Link) RepliesToLose() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.toLose
}

// Redirect sends new connections to another address, or to several in turn, and leaves open ones be.
func (l *Link) Redirect(addrs ...string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.servers = slices.Clone(addrs)
}

func (l *Link) relay(client net.Conn) {
	defer client.Close()
	l.mu.Lock()
	addr := l.servers[0]
	l.servers = append(l.servers[1:], addr)
	l.mu.Unlock()
	server, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	defer server.Close()
	l.mu.Lock()
	cut := l.cut
	l.conns[client] = true
	l.mu.Unlock()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.conns, client)
	}()
	if cut {
		return
	}

	doomed := false // guarded by l.mu
	go func() {
		defer server.Close()
		l.pump(server, client, func(request []byte) bool {
			if !doomed && l.toLose > 0 && bytes.Contains(request, l.trigger) {
				l.toLose--
				doomed = true
			}
			return true
		})
	}()
	l.pump(client, server, func([]byte) bool { return !doomed })
}

func (l *Link) pump(to, from net.Conn, pass func([]byte) bool) {
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		l.mu.Lock()
		ok, delay := pass(buf[:n]), l.delay
		l.mu.Unlock()
		if !ok {
			return
		}
		time.Sleep(delay)
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}
