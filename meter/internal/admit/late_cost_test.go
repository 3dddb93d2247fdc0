package admit_test

import (
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

const slowPlans = `
version: 1
upstreams: {api: {urls: ["http://127.0.0.1:1"]}}
meters: {calls: {}}
routes:
  - {match: /call, upstream: api, charge: {calls: 1}}
  - {match: /forty, upstream: api, charge: {calls: 40}}
  - {match: /stream, upstream: api, charge: {calls: {reserve: 100, response_header: X-Cost}}}
plans:
  capped: {quotas: {calls: {limit: 100, per: month, over: bill, stripe_meter: extra, cap: 60}}}
  roomy: {quotas: {calls: {limit: 1000, per: month, over: bill, stripe_meter: extra}}}
  rolling: {quotas: {calls: {limit: 1000, per: rolling 1m}}}
`

// Nothing is held for the slow request, so the cap is used up without it. It then comes first in the order of the terms.
func TestASlowRequestUnderAnotherPlanLeavesOneFigureWithinTheCap(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		f.Catalog = Must(catalog.Parse("plans.yaml", []byte(slowPlans)))(t)
		ledger := NewLedger(t)
		a, b := f.NodeOn(f.Store, ledger), f.NodeOn(f.Store, ledger)
		key := a.SignUp("capped")
		a.Serve(50, key, "/call")
		b.Move("roomy")
		slow := b.Admitted(key, "/forty")
		a.Move("capped")
		Equal(t, "served meanwhile", a.ServeAll(key), 110)
		b.Settle(slow, 0)

		a.Quota("calls") // which settles its leases
		q := b.Quota("calls")
		Equal(t, "used, billed and over the cap on the counter", []int64{q.Used, q.Overage, q.OverCap}, []int64{200, 60, 40})
		Equal(t, "the ledger", Placed(ledger, a, b), meter.Placement{Included: 100, Billable: 60, OverCap: 40})
		a.Refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestAStreamLongerThanItsRollingWindowCostsFromItsEnd(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		f.Catalog = Must(catalog.Parse("plans.yaml", []byte(slowPlans)))(t)
		n := f.Node()
		key := n.SignUp("rolling")
		stream := n.Admitted(key, "/stream")
		f.Clock.Advance(62 * time.Second)
		n.Settle(stream, 50_000)
		n.Refused(key, "/call", meter.QuotaExceeded)

		f.Clock.Advance(59 * time.Second)
		Equal(t, "used", n.Quota("calls").Used, 50_000)
		other := f.Node()
		n.Refused(key, "/call", meter.QuotaExceeded)
		other.Refused(key, "/call", meter.QuotaExceeded)

		f.Clock.Advance(2 * time.Second)
		n.Serve(1, key, "/call")
		other.Serve(1, key, "/call")
	})
}
