// Package meter decides what an org may do, and counts it.
//
// An [Engine] is one node's part in that. It caches accounts, and spends
// leases that it takes from the shared [Store], so that a request seldom waits
// for the store and a fleet never admits more than a limit.
//
// This package only names and wires its parts, which are under internal.
package meter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/admit"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/holding"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/once"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/meter/internal/roster"
	"github.com/tollgate-gw/tollgate/meter/internal/status"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Config configures [Start].
type Config struct {
	Catalog *catalog.Catalog
	Store   Store
	Journal *rollup.Journal
	Now     func() time.Time
	// Log can be written to from the request path, so its handler must not block.
	Log     *slog.Logger
	Metrics prometheus.Registerer // optional
	// RecallWait is how long a request at the limit waits for another node to
	// give back its lease, before taking that node for dead: 500ms by default.
	RecallWait time.Duration
	Repair     *RepairConfig // optional
	// With a Ledger and the Shipper that fills it, counters are brought to the ledger's
	// figures soon after the two differ. By default they are those of Repair.
	Ledger  rollup.Ledger
	Shipper *rollup.Shipper
	// Member is the node's place on the fleet's list, which its caller runs and leaves.
	// Without one the engine lists itself, under a new id each time.
	Member *Member
}

// An Engine admits and counts one node's requests, and changes accounts.
type Engine struct {
	store   Store
	journal *rollup.Journal
	now     func() time.Time
	log     *slog.Logger
	edition atomic.Pointer[view.Edition]
	// loading is held while the next edition is made from the last.
	loading   sync.Mutex
	storeBack chan struct{}
	// holder names this run of the node in the store. It is new each time.
	holder string
	roster *roster.Roster
	// listsItself says that the engine runs and leaves the roster.
	listsItself bool

	documents docstore.Documents
	accounts  *account.Accounts
	gauges    *holding.Gauges
	gate      *admit.Gate
	work      *once.Work
	status    *status.Reader
	aligner   *repair.Aligner // nil without a ledger
	guard     *repair.Guard   // the store, where it is repaired; otherwise nil
	repairs   *repairs        // likewise

	running context.Context // ends when the engine does
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// Start settles the leases that an earlier run left in the journal, and then
// begins to keep leases and accounts current. It refuses a catalog that lacks
// an org's plan.
func Start(ctx context.Context, cfg Config) (*Engine, error) {
	e := &Engine{store: cfg.Store, journal: cfg.Journal, now: cfg.Now, log: cmp.Or(cfg.Log, slog.Default())}
	e.storeBack = make(chan struct{}, 1)
	e.edition.Store(&view.Edition{Catalog: cfg.Catalog, Loaded: e.now()})
	e.running, e.stop = context.WithCancel(context.WithoutCancel(ctx))
	if err := e.join(ctx, cfg); err != nil {
		e.stop()
		return nil, err
	}
	e.wire(cfg)
	err := e.takeOver(ctx)
	if err == nil {
		err = e.run()
	}
	if err != nil {
		e.halt()
		e.leave(ctx)
		return nil, err
	}
	e.work.Resume(e.running)
	return e, nil
}

// takeOver squares the store with what an earlier run left.
func (e *Engine) takeOver(ctx context.Context) error {
	left := once.NewLeftovers()
	if err := e.journal.Notes(left.Read); err != nil {
		return fmt.Errorf("read the leases of the last run: %w", err)
	}
	if e.repairs != nil {
		if err := e.repairs.join(ctx, left.Leases); err != nil {
			return fmt.Errorf("check that the store is whole: %w", err)
		}
	}
	if err := e.accounts.CheckPlans(ctx, e.Catalog()); err != nil {
		return err
	}
	keepFrom := e.journal.Segment()
	err := e.work.Finish(ctx, left)
	if err == nil {
		err = e.gate.Recover(left.Leftovers, keepFrom, func(claims []Claim) error { return repair.ClaimAll(ctx, e.store, claims) })
	}
	if err != nil {
		return fmt.Errorf("settle the leases of the last run: %w", err)
	}
	e.begin(ctx, left.Leases)
	e.loading.Lock()
	defer e.loading.Unlock()
	// The last run may have counted under a catalog that the store never heard of.
	last := *e.edition.Load()
	last.Since = left.Leases.LatestSince().Add(-time.Millisecond)
	e.edition.Store(&last)
	e.load(ctx, e.Catalog(), last.Loaded)
	return nil
}

// run starts the background work, and returns once changes in the store are heard.
func (e *Engine) run() error {
	ctx, listening := e.running, make(chan struct{})
	began := sync.OnceFunc(func() { close(listening) })
	e.workers.Go(func() {
		e.store.Watch(ctx, func(s Signal) {
			e.hear(s)
			began()
		})
	})
	e.workers.Go(func() { e.gate.Run(ctx) })
	e.workers.Go(func() { every(ctx, time.Second, e.tick) })
	e.workers.Go(func() { e.reviewOffers(ctx) })
	if e.repairs != nil {
		e.workers.Go(func() { e.repairs.Watch(ctx) })
	}
	if e.aligner != nil {
		e.workers.Go(func() { KeepRunning(ctx, e.log, e.aligner.Run) })
	}
	select {
	case <-listening:
		return nil
	case <-time.After(5 * docstore.Timeout):
		return errors.New("cannot listen for changes in the store; a Redis user needs SUBSCRIBE and PUBLISH")
	}
}

// Close settles and gives back every lease, trying until ctx ends. Call it once
// the last ticket is done. What it cannot settle stays in the journal for the
// next start.
func (e *Engine) Close(ctx context.Context) error {
	defer e.halt()
	for {
		err := e.gate.Leave(ctx)
		if err == nil && e.work.OldestSegment() == math.MaxInt64 && e.gate.Busy() == 0 {
			break
		}
		if Pause(ctx, lease.RetryAway) != nil {
			return fmt.Errorf("give back leases: %w", cmp.Or(err, admit.ErrInFlight))
		}
	}
	brief, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	e.reviewOffer(brief)
	_ = e.alignNow(brief) // otherwise another node's next audit does it
	e.halt()
	e.journal.KeepNone()
	agenda.HandOver(ctx, e.accounts.Agenda) // the last counts may have passed a threshold
	e.roster.End()
	e.leave(ctx)
	if e.repairs != nil {
		e.repairs.Leave(ctx)
	}
	return nil
}

func (e *Engine) alignNow(ctx context.Context) error {
	if e.aligner == nil {
		return nil
	}
	return e.aligner.Look(ctx, time.Now().Add(time.Hour))
}

func (e *Engine) halt() {
	e.stop()
	e.workers.Wait()
}

func (e *Engine) hear(s Signal) {
	switch {
	case s.Missed:
		e.gate.Missed()
		background.Poke(e.storeBack)
	case s.Changed.Kind == account.Kind:
		e.gate.Callers.Heard(s.Changed.Scope)
	case s.Recall > 0:
		e.gate.Recall(s.Counter, s.Recall)
	}
}

// every runs on real time, like a socket's deadline. All that is counted or granted follows Config.Now.
func every(ctx context.Context, period time.Duration, do func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			do()
		}
	}
}

func (e *Engine) tick() {
	_ = e.documents.CopyOwed() // the journal reports its own trouble
	e.gate.Tick(e.work.OldestSegment())
}
