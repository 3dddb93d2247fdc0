package gateway_test

import (
	"fmt"
	"net/http"
	"sync"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

const placementPlans = `
version: 1
upstreams: {api: {urls: ["$API"]}}
meters: {calls: {}}
routes:
  - {match: /, upstream: api, charge: {calls: 1}}
  - {match: /slow/forty, upstream: api, charge: {calls: 40}}
  - {match: /slow/costly, upstream: api, charge: {calls: {reserve: 1, response_header: X-Cost}}}
plans:
  dear: {quotas: {calls: {limit: 0, per: month, over: bill, stripe_meter: extra, unit_price: "0.01"}}}
  cheap: {quotas: {calls: {limit: 0, per: month, over: bill, stripe_meter: extra, unit_price: "0.002"}}}
  cap60: {quotas: {calls: {limit: 100, per: month, over: bill, stripe_meter: extra, cap: 60}}}
  cap500: {quotas: {calls: {limit: 100, per: month, over: bill, stripe_meter: extra, cap: 500}}}
  small: {quotas: {calls: {limit: 100, per: month, over: bill, stripe_meter: extra}}}
  large: {quotas: {calls: {limit: 1000, per: month, over: bill, stripe_meter: extra}}}
`

var placing = setup{catalog: placementPlans, stripe: &stripetest.Config{}}

// A split is what paid for all that acme has used.
type split struct{ Included, Credited, Billable, OverCap int64 }

// billedOn signs acme up with a Stripe customer.
func (s *site) billedOn(plan string) {
	s.stripe.AddCustomer("cus_acme")
	s.stripe.AddMeter("extra")
	s.key = s.signUp("acme", plan)
	s.admin("PUT /v1/orgs/acme", `{"stripe_customer": "cus_acme"}`).is(200)
}

func (s *site) switchPlan(plan string) {
	s.clock.Advance(time.Minute)
	s.admin("PUT /v1/orgs/acme", `{"plan": "`+plan+`"}`).is(200)
}

func (s *site) capSpendingAt(dollars string) {
	s.admin("PUT /v1/orgs/acme/overage/calls", `{"spending_cap": {"amount": "`+dollars+`", "currency": "usd"}}`).is(200)
}

// callUntilRefused returns how many calls passed.
func (s *site) callUntilRefused() (passed int) {
	for ; passed < 3000; passed++ {
		if reply := s.call("GET /"); reply.status != 200 {
			reply.isProblem(429, "quota_exceeded")
			break
		}
	}
	return passed
}

// agreeOn checks Stripe, reconciliation, a line's events, grants and every node's entitlements.
func agreeOn(want split, nodes ...*site) {
	s := nodes[0]
	t := s.t
	t.Helper()
	for _, n := range nodes { // each ships its journal for this
		n.admin("POST /v1/billing/report", "").is(200)
	}
	Equal(t, "in the ledger", s.inLedger("calls"), want.Included+want.Credited+want.Billable+want.OverCap)

	lines := decode[struct{ Items []client.Line }](s.admin("GET /v1/billing/reconciliation?org=acme", "").is(200)).Items
	Equal(t, "lines", len(lines), 1)
	l := lines[0]
	Equal(t, "the line", split{l.Included, l.Credited, l.Billable, l.OverCap}, want)
	Equal(t, "used and reported", [2]int64{l.Used, l.Reported}, [2]int64{s.inLedger("calls"), want.Billable})
	Equal(t, "units that Stripe holds", s.stripe.Total("cus_acme", "extra"), want.Billable)
	var ofEvents split
	for _, e := range everyItem[client.LineEvent](s, "/v1/orgs/acme/billing/reconciliation/"+l.ID+"/events") {
		ofEvents = split{ofEvents.Included + e.Included, ofEvents.Credited + e.Credited, ofEvents.Billable + e.Billable, ofEvents.OverCap + e.OverCap}
	}
	Equal(t, "the line's events", ofEvents, want)

	type grant struct {
		ID   string
		Used struct{ Calls int64 }
	}
	var ofUses int64
	for _, g := range everyItem[grant](s, grantsOfAcme) {
		for _, use := range everyItem[struct{ Quantity int64 }](s, grantsOfAcme+"/"+g.ID+"/uses") {
			ofUses += use.Quantity
		}
	}
	Equal(t, "the grants' uses", ofUses, want.Credited)

	type quota struct {
		Used, Overage int64
		OverCap       int64 `json:"over_cap"`
	}
	for _, n := range nodes {
		var counted split
		for deadline := time.Now().Add(30 * time.Second); counted != want && time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
			s.clock.Advance(time.Second) // counters follow the ledger
			q := decode[struct{ Quotas []quota }](n.admin("GET /v1/orgs/acme/entitlements", "").is(200)).Quotas[0]
			counted = split{Included: q.Used - q.Overage - q.OverCap, Billable: q.Overage, OverCap: q.OverCap}
			for _, g := range everyItem[grant](n, grantsOfAcme) {
				counted.Credited += g.Used.Calls
			}
		}
		Equal(t, "entitlements and grants", counted, want)
	}
}

func everyItem[T any](s *site, path string) (items []T) {
	for cursor, more := "", true; more; more = cursor != "" {
		page := decode[struct {
			Items []T
			Next  string `json:"next_cursor"`
		}](s.admin("GET "+path+"?limit=50&cursor="+cursor, "").is(200))
		items, cursor = append(items, page.Items...), page.Next
	}
	return items
}

// A slowAPI keeps requests under /slow waiting, and then says that each cost 1,000.
type slowAPI struct {
	arrived, released chan struct{}
	calls             sync.WaitGroup
}

func startSlowSite(t *testing.T, fleet bool) (*site, *slowAPI) {
	api, with := &slowAPI{arrived: make(chan struct{}, 2), released: make(chan struct{})}, placing
	with.fleet, with.api = fleet, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/" {
			api.arrived <- struct{}{}
			select {
			case <-api.released:
			case <-t.Context().Done():
			}
			w.Header().Set("X-Cost", "1000")
		}
	}
	return startSite(t, with), api
}

// begin returns once a request has been admitted.
func (api *slowAPI) begin(s *site, path string) {
	request, ended := s.request(s.proxy, "GET "+path, "", "Authorization", "Bearer "+s.key), make(chan struct{})
	api.calls.Go(func() {
		defer close(ended)
		if reply, err := httpClient.Do(request); err != nil || reply.Body.Close() != nil || reply.StatusCode != 200 {
			s.t.Errorf("the slow request failed: %v %v", reply, err)
		}
	})
	select {
	case <-api.arrived:
	case <-ended:
		s.t.FailNow()
	}
}

func (api *slowAPI) finish() {
	close(api.released)
	api.calls.Wait()
}

func TestASlowRequestAcrossPlansIsBilledWithinTheCap(t *testing.T) {
	for name, fleet := range map[string]bool{"fleet": true, "embedded": false} {
		t.Run(name, func(t *testing.T) {
			s, api := startSlowSite(t, fleet)
			s.billedOn("cap60")
			s.useCalls("acme", 50)
			s.switchPlan("large")
			api.begin(s, "/slow/forty")
			s.switchPlan("cap60")
			passed := int64(s.callUntilRefused())
			api.finish()
			// The slow request leaves 10 of the allowance. More than 70 pass only if it is not taken into account.
			agreeOn(split{Included: 100, Billable: 60, OverCap: passed - 70}, s)
			s.call("GET /").isProblem(429, "quota_exceeded")
		})
	}
}

func TestTwoNodesThatSettleMoreThanAGrantSpendItOnce(t *testing.T) {
	s, api := startSlowSite(t, true)
	s.billedOn("dear")
	s.admin("POST "+grantsOfAcme, `{"credits": {"calls": 1000}, "reason": "goodwill"}`).is(201)
	other := s.startNode()
	api.begin(s, "/slow/costly")
	api.begin(other, "/slow/costly")
	api.finish()
	agreeOn(split{Credited: 1000, Billable: 1000}, s, other)
}

func TestASpendingCapHoldsAcrossAChangeOfPrice(t *testing.T) {
	for atACent, then := range map[int]int{500: 0, 480: 100} {
		t.Run(fmt.Sprint(atACent), func(t *testing.T) {
			onEachStore(t, placing, func(t *testing.T, s *site) {
				s.billedOn("dear")
				s.capSpendingAt("5")
				s.useCalls("acme", atACent)
				s.switchPlan("cheap")
				Equal(t, "calls at the lower price", s.callUntilRefused(), then)
				agreeOn(split{Billable: int64(atACent + then)}, s)
			})
		})
	}
}

func TestIngestedUsageIsBilledUpToTheCap(t *testing.T) {
	for plan, want := range map[string]split{"dear": {Billable: 500, OverCap: 99_500}, "cap500": {Included: 100, Billable: 500, OverCap: 99_400}} {
		t.Run(plan, func(t *testing.T) {
			onEachStore(t, placing, func(t *testing.T, s *site) {
				if s.billedOn(plan); plan == "dear" {
					s.capSpendingAt("5")
				}
				s.clock.Set("2027-02-27T01:00:00Z")
				for i, quantity := range []int{300, 59_700, 40_000} {
					Equal(t, "accepted", s.happened(fmt.Sprint(i), "2027-02-27T00:30:00Z", quantity).Accepted, 1)
				}
				agreeOn(want, s)
				s.call("GET /").isProblem(429, "quota_exceeded")
				Contains(t, s.admin("GET /v1/billing/reconciliation?format=csv", "").is(200).body, ",over_cap", fmt.Sprint(",", want.OverCap))
				as := s.signIn(token)
				for _, page := range []string{"/console/reconciliation", "/console/reconciliation/acme/1801440000-extra"} {
					s.console(as, "GET "+page, "").is(200).says(fmt.Sprintf("99,%d over the cap", want.OverCap%1000))
				}
			})
		})
	}
}

func TestUsageFromBeforeADowngradeIsPlacedUnderItsOwnPlan(t *testing.T) {
	onEachStore(t, placing, func(t *testing.T, s *site) {
		s.billedOn("large")
		s.clock.Set("2027-02-27T02:00:00Z")
		s.switchPlan("small")
		s.useCalls("acme", 7)
		s.clock.Advance(time.Hour)
		s.happened("before", "2027-02-27T01:00:00Z", 800)
		s.happened("after", "2027-02-27T02:30:00Z", 3)
		agreeOn(split{Included: 800, Billable: 10}, s)
	})
}
