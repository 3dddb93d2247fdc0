package main

import (
	"sync"
	"sync/atomic"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

// Cut off from Redis, each node takes the credits that are left for its own. One dies before it can say so.
func TestAGrantIsSpentOnceThroughRestarts(t *testing.T) {
	d := newDeployment(t, fleet, succeed)
	d.editCatalog("limit: 1000, per: lifetime, over: bill", "limit: 10, per: lifetime, over: bill")
	link := NewLink(t, d.redis)
	d.redis = link.URL
	nodes := []*process{d.serve(), d.serve()}
	key := nodes[0].signUp("metered")
	grant := ask[struct{ ID string }](nodes[0], "POST /v1/orgs/acme/grants", `{"credits": {"api_requests": 20}, "reason": "goodwill"}`).ID
	Eventually(t, "the other node knows the key", func() bool { return nodes[1].call(key) == 200 })

	var served atomic.Int64
	call := func(callers, times int, on ...*process) {
		var calling sync.WaitGroup
		for _, n := range on {
			for range callers {
				calling.Go(func() { served.Add(int64(n.calls(times, key)[200])) })
			}
		}
		calling.Wait()
	}
	call(1, 6, nodes...)
	link.Cut()
	call(20, 1, nodes...)
	nodes[0].Kill()
	link.Mend()
	call(2, 2, nodes[0].start())
	Check(t, nodes[1].Stop())
	call(1, 2, nodes[0], nodes[1].start())
	Equal(t, "served", served.Load(), 60)

	n := nodes[0]
	n.awaitUsage(61)
	ask[struct{}](n, "POST /v1/billing/report", "")
	Equal(t, "units that Stripe holds", d.stripe.Total("cus_acme", "api_overage"), 31)
	var reconciled [3]int64
	for _, l := range ask[struct{ Items []client.Line }](n, "GET /v1/billing/reconciliation?org=acme", "").Items {
		reconciled = [3]int64{reconciled[0] + l.Included, reconciled[1] + l.Credited, reconciled[2] + l.Billable}
	}
	Equal(t, "included, credited and billable", reconciled, [3]int64{10, 20, 31})
	Equal(t, "uses", len(ask[struct{ Items []struct{} }](n, "GET /v1/orgs/acme/grants/"+grant+"/uses", "").Items), 20)
	for _, n := range nodes {
		Eventually(t, "the counters follow the ledger", func() bool {
			grants := ask[struct {
				Items []struct{ Used map[string]int }
			}](n, "GET /v1/orgs/acme/grants", "").Items
			return grants[0].Used["api_requests"] == 20 && n.counted() == [2]int{41, 31}
		})
	}
}
