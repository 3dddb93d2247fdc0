// Package gateway speaks HTTP. Its [Proxy] serves customer traffic; package
// control serves the operator's API.
package gateway

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/gateway/internal/pace"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
	"github.com/tollgate-gw/tollgate/gateway/internal/router"
	"github.com/tollgate-gw/tollgate/gateway/internal/shadow"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Config configures [NewProxy].
type Config struct {
	Engine   *meter.Engine
	Traffic  *rollup.Traffic  // optional: counts refusals, errors and latency for the ledger
	Follower *follow.Follower // takes Stripe's webhooks; nil without a Stripe key
	TLS      *tls.Config      // nil for plain HTTP
	Now      func() time.Time
	// Log is written to from the request path, so its handler must not block.
	Log     *slog.Logger
	Metrics prometheus.Registerer // optional
	// PassUncounted serves charged requests for nothing while the journal is
	// full, where they would get 503.
	PassUncounted bool
	// MaxConnections bounds the customers' connections: 10,000 by default.
	MaxConnections int
}

// A Proxy checks each request against its org's entitlements, forwards it and
// records what it cost.
type Proxy struct {
	engine   *meter.Engine
	follower *follow.Follower
	now      func() time.Time
	log      *slog.Logger
	metrics  *metrics
	traffic  *rollup.Traffic
	server   *relay.Server
	shadow   *shadow.Recorder
	calls    sync.Pool

	pages     http.Handler
	usagePace *pace.Limiter

	passUncounted bool
	shares        shares
	largeWebhooks atomic.Int64

	reloading sync.Mutex
	routing   atomic.Pointer[routing]

	// An outage would otherwise log a line for each request.
	upstreamLog, costLog, uncountedLog rate.Sometimes
}

// routing is a catalog's routes, ready to serve.
type routing struct {
	catalog   *catalog.Catalog
	table     *router.Table
	upstreams map[*catalog.Upstream]*relay.Upstream
	routes    []route
}

type route struct {
	*catalog.Route
	upstream *relay.Upstream
	flights  *atomic.Int64 // of its upstream
}

// NewProxy returns a proxy for the engine's catalog.
func NewProxy(cfg Config) *Proxy {
	p := &Proxy{
		engine: cfg.Engine, follower: cfg.Follower, traffic: cfg.Traffic, now: cfg.Now, log: cmp.Or(cfg.Log, slog.Default()),
		upstreamLog: rate.Sometimes{Interval: time.Second}, costLog: rate.Sometimes{Interval: 10 * time.Second},
		passUncounted: cfg.PassUncounted, uncountedLog: rate.Sometimes{Interval: 10 * time.Second},
	}
	p.usagePace = pace.New(usagePerSecond, usageBurst)
	cfg.MaxConnections = cmp.Or(cfg.MaxConnections, relay.DefaultMaxConnections)
	p.shares.room, p.shares.upstreams = int64(cfg.MaxConnections), map[string]*atomic.Int64{}
	p.calls.New = func() any { return &call{proxy: p} }
	p.routing.Store(p.newRouting(cfg.Engine.Catalog()))
	p.metrics = newMetrics(cfg.Metrics, p)
	p.shadow = shadow.Start(cfg.Engine.Documents(), cfg.Now)
	p.server = relay.NewServer(relay.Config{
		Handle: p.handle, Expect: p.expect, Refuse: p.refuseForRelay, Secret: meter.LooksLikeKey, TLS: cfg.TLS, Log: p.log,
		MaxConnections: cfg.MaxConnections,
	})
	return p
}

func (p *Proxy) newRouting(cat *catalog.Catalog) *routing {
	r := &routing{catalog: cat, table: router.New(cat.Routes), upstreams: map[*catalog.Upstream]*relay.Upstream{}}
	for _, u := range cat.Upstreams {
		r.upstreams[u] = relay.NewUpstream(u, p.log)
	}
	for _, declared := range cat.Routes {
		r.routes = append(r.routes, route{declared, r.upstreams[declared.Upstream], p.shares.ofUpstream(declared.Upstream.Name)})
	}
	return r
}

func (r *routing) close() {
	for _, u := range r.upstreams {
		u.Close()
	}
}

// Serve accepts connections until Shutdown.
func (p *Proxy) Serve(listener net.Listener) error { return p.server.Serve(listener) }

// Reload puts a catalog in force for new requests, in the proxy and its engine.
// Those in flight end as they began. On an error the old catalog stays.
func (p *Proxy) Reload(ctx context.Context, cat *catalog.Catalog) error {
	p.reloading.Lock()
	defer p.reloading.Unlock()
	next := p.newRouting(cat)
	if err := p.engine.SetCatalog(ctx, cat); err != nil {
		next.close()
		return err
	}
	p.routing.Swap(next).close()
	return nil
}

// Shutdown stops accepting, and waits for requests and streams until ctx ends,
// when it closes them. Either way every one is settled when it returns.
func (p *Proxy) Shutdown(ctx context.Context) error {
	defer p.routing.Load().close()
	unfinished := p.server.Shutdown(ctx)
	if err := p.shadow.Close(ctx); err != nil {
		p.log.Warn("the latest shadow counts are lost", "error", err)
	}
	return unfinished
}
