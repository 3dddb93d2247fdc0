// Package admit reserves and settles a node's requests. It drives each org's
// [lease.Machine]: it owns the locks and timers, writes the journal, and takes
// claims to the store. It decides nothing itself.
package admit

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/caller"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/rate"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Store is what a gate needs of the one that the nodes share.
type Store interface {
	Sync(ctx context.Context, claims []counter.Claim, draws []rate.Draw)
	Ping(ctx context.Context) error
}

// Config configures [New].
type Config struct {
	Store    Store
	Journal  *rollup.Journal
	Accounts *account.Accounts
	Edition  *atomic.Pointer[view.Edition]
	// Now is the clock of all that is counted or granted. Waits and housekeeping
	// run on real time, like a socket's deadline.
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer
	// Holder names this run of the node in the store.
	Holder     string
	RecallWait time.Duration
	// Misplaced hears of an org whose counters the ledger may disagree with. It must not wait.
	Misplaced func(org string)
	// Expected reports whether a store's error is told of elsewhere.
	Expected func(error) bool
}

// A Gate admits one node's requests.
type Gate struct {
	Config
	Callers *caller.Cache[state]

	node    lease.Node
	started time.Time // on the real clock
	metrics metrics
	queue   *queue
	serial  atomic.Int64
	ticks   atomic.Int64
	keep    atomic.Int64 // the oldest segment that was needed at the last tick
	away    atomic.Bool  // the last round trip to the store failed
	trips   sync.RWMutex // held by each round trip, so that a checkpoint falls between them

	mu       sync.Mutex // taken after an org's
	busy     map[*org]struct{}
	unclosed lease.Unclosed
}

// New returns a gate, which reaches the store only once it is run.
func New(cfg Config) *Gate {
	g := &Gate{Config: cfg, started: time.Now(), queue: newQueue(), busy: map[*org]struct{}{}}
	g.node = lease.Node{Holder: cfg.Holder, Started: cfg.Now(), RecallWait: cfg.RecallWait, NextNumber: func() int64 { return g.serial.Add(1) }}
	g.Callers = caller.New(caller.Config[state]{
		Documents: cfg.Accounts.Documents, Ping: cfg.Store.Ping, Ticks: &g.ticks, StoreAway: g.away.Load, Changed: g.changed, Release: g.release,
	})
	g.metrics = newMetrics(cfg.Metrics, g.Callers.Size)
	return g
}

// Run keeps accounts and leases current until ctx ends.
func (g *Gate) Run(ctx context.Context) {
	var workers sync.WaitGroup
	for range syncWorkers {
		workers.Go(func() { g.syncOrgs(ctx) })
	}
	g.Callers.Run(ctx)
	workers.Wait()
}

func (g *Gate) time() lease.Time { return lease.Time{Now: g.Now(), Tick: g.ticks.Load()} }

// busyOrgs lists those that have leases.
func (g *Gate) busyOrgs() []*org {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.AppendSeq(make([]*org, 0, len(g.busy)), maps.Keys(g.busy))
}

// Busy counts the orgs that have leases.
func (g *Gate) Busy() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.busy)
}

// Away reports whether the last round trip to the store failed.
func (g *Gate) Away() bool { return g.away.Load() }

// Quiet reports whether no org has a round queued or under way.
func (g *Gate) Quiet() (quiet bool) {
	quiet = true
	for _, o := range g.busyOrgs() {
		g.step(o, &effects{}, func(m *lease.Machine) { quiet = quiet && m.Quiet() })
	}
	return quiet
}

// Recall passes on another node's call for a counter's leases.
func (g *Gate) Recall(name counter.Counter, recall int64) {
	if o := g.Callers.Cached(name.Org); o != nil {
		var fx effects
		g.step(o, &fx, func(m *lease.Machine) { m.Recall(name, recall, &fx.Effects) })
	}
}

// Missed makes up for signals that may have been lost.
func (g *Gate) Missed() {
	g.Callers.Missed()
	var fx effects
	for _, o := range g.busyOrgs() {
		g.step(o, &fx, func(m *lease.Machine) { m.Missed(&fx.Effects) })
	}
}

// flush has an input queue a round, whose outcome the channel gets.
func (g *Gate) flush(o *org, input func(*lease.Machine, *lease.Effects)) <-chan error {
	var fx effects
	done := make(chan error, 1)
	g.step(o, &fx, func(m *lease.Machine) {
		o.State.flushes = append(o.State.flushes, done)
		input(m, &fx.Effects)
	})
	return done
}

// Flush returns once the store has all that this node has spent for some orgs.
func (g *Gate) Flush(ctx context.Context, orgs ...string) error {
	var done []<-chan error
	for _, id := range orgs {
		if o := g.Callers.Cached(id); o != nil {
			done = append(done, g.flush(o, (*lease.Machine).Flush))
		}
	}
	return await(ctx, done)
}

// ErrInFlight means that leases stay open for requests that have not ended.
var ErrInFlight = errors.New("requests are still in flight")

// Leave tries once to settle and give back every lease. The orgs that had any admit no more requests.
func (g *Gate) Leave(ctx context.Context) error {
	var done []<-chan error
	for _, o := range g.busyOrgs() {
		done = append(done, g.flush(o, (*lease.Machine).Leave))
	}
	if err := await(ctx, done); g.Busy() > 0 {
		return cmp.Or(err, ErrInFlight)
	}
	return nil
}

func await(ctx context.Context, rounds []<-chan error) (err error) {
	for _, done := range rounds {
		select {
		case failed := <-done:
			err = cmp.Or(failed, err)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return err
}
