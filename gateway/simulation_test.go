package gateway_test

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

var (
	simulationSeed     = flag.Uint64("simulation.seed", 1, "decides what the simulated customers do")
	simulationOrgs     = flag.Int("simulation.orgs", 20, "how many to simulate; make simulate gives 200")
	simulationEmbedded = flag.Bool("simulation.embedded", false, "simulate on SQLite, which waits for the disk at each of its many writes")
)

type simulation struct {
	*site
	// The customers' dice are apart from the network's, whose use depends on how goroutines ran.
	dice, network *rand.Rand
	customers     []*customer
	lastDay       time.Time
	delayed       []stripetest.Delivery
	count         map[string]int
}

// Whatever customers do, and whatever the network loses, each org has the rights
// that it pays for, and each invoice is what the price list makes of its deeds.
func TestThreeMonthsOfBilling(t *testing.T) {
	s := &simulation{
		site: startSite(t, setup{catalog: simulatedPlans, stripe: &stripetest.Config{}, fleet: !*simulationEmbedded}),
		dice: rand.New(rand.NewPCG(*simulationSeed, 1)), network: rand.New(rand.NewPCG(*simulationSeed, 2)), count: map[string]int{},
	}
	s.clock.Set("2027-12-20T00:00:00Z") // so that some anchors are on the 30th and 31st, with a February to come
	firstDay := s.clock.Now()
	s.lastDay = firstDay.AddDate(0, 3, 0)
	Must(s.stripe.AddPrice(stripetest.Price{
		LookupKey: "scale_extra", Interval: "month", Meter: "extra", Tiers: []stripetest.Tier{{UpTo: 100, Unit: "2"}, {Unit: "1"}},
	}))(t)
	Must(shop.Sync(t.Context(), s.account, s.engine.Catalog(), true))(t)
	for i := range *simulationOrgs {
		c := &customer{simulation: s, org: fmt.Sprintf("org%03d", i), joins: firstDay.AddDate(0, 0, s.dice.IntN(14))}
		s.admin("PUT /v1/orgs/"+c.org, `{"plan": "free"}`).is(200)
		s.customers = append(s.customers, c)
	}

	for day := firstDay; !day.After(s.lastDay); day = day.AddDate(0, 0, 1) {
		s.live(day)
	}

	for _, c := range s.customers {
		c.checkRights()
		c.checkSubscription()
		c.checkInvoices()
	}
	s.checkReconciliation()
	for _, what := range slices.Sorted(maps.Keys(s.count)) {
		t.Logf("%6d %s", s.count[what], what)
	}
}

func (s *simulation) live(day time.Time) {
	at := func(hour, minute, second int, act func(*customer, time.Time)) {
		now := time.Date(day.Year(), day.Month(), day.Day(), hour, minute, second, 0, time.UTC)
		s.clock.Advance(now.Sub(s.clock.Now()))
		for _, c := range s.customers {
			act(c, now)
		}
	}
	at(8, 59, 59, func(c *customer, now time.Time) {
		if c.monthEnds(now.Add(time.Second)) && s.chance(60) { // only the period's close can report these in time
			c.work(now)
		}
	})
	s.stripe.SetEventVersion(pick(s.network, []stripetest.Version{stripetest.OldVersion, stripetest.NewVersion}))
	s.spoilCalls()
	at(9, 0, 0, (*customer).atRenewalTime)
	s.deliverBadly()
	s.recover()

	s.spoilCalls()
	at(9, 45, 7, (*customer).inTheDraftHour)
	s.deliverBadly()
	at(12, 0, 0, func(c *customer, now time.Time) {
		if c.dun(now) {
			s.count["subscriptions that Stripe gave up on"]++
		}
	})
	s.recover()

	at(15, 0, 0, func(c *customer, now time.Time) {
		if s.chance(12) {
			c.checkRights()
			c.work(now)
		}
	})
	if day.Weekday() == time.Sunday {
		s.admin("POST /v1/billing/report", "").is(200)
	}
}

func (s *simulation) chance(percent int) bool { return s.dice.IntN(100) < percent }

func pick[T any](dice *rand.Rand, from []T) T { return from[dice.IntN(len(from))] }

// spoilCalls has a few of the next calls to Stripe fail, before or after they take effect.
func (s *simulation) spoilCalls() {
	for s.stripe.FaultsLeft() < 4 {
		s.stripe.InjectOn(
			pick(s.network, []string{"GET", "POST", "POST /v1/subscription", "POST /v1/billing/meter_events", "DELETE"}),
			pick(s.network, []stripetest.Fault{stripetest.LoseReply, stripetest.LoseRequest, stripetest.FailAfter, stripetest.FailBefore, stripetest.Throttle}))
		s.count["faults"]++
	}
}

// repeated sends a call again after a 502, as the docs say to.
func (s *simulation) repeated(call, body string) answer {
	s.t.Helper()
	for {
		if a := s.admin(call, body); a.status != 502 {
			return a
		}
		if s.count["calls repeated"]++; s.count["calls repeated"] > s.count["faults"] {
			s.t.Fatalf("%s fails with no fault to blame", call)
		}
	}
}

// deliverBadly shuffles, repeats, delays and drops webhooks. Now and then the
// node restarts while it works on them.
func (s *simulation) deliverBadly() {
	deliveries := s.delayed
	s.delayed = nil
	for _, d := range s.stripe.TakeDeliveries() {
		s.count["webhooks"]++
		switch s.network.IntN(10) {
		case 0, 1, 2:
			s.count["webhooks dropped"]++
		case 3:
			s.delayed = append(s.delayed, d)
			s.count["webhooks delayed"]++
		case 4:
			deliveries = append(deliveries, d, d)
			s.count["webhooks repeated"]++
		default:
			deliveries = append(deliveries, d)
		}
	}
	s.network.Shuffle(len(deliveries), func(i, j int) { deliveries[i], deliveries[j] = deliveries[j], deliveries[i] })
	for _, d := range deliveries {
		status := Must(d.Signed(stripetest.DefaultWebhookSecret, time.Now()).Post(s.t.Context(), s.proxy+"/_tollgate/stripe"))(s.t)
		Equal(s.t, "the answer to "+d.Type, status, 200)
	}
	if s.network.IntN(12) == 0 {
		s.stop()
		s.site = s.startNode()
		s.count["restarts"]++
	}
}

// recover gives the node time for a sweep, and for another go at whatever meets a fault.
func (s *simulation) recover() {
	for faults := -1; faults != s.stripe.FaultsLeft(); {
		faults = s.stripe.FaultsLeft()
		s.clock.Advance(5 * time.Minute)
		s.catchUp()
	}
}

type rights struct {
	Plan, Status          string
	Seats, Calls, Credits int64
}

func (c *customer) rights() rights {
	status := Must(c.engine.Status(c.t.Context(), c.org))(c.t)
	r := rights{Plan: status.Plan, Status: string(status.Status), Seats: status.AddOns["seat"]}
	for _, q := range status.Quotas {
		if q.Meter == "calls" {
			r.Calls, r.Credits = *q.Limit, q.Credits
		}
	}
	return r
}

func (c *customer) checkRights() {
	now := c.clock.Now()
	Equal(c.t, fmt.Sprintf("the rights of %s at %s", c.org, now), c.rights(), rights{cmp.Or(c.plan, "free"), c.status(now), c.seats, included[c.plan], c.credits})
}

// checkSubscription compares Stripe with the entitlements, leaving the forecast out.
func (c *customer) checkSubscription() {
	var got, want []string
	for _, sub := range c.stripe.Subscriptions(c.stripeID) {
		for _, item := range sub.Items {
			if sub.EndedAt.IsZero() {
				got = append(got, fmt.Sprint(sub.Status, " ", item.Quantity, " ", strings.NewReplacer("_month", "", "_year", "").Replace(item.LookupKey)))
			}
		}
	}
	r := c.rights()
	if r.Plan != "free" {
		want = []string{r.Status + " 0 " + r.Plan + "_extra", r.Status + " 1 " + r.Plan}
	}
	if r.Seats > 0 {
		want = append(want, fmt.Sprint(r.Status, " ", r.Seats, " seat"))
	}
	Equal(c.t, "what Stripe bills "+c.org+" for", slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want)))
}

func (c *customer) checkInvoices() {
	var got []string
	for _, invoice := range c.stripe.Invoices(c.stripeID) {
		var lines []billedLine
		for _, l := range invoice.Lines {
			lines = append(lines, billedLine{l.LookupKey, l.Quantity, l.Amount})
		}
		if text := invoiceText(invoice.Created, lines); text == "" {
			c.count["invoices of nothing"]++
		} else {
			got = append(got, text)
			Equal(c.t, c.org+"'s invoice of "+text, invoice.Status, "paid")
			c.count["invoices"]++
		}
	}
	Equal(c.t, "the invoices of "+c.org, slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(c.invoices)))
}

// checkReconciliation allows only the overage of customers that Stripe gave up
// on, which must be named to the unit and the cent, and which finance writes off.
func (s *simulation) checkReconciliation() {
	lines := func() []client.Line {
		return decode[struct{ Items []client.Line }](s.repeated("GET /v1/billing/reconciliation?from=2027-12-01", "").is(200)).Items
	}
	unbilled := map[string][]string{}
	for _, l := range lines() {
		s.count["lines "+l.Status]++
		Equal(s.t, "units carried into "+l.Org+" "+l.ID, l.Carried, 0)
		if l.Status != "difference" {
			continue
		}
		if len(l.Differences) != 1 || l.Differences[0].Cause != "subscription_cancelled" {
			s.t.Fatalf("%s %s differs: %+v", l.Org, l.ID, l.Differences)
		}
		cents := strings.TrimLeft(strings.Replace(l.UnbilledAmount.Amount, ".", "", 1), "0")
		unbilled[l.Org] = append(unbilled[l.Org], fmt.Sprint(l.Unbilled, " for ", cents))
		s.repeated("POST /v1/orgs/"+l.Org+"/billing/reconciliation/"+l.ID+"/resolutions",
			fmt.Sprintf(`{"action": "write_off", "quantity": %d, "reason": "bad debt"}`, l.Unbilled)).is(200)
	}
	for _, c := range s.customers {
		Equal(s.t, "the unbilled overage of "+c.org, unbilled[c.org], c.unbilled)
	}
	for _, l := range lines() {
		if l.Status == "difference" {
			s.t.Fatalf("%s %s still differs: %+v", l.Org, l.ID, l.Differences)
		}
	}
}
