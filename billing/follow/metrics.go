package follow

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	webhooks, refreshes *prometheus.CounterVec
	problems            *prometheus.GaugeVec
	swept               prometheus.Counter
	sweptThrough        prometheus.Gauge
}

func newMetrics(registerer prometheus.Registerer) metrics {
	factory := promauto.With(registerer)
	m := metrics{
		webhooks: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tollgate_stripe_webhooks_total", Help: "Webhooks from Stripe, by outcome."}, []string{"outcome"}),
		refreshes: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tollgate_stripe_refreshes_total", Help: "Attempts to put a customer's state in force, by outcome."}, []string{"outcome"}),
		problems: factory.NewGaugeVec(prometheus.GaugeOpts{
			Name: "tollgate_stripe_problems", Help: "Things in Stripe that cannot be put in force, over the whole fleet."}, []string{"kind"}),
		swept: factory.NewCounter(prometheus.CounterOpts{
			Name: "tollgate_stripe_swept_events_total", Help: "Events that the sweep found before any webhook brought them."}),
		sweptThrough: factory.NewGauge(prometheus.GaugeOpts{
			Name: "tollgate_stripe_sweep_timestamp_seconds", Help: "When the last whole sweep that this node knows of began."}),
	}
	for _, outcome := range []string{"stored", "repeat", "failed", "bad_signature", "bad_event", "wrong_mode"} {
		m.webhooks.WithLabelValues(outcome)
	}
	m.refreshes.WithLabelValues("done")
	m.refreshes.WithLabelValues("failed")
	return m
}

func (m metrics) refreshed(err error) {
	outcome := "done"
	if err != nil {
		outcome = "failed"
	}
	m.refreshes.WithLabelValues(outcome).Inc()
}
