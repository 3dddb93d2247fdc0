package meter

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/admit"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/holding"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/once"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/meter/internal/status"
	"github.com/tollgate-gw/tollgate/meter/internal/testhook"
	"github.com/tollgate-gw/tollgate/rollup"
)

// wire makes the engine's parts. Where a part needs one that is above it, it gets a function.
func (e *Engine) wire(cfg Config) {
	e.documents = docstore.Documents{
		Store: e.store, Journal: e.journal, Log: e.log, Owed: &docstore.Owed{}, Damage: docstore.NewDamage(e.log, cfg.Metrics),
		Annotate: func(record *rollup.Record, doc rollup.Document) {
			if doc.Kind == ReceiptKind {
				memo.AddReceipt(record, doc, e.now())
			}
			holding.AddLevel(record, doc, e.now)
		},
	}
	if cfg.Repair != nil {
		e.guardStore(*cfg.Repair, cfg.Metrics)
		cfg.Ledger, cfg.Shipper = cmp.Or(cfg.Ledger, cfg.Repair.Ledger), cmp.Or(cfg.Shipper, cfg.Repair.Shipper)
	}

	e.accounts = &account.Accounts{Documents: e.documents, Catalog: e.Catalog, Now: e.now, Agenda: e.NewAgenda("org")}
	e.gauges = holding.NewGauges(e.accounts, func() (*catalog.Catalog, time.Time) {
		current := e.edition.Load()
		return current.Catalog, current.Loaded
	})
	misplaced := func(string) {}
	if cfg.Ledger != nil && cfg.Shipper != nil {
		e.aligner = &repair.Aligner{Audit: e.audit(cfg.Ledger), Shipper: cfg.Shipper}
		misplaced, e.accounts.CreditsPaid = e.aligner.Doubt, e.aligner.CreditsPaid
	}
	e.gate = admit.New(admit.Config{
		Store: e.store, Journal: e.journal, Accounts: e.accounts, Edition: &e.edition, Now: e.now, Log: e.log, Metrics: cfg.Metrics,
		Holder: e.holder, RecallWait: cmp.Or(cfg.RecallWait, 500*time.Millisecond),
		Misplaced: misplaced, Expected: func(err error) bool { return errors.Is(err, repair.ErrUnderRepair) },
	})
	e.work = &once.Work{Accounts: e.accounts, Gate: e.gate, Mark: e.store.Mark, Guard: e.guard, Running: e.running}
	e.status = &status.Reader{Accounts: e.accounts, Gauges: e.gauges, Flush: e.gate.Flush, Counts: e.store.Counts, Waiting: e.work.Waiting, Roster: e.roster}
	e.accounts.Changed, e.accounts.Around, e.accounts.CreditsUsed = e.gate.Callers.Install, e.gauges.KeepInStep, e.status.CreditsUsed
}

func init() {
	testhook.Of = func(engine any) testhook.Hooks {
		e := engine.(*Engine)
		return testhook.Hooks{
			Halt: e.halt, Tick: e.tick, Doubt: e.gate.Misplaced, Align: e.alignNow, OpenLeases: e.gate.Busy, Quiet: e.gate.Quiet, Away: e.gate.Away,
			Sweep: func(ctx context.Context) error { return e.gate.Callers.Sweep(ctx, false) }, ReviewOffer: e.reviewOffer,
		}
	}
}
