package repair

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/roster"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// DriftEvery is how often an audit is made.
	DriftEvery = 30 * time.Minute
	// driftLag is ample for a unit to reach both its counter and the ledger.
	driftLag = 5 * time.Second
)

// An Audit compares a store that is in use with the ledger.
type Audit struct {
	Store     Store
	Documents docstore.Documents
	Ledger    rollup.Ledger
	Catalog   func() *catalog.Catalog
	Now       func() time.Time
	// Moved hears of each org whose counters have been changed.
	Moved func(org string)
	// Roster is told of the holders that an audit comes across.
	Roster *roster.Roster
}

// Drift is how far counters are from the ledger.
type Drift struct {
	Ahead, Behind int64 // units, summed over counters
	Worst         counter.Counter
	worst         int64
}

// MeasureDrift compares every live counter but the rolling ones with the ledger.
// It reads the ledger, the counters and the ledger again, and calls wait in
// between. A counter is right if it lies between the two, so traffic is no drift.
func (a Audit) MeasureDrift(ctx context.Context, wait func(context.Context) error) (Drift, error) {
	return a.measureDrift(ctx, wait, false)
}

func (a Audit) measureDrift(ctx context.Context, wait func(context.Context) error, aligns bool) (d Drift, err error) {
	err = eachAccountPage(ctx, a.Documents, func(ctx context.Context, accounts []docstore.Versioned[account.Account]) error {
		cat, now := a.Catalog(), a.Now()
		before, err := readCounts(ctx, a.Ledger, cat, accounts, now)
		if err != nil {
			return err
		}
		counters := before.counters(false)
		if err := wait(ctx); err != nil {
			return err
		}
		read := func() ([]counter.Reading, error) { return a.Store.Counts(ctx, counters) }
		readings, err := read()
		if err == nil {
			_, err = a.Roster.Stranded(ctx, readings, read)
		}
		if err != nil {
			return err
		}
		if err := wait(ctx); err != nil {
			return err
		}
		after, err := readCounts(ctx, a.Ledger, cat, accounts, now)
		if err != nil {
			return err
		}
		for i, c := range counters {
			used := readings[i].Count.Used
			ahead, behind := max(0, used-after.of(c).Used()), max(0, before.of(c).Used()-used)
			if d.Ahead, d.Behind = d.Ahead+ahead, d.Behind+behind; ahead+behind > d.worst {
				d.Worst, d.worst = c, ahead+behind
			}
		}
		if aligns { // which makes up for a node that died before it could
			_, err = a.align(ctx, after)
		}
		return err
	})
	return d, err
}

// WatchDrift measures drift every half hour until ctx ends, and exports it.
// It runs [Audit.CopyMissedVersions] as often.
func (a Audit) WatchDrift(ctx context.Context, registry prometheus.Registerer, kinds ...string) {
	units := promauto.With(registry).NewGaugeVec(prometheus.GaugeOpts{
		Name: "tollgate_counter_drift_units", Help: "Units by which counters were ahead of the ledger, or behind it, at the last check.",
	}, []string{"direction"})
	ahead, behind := units.WithLabelValues("ahead"), units.WithLabelValues("behind")
	checked := promauto.With(registry).NewGauge(prometheus.GaugeOpts{
		Name: "tollgate_counter_drift_checked_timestamp_seconds", Help: "When counters were last compared with the ledger.",
	})
	for wait := time.Minute; background.Pause(ctx, wait) == nil; wait = DriftEvery {
		if err := a.CopyMissedVersions(ctx, kinds...); err != nil && ctx.Err() == nil {
			a.Documents.Log.Warn("cannot compare documents with the ledger", "error", err)
		}
		d, err := a.measureDrift(ctx, func(ctx context.Context) error { return background.Pause(ctx, driftLag) }, true)
		if err != nil {
			if ctx.Err() == nil {
				a.Documents.Log.Warn("cannot compare counters with the ledger", "error", err)
			}
			continue
		}
		ahead.Set(float64(d.Ahead))
		behind.Set(float64(d.Behind))
		checked.Set(float64(a.Now().Unix()))
		if d.worst > 0 {
			a.Documents.Log.Warn("counters differ from the ledger; the one named differs most", "ahead", d.Ahead, "behind", d.Behind,
				"org", d.Worst.Org, "meter", d.Worst.Meter, "window", d.Worst.Window)
		}
	}
}
