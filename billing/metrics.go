package billing

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	units                   *prometheus.CounterVec
	failures, dropped       prometheus.Counter
	unitsPending, lastRound prometheus.Gauge
}

func newMetrics(registerer prometheus.Registerer) metrics {
	factory := promauto.With(registerer)
	m := metrics{
		units: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tollgate_overage_units_total", Help: "Units of overage in reports that reached a final status.",
		}, []string{"status"}),
		failures: factory.NewCounter(prometheus.CounterOpts{
			Name: "tollgate_report_failures_total", Help: "Attempts to report overage that failed and will be repeated."}),
		dropped: factory.NewCounter(prometheus.CounterOpts{
			Name: "tollgate_meter_events_dropped_total", Help: "Meter events, of any sender, that Stripe accepted and later reported as dropped."}),
		unitsPending: factory.NewGauge(prometheus.GaugeOpts{
			Name: "tollgate_overage_pending_units", Help: "Units of overage that this node's last round could not send."}),
		lastRound: factory.NewGauge(prometheus.GaugeOpts{
			Name: "tollgate_report_round_timestamp_seconds", Help: "When this node's last finished round began."}),
	}
	for _, status := range []Status{Sent, Unbilled, Unclear, Rejected} {
		m.units.WithLabelValues(string(status))
	}
	return m
}
