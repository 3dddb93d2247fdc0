package finance

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	gaugeDays    = 30
	gaugesLast   = time.Hour
	gaugesRetry  = time.Minute
	gaugeTimeout = 2 * time.Minute
)

// The gauges are the same on every node. None holds money: /metrics takes no
// token, and its values are floats.
type metrics struct {
	delay        *prometheus.HistogramVec
	ratio, cases *prometheus.GaugeVec
	workedOut    prometheus.Gauge
}

func newMetrics(registerer prometheus.Registerer) metrics {
	factory := promauto.With(registerer)
	return metrics{
		delay: factory.NewHistogramVec(prometheus.HistogramOpts{
			Name: "tollgate_webhook_to_entitlement_seconds", Help: "Time until a change in Stripe was in force, since its event was received or created.",
			Buckets: []float64{0.1, 0.25, 0.5, 1, 2.5, 10, 30, 60, 300, 900, 3600},
		}, []string{"since"}),
		ratio: factory.NewGaugeVec(prometheus.GaugeOpts{
			Name: "tollgate_finance_ratio", Help: "A figure over the last 30 days, from 0 to 1. Absent without decided cases.",
		}, []string{"figure"}),
		cases: factory.NewGaugeVec(prometheus.GaugeOpts{
			Name: "tollgate_finance_cases", Help: "The cases behind a figure over the last 30 days, by whether they count.",
		}, []string{"figure", "outcome"}),
		workedOut: factory.NewGauge(prometheus.GaugeOpts{
			Name: "tollgate_finance_figures_timestamp_seconds", Help: "When this node last worked the figures out."}),
	}
}

// keepGauges works the figures out each hour, so that a scrape waits for no store.
func (r *Records) keepGauges(ctx context.Context) {
	for due := r.cfg.Now(); meter.Pause(ctx, time.Second) == nil; {
		now := r.cfg.Now()
		if now.Before(due) {
			continue
		}
		due = now.Add(gaugesLast)
		if err := r.setGauges(ctx, now); err != nil && ctx.Err() == nil {
			r.cfg.Log.Warn("cannot work out the finance figures; their gauges keep the last values", "error", err)
			due = now.Add(gaugesRetry)
		}
	}
}

func (r *Records) setGauges(ctx context.Context, now time.Time) error {
	ctx, cancel := context.WithTimeout(ctx, gaugeTimeout)
	defer cancel()
	tomorrow := startOfDay(now).Add(day)
	f, err := r.Figures(ctx, rollup.Range{From: tomorrow.Add(-gaugeDays * day), To: tomorrow})
	if err != nil {
		return err
	}
	for figure, ratio := range map[string]Ratio{
		"trial_conversion": f.Trials, "upgrade_conversion": f.Upgrades, "overage_frequency": f.Overage, "payment_recovery": f.Recovery,
	} {
		for outcome, n := range map[string]int64{"yes": ratio.Count, "no": ratio.Of - ratio.Count, "undecided": ratio.Undecided} {
			r.metrics.cases.WithLabelValues(figure, outcome).Set(float64(n))
		}
		if ratio.Of == 0 {
			r.metrics.ratio.DeleteLabelValues(figure)
		} else {
			r.metrics.ratio.WithLabelValues(figure).Set(float64(ratio.Count) / float64(ratio.Of))
		}
	}
	r.metrics.workedOut.Set(float64(now.Unix()))
	return nil
}
