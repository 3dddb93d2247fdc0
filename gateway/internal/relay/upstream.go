package relay

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/pool"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// An Upstream is an API that requests are forwarded to.
type Upstream struct {
	pool          *pool.Pool
	timeout       time.Duration
	idleTimeout   time.Duration
	finishTimeout time.Duration
	preserveHost  bool
}

// NewUpstream starts the upstream's health checks, if it has any. Connections
// are made when they are needed.
func NewUpstream(declared *catalog.Upstream, log *slog.Logger) *Upstream {
	timeout := cmp.Or(declared.Timeout, 30*time.Second)
	return &Upstream{
		pool:          pool.New(declared, pool.DefaultLimits(timeout), cmp.Or(log, slog.Default())),
		timeout:       timeout,
		idleTimeout:   cmp.Or(declared.IdleTimeout, 10*time.Minute),
		finishTimeout: cmp.Or(declared.FinishTimeout, 5*time.Minute),
		preserveHost:  declared.PreserveHost,
	}
}

// Close ends idle connections and health checks. Exchanges in flight go on and
// Forward still works, as a request may have been routed just before a reload.
func (u *Upstream) Close() { u.pool.Close() }

// Healthy counts the addresses that are not being skipped.
func (u *Upstream) Healthy() int { return u.pool.Healthy() }
