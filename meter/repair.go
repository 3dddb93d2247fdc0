package meter

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/once"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/rollup"
)

// PulseLife is how long a store keeps the pulse of a node that has gone quiet.
const PulseLife = repair.PulseLife

// A Witness is a store that can lose what it has confirmed, and can show it.
type Witness = repair.Probe

// A Testimony is what a store says of itself.
type Testimony = repair.Report

// A Restorer is a [Store] that takes back marks and receipts in place of those
// that it has. Any other store is given only those that it lacks.
type Restorer = memo.Restorer

// A Receipt is a receipt's document, and how much longer a store must keep it.
type Receipt = memo.Receipt

// RepairConfig lets an engine notice that its store has lost data, and mend it.
type RepairConfig struct {
	Witness Witness
	Ledger  rollup.Ledger
	Shipper *rollup.Shipper
	Expired func(rollup.Document) bool // as in [Rebuild]
	// Epoch is what Remember was last given for this journal, if anything.
	Epoch    string
	Remember func(epoch string) error
}

// A Rebuild fills a store from a ledger. Nothing else may use either meanwhile.
type Rebuild struct {
	Catalog *catalog.Catalog
	Store   Store
	Ledger  rollup.Ledger
	Now     func() time.Time
	// Expired names documents that the ledger keeps for longer than the store. It is optional.
	Expired func(rollup.Document) bool
	// Uncounted hears, maybe more than once, of each meter that has usage in the
	// ledger for which the catalog has no counter. It is optional.
	Uncounted func(meter string)
}

// Run brings back the documents, marks and receipts, and works out every live counter afresh.
func (r Rebuild) Run(ctx context.Context) error {
	return repair.Rebuild{
		Catalog: r.Catalog, Store: r.Store, Ledger: r.Ledger, Now: r.Now, Log: slog.Default(), Expired: r.Expired, Uncounted: r.Uncounted,
	}.Run(ctx)
}

// repairs is the engine as a [repair.Node], with its repairer.
type repairs struct {
	*repair.Repairer
	engine *Engine
	left   lease.Leftovers // an earlier run's leases, while the engine starts
}

func (r *repairs) Checkpoint(mark func()) ([]Claim, error) {
	return r.engine.gate.Checkpoint(mark, r.left)
}

func (r *repairs) MissedSignals() { r.engine.hear(Signal{Missed: true}) }

func (r *repairs) Catalog() *catalog.Catalog { return r.engine.Catalog() }

func (r *repairs) join(ctx context.Context, left lease.Leftovers) error {
	r.left = left
	defer func() { r.left = nil }()
	return r.Join(ctx)
}

// guardStore must come before anything else is given the engine's store.
func (e *Engine) guardStore(cfg RepairConfig, metrics prometheus.Registerer) {
	e.repairs = &repairs{engine: e}
	e.repairs.Repairer, e.guard = repair.New(repair.Config{
		Node: e.repairs, Name: e.holder, Store: e.store, Probe: cfg.Witness, Journal: e.journal, Shipper: cfg.Shipper, Ledger: cfg.Ledger,
		Now: e.now, Log: e.log, Metrics: metrics, Expired: cfg.Expired, Unchecked: once.KindHeldQueue, Epoch: cfg.Epoch, Remember: cfg.Remember,
	})
	e.store = guardedStore{e.guard, e.store, e.repairs.PassOnMissed}
	e.documents.Store = e.store
}

// A guardedStore adds the signals to the guard.
type guardedStore struct {
	*repair.Guard
	signals Store
	missed  func()
}

// Watch leaves it to the repairer to tell of missed signals, but for when it first listens.
func (g guardedStore) Watch(ctx context.Context, hear func(Signal)) {
	var listening atomic.Bool
	g.signals.Watch(ctx, func(s Signal) {
		if listening.Swap(true) && s.Missed {
			g.missed()
		} else {
			hear(s)
		}
	})
}
