// Package meter decides what an org may do, and counts it.
//
// An [Engine] is one node's part in that. It caches accounts, and spends
// leases that it takes from the shared [Store], so that a request seldom waits
// for the store and a fleet never admits more than a limit.
package meter

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/singleflight"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/holding"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Waits and housekeeping run on real time, like a socket's deadline. All that
// is counted or granted follows Config.Now.
const (
	tickEvery    = time.Second
	storeTimeout = docstore.Timeout
)

// Leases may hold back one journal segment for so many orgs, up to a limit.
const (
	orgsPerSegment  = 4096
	maxSegmentsHeld = 3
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
}

// An Engine admits and counts one node's requests, and changes accounts.
type Engine struct {
	store      Store
	guard      *repair.Guard // the store, where it is repaired; otherwise nil
	repairs    *repairs      // likewise
	journal    *rollup.Journal
	documents  docstore.Documents
	accounts   *account.Accounts
	gauges     *holding.Gauges
	now        func() time.Time
	started    time.Time
	log        *slog.Logger
	metrics    metrics
	recallWait time.Duration

	// holder names this run of the node in the store. It is new each time, so
	// that a copied data directory never makes two nodes one.
	holder string
	serial atomic.Int64 // the last number given to a lease or a draw
	away   atomic.Bool  // the last round trip to the store failed; for the log
	ticks  atomic.Int64
	keep   atomic.Int64 // the oldest segment that leases needed at the last tick

	edition atomic.Pointer[edition]
	cache   *cache
	queue   *queue
	agenda  *Agenda      // of Tend
	trips   sync.RWMutex // held by each round trip, so that a cut falls between them

	attempts singleflight.Group // keyed consumes under way
	intents  atomic.Int64
	batches  openBatches

	running context.Context // ends when the engine does
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// An edition is a catalog and when this node began to apply it.
type edition struct {
	catalog *catalog.Catalog
	since   time.Time
	number  int64
}

// Start settles the leases that an earlier run left in the journal, and then
// begins to keep leases and accounts current. It refuses a catalog that lacks
// an org's plan.
func Start(ctx context.Context, cfg Config) (*Engine, error) {
	log := cmp.Or(cfg.Log, slog.Default())
	e := &Engine{
		store: cfg.Store, journal: cfg.Journal, now: cfg.Now, started: cfg.Now(), log: log,
		documents: docstore.Documents{
			Store: cfg.Store, Journal: cfg.Journal, Log: log, Owed: &docstore.Owed{}, Damage: docstore.NewDamage(log, cfg.Metrics),
			Annotate: func(record *rollup.Record, doc rollup.Document) {
				if doc.Kind == ReceiptKind {
					memo.AddReceipt(record, doc, cfg.Now())
				}
				holding.AddLevel(record, doc, cfg.Now)
			},
		},
		recallWait: cmp.Or(cfg.RecallWait, 500*time.Millisecond),
		holder:     rand.Text()[:13],
		cache:      newCache(),
		queue:      newQueue(),
	}
	if cfg.Repair != nil {
		e.guardStore(*cfg.Repair, cfg.Metrics)
	}
	e.agenda = e.NewAgenda("org")
	e.openAccounts()
	e.metrics = newMetrics(cfg.Metrics, e.cache)
	e.edition.Store(&edition{cfg.Catalog, e.now(), 1})
	e.running, e.stop = context.WithCancel(context.WithoutCancel(ctx))
	if err := e.takeOver(ctx); err != nil {
		e.halt()
		return nil, err
	}

	ctx = e.running
	listening := make(chan struct{})
	began := sync.OnceFunc(func() { close(listening) })
	e.workers.Go(func() {
		e.store.Watch(ctx, func(s Signal) {
			e.hear(s)
			began()
		})
	})
	e.workers.Go(func() { e.followChanges(ctx) })
	e.workers.Go(func() { KeepRunning(ctx, e.log, e.sweepAccounts) })
	for range lookupWorkers {
		e.workers.Go(func() { KeepRunning(ctx, e.log, e.serveLookups) })
	}
	e.workers.Go(func() { e.keepTime(ctx) })
	for range syncWorkers {
		e.workers.Go(func() { e.syncOrgs(ctx) })
	}
	select {
	case <-listening:
		e.resumeBatches(ctx)
		return e, nil
	case <-time.After(5 * storeTimeout):
		e.halt()
		return nil, errors.New("cannot listen for changes in the store; a Redis user needs SUBSCRIBE and PUBLISH")
	}
}

// openAccounts follows guardStore, since it hands out the engine's store.
func (e *Engine) openAccounts() {
	e.accounts = &account.Accounts{
		Documents: e.documents, Catalog: e.Catalog, Now: e.now, Agenda: e.agenda, Changed: e.install, CreditsUsed: e.creditsUsed,
	}
	e.gauges = holding.NewGauges(e.accounts, func() (*catalog.Catalog, time.Time) {
		current := e.edition.Load()
		return current.catalog, current.since
	})
	e.accounts.Around = e.gauges.KeepInStep
}

// takeOver squares the store with what an earlier run left.
func (e *Engine) takeOver(ctx context.Context) error {
	left := newLeftovers()
	if err := e.journal.Notes(left.read); err != nil {
		return fmt.Errorf("read the leases of the last run: %w", err)
	}
	if e.repairs != nil {
		if err := e.repairs.join(ctx, left.leases); err != nil {
			return fmt.Errorf("check that the store is whole: %w", err)
		}
	}
	if err := e.accounts.CheckPlans(ctx, e.Catalog()); err != nil {
		return err
	}
	if err := e.recoverLeases(ctx, left); err != nil {
		return fmt.Errorf("settle the leases of the last run: %w", err)
	}
	if e.repairs != nil {
		e.workers.Go(func() { e.repairs.Watch(e.running) })
	}
	return nil
}

// Catalog is the catalog in force.
func (e *Engine) Catalog() *catalog.Catalog { return e.edition.Load().catalog }

// SetCatalog puts a catalog in force, unless it drops a plan that an org is on.
func (e *Engine) SetCatalog(ctx context.Context, next *catalog.Catalog) error {
	old := e.edition.Load()
	if !account.HasPlans(next, account.PlanNames(old.catalog)) {
		if err := e.accounts.CheckPlans(ctx, next); err != nil {
			return err
		}
	}
	e.edition.Store(&edition{next, dates.Later(e.now(), old.since.Add(time.Millisecond)), old.number + 1})
	return nil
}

// Close settles and gives back every lease, trying until ctx ends. Call it once
// the last ticket is done. What it cannot settle stays in the journal for the
// next start.
func (e *Engine) Close(ctx context.Context) error {
	defer e.halt()
	for {
		err := e.leave(ctx)
		if e.batches.none() && len(e.cache.busyOrgs()) == 0 {
			e.halt()
			e.journal.KeepNone()
			agenda.HandOver(ctx, e.agenda) // the last counts may have passed a threshold
			if e.repairs != nil {
				e.repairs.Leave(ctx)
			}
			return nil
		}
		select {
		case <-time.After(retryAway):
		case <-ctx.Done():
			return fmt.Errorf("give back leases: %w", cmp.Or(err, errors.New("requests are still in flight")))
		}
	}
}

func (e *Engine) leave(ctx context.Context) (err error) {
	var done []<-chan error
	for _, o := range e.cache.busyOrgs() {
		done = append(done, o.leave())
	}
	for _, synced := range done {
		select {
		case failed := <-synced:
			err = cmp.Or(failed, err)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return err
}

func (e *Engine) halt() {
	e.stop()
	e.workers.Wait()
}

func (e *Engine) hear(s Signal) {
	switch {
	case s.Missed:
		e.cache.askFullSweep()
		for _, o := range e.cache.busyOrgs() {
			o.syncSoon() // the answer names any recall that went unheard
		}
	case s.Changed.Kind == account.Kind:
		e.cache.askRefresh(s.Changed.Scope)
	case s.Recall > 0:
		if o := e.cache.org(s.Counter.Org); o != nil {
			o.recall(s.Counter, s.Recall)
		}
	}
}

// keepTime settles what was spent, gives back idle leases, and lets the
// journal drop the segments that no open lease needs.
func (e *Engine) keepTime(ctx context.Context) {
	ticker := time.NewTicker(tickEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			e.tick()
		}
	}
}

func (e *Engine) tick() {
	_ = e.documents.CopyOwed() // the journal reports its own trouble
	tick, segment, orgs := e.ticks.Add(1), e.journal.Segment(), e.cache.busyOrgs()
	// Many leases would fill each segment if all were described in it again, so they
	// may hold back a few.
	wanted := segment
	if e.journal.Err() == nil {
		wanted -= int64(min(len(orgs)/orgsPerSegment, maxSegmentsHeld))
	}
	keep := min(segment, e.batches.oldest())
	var scratch trip
	for _, o := range orgs {
		if tick >= o.restsUntil.Load() || o.needs.Load() < wanted {
			o.tick(wanted, &scratch)
		}
		keep = min(keep, o.needs.Load())
	}
	// A tick late, by when the notes that replace an old segment's are on disk.
	e.journal.KeepFrom(min(keep, e.keep.Swap(keep)))
}
