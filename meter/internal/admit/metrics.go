package admit

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	rounds, claims, failures, waits, passes, recalls prometheus.Counter
}

func newMetrics(registerer prometheus.Registerer, cachedOrgs func() int) metrics {
	factory := promauto.With(registerer)
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "tollgate_cached_orgs", Help: "Accounts that this node has in memory."},
		func() float64 { return float64(cachedOrgs()) })
	return metrics{
		rounds:   counter("tollgate_store_round_trips_total", "Round trips to the store for leases and rate tokens."),
		claims:   counter("tollgate_store_claims_total", "Lease claims and rate draws sent to the store."),
		failures: counter("tollgate_store_failures_total", "Round trips to the store in which something failed."),
		waits:    counter("tollgate_store_waits_total", "Requests that had to wait for the store."),
		passes:   counter("tollgate_outage_passes_total", "Requests that a hard quota let pass without a lease, while the store was away."),
		recalls:  counter("tollgate_lease_recalls_total", "Times that this node asked others to give back their leases."),
	}
}
