package meter

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/holding"
	"github.com/tollgate-gw/tollgate/meter/internal/once"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Drift is how far counters are from the ledger.
type Drift = repair.Drift

func (e *Engine) audit(ledger rollup.Ledger) repair.Audit {
	return repair.Audit{
		Store: e.store, Documents: e.documents, Ledger: ledger, Catalog: e.Catalog, Now: e.now, Moved: e.accounts.Agenda.Nudge, Roster: e.roster,
	}
}

func auditedKinds(others []string) []string {
	return append([]string{account.Kind, holding.Kind, once.KindHeldQueue, once.KindHeld}, others...)
}

// MeasureDrift compares every live counter but the rolling ones with the ledger.
// It calls wait between its readings, for usage on its way to arrive.
func (e *Engine) MeasureDrift(ctx context.Context, ledger rollup.Ledger, wait func(context.Context) error) (Drift, error) {
	return e.audit(ledger).MeasureDrift(ctx, wait)
}

// WatchDrift measures drift every half hour until ctx ends, and exports it.
// It runs [Engine.CopyMissedVersions] as often.
func (e *Engine) WatchDrift(ctx context.Context, ledger rollup.Ledger, registry prometheus.Registerer, otherKinds ...string) {
	e.audit(ledger).WatchDrift(ctx, registry, auditedKinds(otherKinds)...)
}

// CopyMissedVersions journals the accounts, gauges, held work and documents of
// other kinds that have moved on in the store and not in the ledger.
func (e *Engine) CopyMissedVersions(ctx context.Context, ledger rollup.Ledger, otherKinds ...string) error {
	return e.audit(ledger).CopyMissedVersions(ctx, auditedKinds(otherKinds)...)
}
