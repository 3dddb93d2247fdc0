package gateway

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tollgate-gw/tollgate/meter"
)

// No label comes from a request, so traffic cannot grow the set of series.
type metrics struct {
	byClass         [6]prometheus.Counter
	refused         *prometheus.CounterVec
	excused         *prometheus.CounterVec
	approved        prometheus.Counter
	upstreamSeconds prometheus.Histogram
	unreportedCosts prometheus.Counter
	unrecorded      prometheus.Counter
	uncounted       prometheus.Counter
}

func newMetrics(registerer prometheus.Registerer, p *Proxy) *metrics {
	factory := promauto.With(registerer)
	m := &metrics{
		refused: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tollgate_requests_refused_total", Help: "Requests that the gateway answered itself, by cause.",
		}, []string{"code"}),
		excused: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tollgate_shadow_refusals_total", Help: "Requests that a shadow route let through and would have refused, by cause.",
		}, []string{"code"}),
		approved: factory.NewCounter(prometheus.CounterOpts{
			Name: "tollgate_forward_auth_approved_total", Help: "Requests that forward-auth told a front proxy to forward."}),
		upstreamSeconds: factory.NewHistogram(prometheus.HistogramOpts{
			Name: "tollgate_upstream_seconds", Help: "Time from forwarding a request to the head of its reply.",
			Buckets: []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30},
		}),
		unreportedCosts: factory.NewCounter(prometheus.CounterOpts{
			Name: "tollgate_unreported_costs_total", Help: "Charges that cost their reservation for want of a usable figure from the upstream."}),
		unrecorded: factory.NewCounter(prometheus.CounterOpts{
			Name: "tollgate_unrecorded_replies_total", Help: "Replies that the journal could not take: withheld, left incomplete, streamed without a journaled reservation, or on a shadow route not charged."}),
		uncounted: factory.NewCounter(prometheus.CounterOpts{
			Name: "tollgate_uncounted_requests_total", Help: "Requests that were served and not charged, because the journal was full."}),
	}
	forwarded := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "tollgate_requests_forwarded_total", Help: "Requests that an upstream answered, by the class of its status.",
	}, []string{"class"})
	for class := 1; class < len(m.byClass); class++ {
		m.byClass[class] = forwarded.WithLabelValues(strconv.Itoa(class) + "xx")
	}
	// A series that starts at zero lets an alert see its first rise.
	for _, code := range []meter.Cause{
		meter.InvalidKey, meter.BillingRequired, meter.ModuleDisabled, meter.RateLimited, meter.QuotaExceeded, meter.Unavailable,
	} {
		m.refused.WithLabelValues(string(code))
		m.excused.WithLabelValues(string(code))
	}
	for _, code := range []string{"no_route", "upstream_unavailable", "upstream_timeout", "internal_error", "overloaded", "too_many_in_flight"} {
		m.refused.WithLabelValues(code)
	}
	factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "tollgate_requests_in_flight", Help: "Requests, streams and WebSockets that are being proxied."},
		func() float64 { return float64(p.shares.all.Load()) })
	if registerer != nil {
		registerer.MustRegister(upstreamHealth{p})
	}
	return m
}

func (m *metrics) forwarded(status int) { m.byClass[min(max(status/100, 1), 5)].Inc() }

// upstreamHealth follows the catalog through reloads.
type upstreamHealth struct{ proxy *Proxy }

var healthyAddresses = prometheus.NewDesc(
	"tollgate_upstream_healthy_addresses", "An upstream's addresses that are not being skipped.", []string{"upstream"}, nil)

func (upstreamHealth) Describe(out chan<- *prometheus.Desc) { out <- healthyAddresses }

func (h upstreamHealth) Collect(out chan<- prometheus.Metric) {
	for declared, u := range h.proxy.routing.Load().upstreams {
		out <- prometheus.MustNewConstMetric(healthyAddresses, prometheus.GaugeValue, float64(u.Healthy()), declared.Name)
	}
}
