package pool_test

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/pool"
	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

type backend struct {
	*httptest.Server
	host         string
	sick         atomic.Bool
	opened, open atomic.Int32
}

func startBackend(t *testing.T) *backend {
	b := &backend{}
	b.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if b.sick.Load() || r.URL.Path != "/health" {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	b.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			b.open.Add(1)
			b.opened.Add(1)
		case http.StateClosed:
			b.open.Add(-1)
		}
	}
	b.Start()
	b.host = b.Listener.Addr().String()
	t.Cleanup(b.Close)
	return b
}

func steadyLimits() pool.Limits {
	limits := pool.DefaultLimits(time.Minute)
	limits.Down, limits.IdleAge = time.Hour, time.Hour
	return limits
}

func newPool(t *testing.T, limits pool.Limits, health *catalog.HealthCheck, backends ...*backend) *pool.Pool {
	upstream := &catalog.Upstream{Name: "api", Health: health}
	for _, b := range backends {
		upstream.URLs = append(upstream.URLs, Must(url.Parse(b.URL))(t))
	}
	p := pool.New(upstream, limits, NewLog(t).Logger)
	t.Cleanup(p.Close)
	return p
}

func get(t *testing.T, p *pool.Pool) *pool.Conn {
	c := Must(p.Get(t.Context(), pool.Probed, socket.Now()))(t)
	t.Cleanup(c.Socket.Drop)
	return c
}

// shares counts where the next requests go. None of them reports how it went.
func shares(t *testing.T, p *pool.Pool, requests int) map[string]int {
	counts := map[string]int{}
	for range requests {
		c := get(t, p)
		counts[c.Host()]++
		c.Release()
	}
	return counts
}

func fail(c *pool.Conn, times int) {
	for range times {
		c.Failed(io.ErrUnexpectedEOF)
	}
}

func TestDeadAddressesShareIsSpreadEvenly(t *testing.T) {
	a, dead, c := startBackend(t), startBackend(t), startBackend(t)
	p := newPool(t, steadyLimits(), nil, a, dead, c)
	dead.Close()
	Equal(t, "shares", shares(t, p, 20), map[string]int{a.host: 10, c.host: 10})
	Equal(t, "healthy", p.Healthy(), 2)
}

func TestOnlyFailuresInARowMarkAnAddressDown(t *testing.T) {
	a, b := startBackend(t), startBackend(t)
	p := newPool(t, steadyLimits(), nil, a, b)
	toA := get(t, p)
	fail(toA, 2)
	toA.Answered()
	fail(toA, 2)
	Equal(t, "healthy", p.Healthy(), 2)
	fail(toA, 1)
	Equal(t, "shares", shares(t, p, 4), map[string]int{b.host: 4})
}

func TestDownAddressGetsOneTrial(t *testing.T) {
	a, b := startBackend(t), startBackend(t)
	limits := steadyLimits()
	limits.Down = time.Second
	p := newPool(t, limits, nil, a, b)
	toA := get(t, p)
	fail(toA, 3)
	Eventually(t, "a trial is due", func() bool { return p.Healthy() == 2 })
	Equal(t, "during the trial", shares(t, p, 6), map[string]int{a.host: 1, b.host: 5})
	toA.Answered()
	Equal(t, "after it", shares(t, p, 6), map[string]int{a.host: 3, b.host: 3})
}

func TestAddressesAreTriedEvenIfAllAreDown(t *testing.T) {
	b := startBackend(t)
	p := newPool(t, steadyLimits(), nil, b)
	fail(get(t, p), 3)
	Equal(t, "healthy", p.Healthy(), 0)
	Equal(t, "shares", shares(t, p, 2), map[string]int{b.host: 2})
	b.Close()
	_, err := p.Get(t.Context(), pool.Fresh, socket.Now())
	Fails(t, err, "refused")
}

func TestHealthCheckTakesAnAddressOutAndBringsItBack(t *testing.T) {
	a, b := startBackend(t), startBackend(t)
	p := newPool(t, steadyLimits(), &catalog.HealthCheck{Path: "/health", Every: 10 * time.Millisecond}, a, b)
	a.sick.Store(true)
	Eventually(t, "one is out", func() bool { return p.Healthy() == 1 })
	Equal(t, "shares", shares(t, p, 4), map[string]int{b.host: 4})
	a.sick.Store(false)
	Eventually(t, "it is back", func() bool { return p.Healthy() == 2 })
}

func TestIdleConnectionsAreBoundedAndNewestGoesFirst(t *testing.T) {
	b, limits := startBackend(t), steadyLimits()
	limits.MaxIdle = 2
	p := newPool(t, limits, nil, b)
	conns := []*pool.Conn{get(t, p), get(t, p), get(t, p)}
	for _, c := range conns {
		c.Release()
	}
	Eventually(t, "the surplus is closed", func() bool { return b.opened.Load() == 3 && b.open.Load() == 2 })
	Equal(t, "the newest is reused", get(t, p) == conns[1], true)
	p.Close()
	Eventually(t, "only the one in use is open", func() bool { return b.open.Load() == 1 })
}

func TestIdleConnectionsAgeOut(t *testing.T) {
	b, limits := startBackend(t), steadyLimits()
	limits.IdleAge = 50 * time.Millisecond
	get(t, newPool(t, limits, nil, b)).Release()
	Eventually(t, "it is closed", func() bool { return b.opened.Load() == 1 && b.open.Load() == 0 })
}

func TestConnectionThatSatIdleIsProbedForAnyRequest(t *testing.T) {
	b, limits := startBackend(t), steadyLimits()
	limits.Trusted = 0
	p := newPool(t, limits, nil, b)
	stale := get(t, p)
	stale.Release()
	Eventually(t, "it is accepted", func() bool { return b.open.Load() == 1 })
	b.CloseClientConnections()
	Eventually(t, "the close arrives", stale.Socket.Readable)
	c := Must(p.Get(t.Context(), pool.Any, socket.Now()))(t)
	defer c.Socket.Drop()
	Equal(t, "reused", c.Reused, false)
}
