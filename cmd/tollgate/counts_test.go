package main

import (
	"net/http"
	"sync"
	"sync/atomic"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
)

// untilRefused has 64 clients go from node to node, each until its first 429
// or unanswered call, and adds their successes to served.
func untilRefused(t *testing.T, nodes []*process, key string, served *atomic.Int64) {
	var clients sync.WaitGroup
	for client := range 64 {
		clients.Go(func() {
			for i := client; i < client+20_000; i++ {
				switch status := nodes[i%len(nodes)].call(key); status {
				case http.StatusOK:
					served.Add(1)
				case http.StatusInternalServerError:
				case http.StatusTooManyRequests, 0:
					return
				default:
					t.Errorf("status %d", status)
					return
				}
			}
		})
	}
	clients.Wait()
}

func TestThreeRacingNodesServeAndRecordExactlyTheLimit(t *testing.T) {
	var calls, succeeded, served atomic.Int64
	d := newDeployment(t, fleet, func(w http.ResponseWriter, _ *http.Request) {
		if calls.Add(1)%10 == 0 {
			w.WriteHeader(http.StatusInternalServerError)
		} else {
			succeeded.Add(1)
		}
	})
	nodes := []*process{d.serve(), d.serve(), d.serve()}
	untilRefused(t, nodes, nodes[0].signUp("capped"), &served)
	Equal(t, "successes that clients saw", served.Load(), 10_000)
	Equal(t, "successes that the API saw", succeeded.Load(), 10_000)
	nodes[1].awaitUsage(10_000)

	for _, n := range nodes {
		Check(t, n.Stop())
	}
	var rows, requests uint64
	Check(t, ClickHouseConn(t, d.clickHouse).QueryRow(t.Context(), "SELECT count(), uniqExact(request_id) FROM events").Scan(&rows, &requests))
	Equal(t, "rows and requests in ClickHouse", [2]uint64{rows, requests}, [2]uint64{10_000, 10_000})
}

func TestOverageReachesStripeOnceThroughFaultsAndARestart(t *testing.T) {
	d := newDeployment(t, fleet, succeed)
	a, b := d.serve(), d.serve()
	key := a.signUp("metered")
	use := func(each, total int) {
		for _, n := range []*process{a, b} {
			Equal(t, "statuses", n.calls(each, key), map[int]int{200: each})
		}
		a.awaitUsage(total)
	}
	report := func(n *process) {
		Eventually(t, "nothing is pending", func() bool { return ask[billing.Round](n, "POST /v1/billing/report", "").UnitsPending == 0 })
		Equal(t, "faults left", d.stripe.FaultsLeft(), 0)
	}

	use(600, 1200)
	d.stripe.Inject(stripetest.Throttle, stripetest.FailBefore, stripetest.LoseReply, stripetest.FailAfter, stripetest.Throttle, stripetest.LoseReply)
	report(b)
	Equal(t, "units in Stripe", d.stripe.Total("cus_acme", "api_overage"), 200)

	// Stripe counts the next report, and the node dies waiting for the answer.
	use(150, 1500)
	d.stripe.Inject(stripetest.Stall)
	var interrupted sync.WaitGroup
	interrupted.Go(func() {
		if status, _, err := fetch("POST", "http://"+a.admin+"/v1/billing/report", testToken, ""); err == nil {
			t.Errorf("the round ended with %d before the node was killed", status)
		}
	})
	Eventually(t, "Stripe has the report", func() bool { return d.stripe.Total("cus_acme", "api_overage") == 500 })
	a.Kill()
	interrupted.Wait()
	a.start()

	use(125, 1750)
	d.stripe.Inject(stripetest.FailBefore, stripetest.Throttle, stripetest.LoseReply)
	report(a)
	report(b)
	Equal(t, "units in Stripe", d.stripe.Total("cus_acme", "api_overage"), 750)
	Equal(t, "meter events", len(d.stripe.Events()), 3)
}

func TestOverageIsReportedUnasked(t *testing.T) {
	d := newDeployment(t, embedded, succeed)
	n := d.serve("--report-every", "50ms")
	Equal(t, "statuses", n.calls(1040, n.signUp("metered")), map[int]int{200: 1040})
	Eventually(t, "Stripe has the overage", func() bool { return d.stripe.Total("cus_acme", "api_overage") >= 40 })
	Check(t, n.Stop())
	Equal(t, "units in Stripe", d.stripe.Total("cus_acme", "api_overage"), 40)
}

// A reply that was journaled and never delivered is charged, so clients may see
// fewer successes than the ledger has, but never more.
func TestKillingANodeUnderLoadLosesNoCountAndStrandsNoUnit(t *testing.T) {
	eachMode(t, func(t *testing.T, m mode) {
		n := newDeployment(t, m, succeed).serve()
		key := n.signUp("medium")
		var served atomic.Int64
		for _, killAt := range []int64{300, 900} {
			var load sync.WaitGroup
			load.Go(func() { untilRefused(t, []*process{n}, key, &served) })
			Eventually(t, "the load is under way", func() bool { return served.Load() >= killAt })
			n.Kill()
			load.Wait()
			n.start()
		}
		untilRefused(t, []*process{n}, key, &served)
		n.awaitUsage(2000)
		if got := served.Load(); got > 2000 || got < 2000-2*64 {
			t.Fatalf("clients saw %d successes under a limit of 2000", got)
		}
	})
}

func TestTrafficGoesOnWhileClickHouseIsAway(t *testing.T) {
	d := newDeployment(t, fleet, succeed)
	link := NewLink(t, d.clickHouse)
	d.clickHouse = link.URL
	n := d.serve()
	key := n.signUp("medium")
	link.Cut()
	Equal(t, "statuses", n.calls(100, key), map[int]int{200: 100})
	readiness := ask[struct{ Status, Store, Ledger string }](n, "GET /readyz", "")
	Equal(t, "readiness", readiness.Status+" "+readiness.Ledger, "degraded down")

	Check(t, n.Stop())
	Contains(t, n.Output(), "events remain in the journal")
	link.Mend()
	n.start().awaitUsage(100)
}
