package meter

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	driftEvery = 30 * time.Minute
	// driftLag is ample for a unit to reach both its counter and the ledger.
	driftLag = 5 * time.Second
)

// Drift is how far counters are from the ledger.
type Drift struct {
	Ahead, Behind int64 // units, summed over counters
	Worst         Counter
	worst         int64
}

// MeasureDrift compares every live counter but the rolling ones with the ledger.
// It reads the ledger, the counters and the ledger again, and calls wait in
// between. A counter is right if it lies between the two, so traffic is no drift.
func (e *Engine) MeasureDrift(ctx context.Context, ledger rollup.Ledger, wait func(context.Context) error) (d Drift, err error) {
	err = eachAccountPage(ctx, e.documents, func(ctx context.Context, accounts []Versioned[Account]) error {
		cat, now := e.Catalog(), e.now()
		before, err := readBooks(ctx, ledger, cat, accounts, now)
		if err != nil {
			return err
		}
		var counters []Counter
		for counter, l := range before.leases {
			if l.span == 0 {
				counters = append(counters, counter)
			}
		}
		if err := wait(ctx); err != nil {
			return err
		}
		readings, err := e.store.Counts(ctx, counters)
		if err != nil {
			return err
		}
		if err := wait(ctx); err != nil {
			return err
		}
		after, err := readBooks(ctx, ledger, cat, accounts, now)
		for i, counter := range counters {
			used := readings[i].Count.Used
			ahead, behind := max(0, used-after.leases[counter].total), max(0, before.leases[counter].total-used)
			if d.Ahead, d.Behind = d.Ahead+ahead, d.Behind+behind; ahead+behind > d.worst {
				d.Worst, d.worst = counter, ahead+behind
			}
		}
		return err
	})
	return d, err
}

// WatchDrift measures drift every half hour until ctx ends, and exports it.
// It runs [Engine.CopyMissedVersions] as often.
func (e *Engine) WatchDrift(ctx context.Context, ledger rollup.Ledger, registry prometheus.Registerer, otherKinds ...string) {
	units := promauto.With(registry).NewGaugeVec(prometheus.GaugeOpts{
		Name: "tollgate_counter_drift_units", Help: "Units by which counters were ahead of the ledger, or behind it, at the last check.",
	}, []string{"direction"})
	ahead, behind := units.WithLabelValues("ahead"), units.WithLabelValues("behind")
	checked := promauto.With(registry).NewGauge(prometheus.GaugeOpts{
		Name: "tollgate_counter_drift_checked_timestamp_seconds", Help: "When counters were last compared with the ledger.",
	})
	for wait := time.Minute; Pause(ctx, wait) == nil; wait = driftEvery {
		if err := e.CopyMissedVersions(ctx, ledger, otherKinds...); err != nil && ctx.Err() == nil {
			e.log.Warn("cannot compare documents with the ledger", "error", err)
		}
		d, err := e.MeasureDrift(ctx, ledger, func(ctx context.Context) error { return Pause(ctx, driftLag) })
		if err != nil {
			if ctx.Err() == nil {
				e.log.Warn("cannot compare counters with the ledger", "error", err)
			}
			continue
		}
		ahead.Set(float64(d.Ahead))
		behind.Set(float64(d.Behind))
		checked.Set(float64(e.now().Unix()))
		if d.worst > 0 {
			e.log.Warn("counters differ from the ledger; the one named differs most", "ahead", d.Ahead, "behind", d.Behind,
				"org", d.Worst.Org, "meter", d.Worst.Meter, "window", d.Worst.Window)
		}
	}
}
