package pool

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// admits reports whether a request may go to a. When a's time down is over, one
// caller wins a trial and the rest go on skipping it.
func (a *address) admits(now socket.Moment) bool {
	if a.failsCheck.Load() {
		return false
	}
	until := a.downUntil.Load()
	return until == 0 || socket.Moment(until) <= now && a.downUntil.CompareAndSwap(until, int64(now.Add(a.limits.Down)))
}

func (a *address) markDown(cause error) {
	if a.downUntil.Swap(int64(socket.Now().Add(a.limits.Down))) == 0 {
		a.log.Warn("upstream address is down", "error", cause)
	}
}

func (a *address) markUp() {
	// Loads come first so that healthy traffic writes no shared memory.
	if a.failures.Load() != 0 {
		a.failures.Store(0)
	}
	if a.downUntil.Load() != 0 && a.downUntil.Swap(0) != 0 {
		a.log.Info("upstream address is back")
	}
}

// Answered records that c's address sent a reply, of whatever status.
func (c *Conn) Answered() { c.address.markUp() }

// Failed records that c's address sent no usable reply.
func (c *Conn) Failed(cause error) {
	if a := c.address; a.failures.Add(1) >= a.limits.Failures {
		a.markDown(cause)
	}
}

func (a *address) watch(ctx context.Context, health catalog.HealthCheck) {
	tick := time.NewTicker(cmp.Or(health.Every, 5*time.Second))
	defer tick.Stop()
	for {
		err := a.check(ctx, health.Path)
		if ctx.Err() != nil {
			return
		}
		switch failed := a.failsCheck.Swap(err != nil); {
		case err != nil && !failed:
			a.log.Warn("upstream address fails its health check", "error", err)
		case err == nil && failed:
			a.log.Info("upstream address passes its health check")
			a.markUp()
		}
		select {
		case <-tick.C:
		case <-ctx.Done():
			return
		}
	}
}

// check dials anew, since an old connection can outlive its listener.
func (a *address) check(ctx context.Context, path string) error {
	ctx, cancel := context.WithTimeout(ctx, a.limits.Dial)
	defer cancel()
	c, err := a.dial(ctx)
	if err != nil {
		return err
	}
	defer c.Socket.Drop()
	context.AfterFunc(ctx, c.Socket.Drop)

	_, err = fmt.Fprintf(c, "GET %s HTTP/1.1\r\nHost: %s\r\nUser-Agent: tollgate-health\r\nConnection: close\r\n\r\n", path, a.host)
	var (
		in    wire.Reader
		reply wire.Reply
	)
	for in.Reset(c); err == nil && reply.Status < 200; {
		err = reply.Read(&in)
	}
	switch {
	case err != nil:
		return fmt.Errorf("GET %s: %w", path, cmp.Or(ctx.Err(), err))
	case reply.Status >= 400:
		return fmt.Errorf("GET %s: status %d", path, reply.Status)
	}
	return nil
}
