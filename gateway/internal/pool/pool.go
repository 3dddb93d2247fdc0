// Package pool hands out connections to an upstream's addresses in turn, keeps
// the idle ones, and skips the addresses that are failing.
package pool

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// Limits are a pool's fixed settings.
type Limits struct {
	Dial     time.Duration // for one address, with the TLS handshake
	Down     time.Duration // how long a failed address is skipped
	Failures int32         // failed requests in a row that mark an address down
	MaxIdle  int           // connections kept for each address
	IdleAge  time.Duration // how long they are kept
	Trusted  time.Duration // a connection idle for less is very unlikely to be closed
}

// DefaultLimits returns the limits for an upstream with this reply timeout.
func DefaultLimits(timeout time.Duration) Limits {
	return Limits{
		Dial:     min(timeout, 5*time.Second),
		Down:     5 * time.Second,
		Failures: 3,
		MaxIdle:  1024,
		IdleAge:  time.Minute,
		Trusted:  50 * time.Millisecond,
	}
}

// A Need says how sure a request must be that its connection is open.
type Need uint8

// The needs, from the cheapest.
const (
	Any    Need = iota // the request can be sent again
	Probed             // it cannot
	Fresh              // this is its second try
)

// A Pool serves one upstream. It has no limit on connections in use.
type Pool struct {
	addresses  []*address
	turn       atomic.Uint64
	stop       context.CancelFunc
	background sync.WaitGroup
}

// New returns a pool and starts its health checks.
func New(upstream *catalog.Upstream, limits Limits, log *slog.Logger) *Pool {
	ctx, stop := context.WithCancel(context.Background())
	p := &Pool{stop: stop}
	for _, target := range upstream.URLs {
		a := newAddress(target, upstream.RootCAs, limits, log.With("upstream", upstream.Name, "address", target.Host))
		p.addresses = append(p.addresses, a)
		p.background.Go(func() { a.expireIdle(ctx) })
		if upstream.Health != nil {
			p.background.Go(func() { a.watch(ctx, *upstream.Health) })
		}
	}
	return p
}

// Get returns a connection to the next address that gives one. Addresses that
// are down come last: a doubtful try is better than a certain refusal.
func (p *Pool) Get(ctx context.Context, need Need, now socket.Moment) (*Conn, error) {
	var (
		failures []error
		tried    []*address
	)
	count, first := uint64(len(p.addresses)), p.turn.Add(1)-1
	for step := range 2 * count {
		a := p.addresses[(first+step)%count]
		if step < count && !a.admits(now) || slices.Contains(tried, a) {
			continue
		}
		if step > 0 && step < count {
			p.turn.Add(step) // or this address would get the skipped ones' share too
		}
		if c := a.takeIdle(need, now); c != nil {
			return c, nil
		}
		c, err := a.dial(ctx)
		if err == nil || ctx.Err() != nil {
			return c, err
		}
		a.markDown(err)
		failures, tried, now = append(failures, err), append(tried, a), socket.Now()
	}
	return nil, errors.Join(failures...)
}

// Healthy counts the addresses that are not being skipped.
func (p *Pool) Healthy() int {
	count, now := 0, socket.Now()
	for _, a := range p.addresses {
		if !a.failsCheck.Load() && socket.Moment(a.downUntil.Load()) <= now {
			count++
		}
	}
	return count
}

// Close ends the idle connections and the health checks. Get goes on working,
// but no connection is kept any more.
func (p *Pool) Close() {
	p.stop()
	p.background.Wait()
}
