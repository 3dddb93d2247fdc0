package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"syscall"
	"time"

	controlapi "github.com/tollgate-gw/tollgate/gateway/control"
)

var (
	connectionsHeld     = figure{"connections", 0}
	memoryPerConnection = figure{"RSS KiB/connection", 1}
)

// idleTurn makes one request on each connection, and leaves it open.
func (r *rig) idleTurn(ctx context.Context) (turn, error) {
	api, g, err := r.startProxy(ctx)
	if err != nil {
		return nil, err
	}
	t, held, err := r.hold(ctx, g, 1)
	if err != nil {
		return t, err
	}
	return t, g.checkCounts(ctx, api.served, int64(held))
}

// streamsTurn opens event streams that send one event and then wait.
func (r *rig) streamsTurn(ctx context.Context) (turn, error) {
	over, end := context.WithCancel(ctx)
	defer end()
	g, err := r.startTollgate(ctx, r.serve(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprint(w, "data: hello\n\n")
		if http.NewResponseController(w).Flush() == nil {
			<-over.Done()
		}
	})))
	if err != nil {
		return nil, err
	}
	t, held, err := r.hold(ctx, g, 0.79) // one upstream may have four fifths of a node's connections
	if err != nil {
		return t, err
	}
	end()
	return t, g.checkCounts(ctx, exactly(held), int64(held))
}

// hold opens the workload's connections, or the given share of those that the
// limit on open files lets a node have, and divides the growth of its memory among them.
func (r *rig) hold(ctx context.Context, g *gateway, share float64) (t turn, held int, err error) {
	var files syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files); err != nil {
		return nil, 0, err
	}
	room := (files.Max - min(files.Max/4, 2*controlapi.MaxConnections)) / 2
	if held = int(min(float64(r.connections), share*float64(room-1))); held < r.connections {
		fmt.Printf("  (a limit of %d open files leaves room for %d connections; `ulimit -n 32768` would for all)\n", files.Max, held)
	}
	before, err := g.control.metric(ctx, resident.metric)
	if err != nil {
		return nil, 0, err
	}
	replies := bufio.NewReader(nil)
	for i := range held {
		if err := r.open(ctx, g.addr, g.keys[i%len(g.keys)], replies); err != nil {
			return nil, 0, fmt.Errorf("connection %d: %w", i+1, err)
		}
	}
	page, err := g.control.metrics(ctx)
	if err != nil {
		return nil, 0, err
	}
	after, memoryErr := page.value(resident.metric)
	open, err := page.value(descriptors.metric)
	if err == nil && int(open) < held {
		err = fmt.Errorf("the node has %.0f files open for %d connections", open, held)
	}
	t = turn{{connectionsHeld, float64(held)}, {resident.figure, after / mebibyte}, {memoryPerConnection, (after - before) / 1024 / float64(held)}}
	return t, held, errors.Join(err, memoryErr)
}

// open waits for a reply's body to begin, and keeps the connection until the turn ends.
func (r *rig) open(ctx context.Context, addr, key string, replies *bufio.Reader) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return err
	}
	r.closers = append(r.closers, conn.Close)
	if err := conn.SetDeadline(time.Now().Add(replyPatience)); err != nil {
		return err
	}
	if _, err := conn.Write(request(addr, key)); err != nil {
		return err
	}
	replies.Reset(conn)
	reply, err := http.ReadResponse(replies, nil) //nolint:bodyclose // that would wait for the stream to end
	if err != nil {
		return err
	}
	start, err := io.ReadAll(io.LimitReader(reply.Body, 1))
	if reply.StatusCode != http.StatusOK || len(start) == 0 {
		return errors.Join(err, fmt.Errorf("status %d, or no body", reply.StatusCode))
	}
	return err
}
