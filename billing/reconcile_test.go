package billing_test

import (
	"fmt"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/reconcile"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestAnInvoiceIsProvedFromItsEvents(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		s := b.subscriber(twoCents)
		Must(s.engine.AddGrant(t.Context(), support, "acme", meter.NewGrant{Credits: map[string]int64{"calls": 20}}))(t)
		for _, units := range []int64{100, 20, 30} {
			s.consumeAndReport(units)
		}
		b.clock.Set("2027-07-02T00:00:00Z") // a new allowance in the same period
		for _, units := range []int64{60, 30, 25, 5} {
			s.consumeAndReport(units)
		}
		hasFigures(t, s.shows("Jun 10 pending")[0], "270 = 200 + 20 + 50, reported 50, summary 50, invoiced - for - of 1.00usd")
		b.clock.Set("2027-07-10T12:30:00Z")
		s.shows("Jun 10 pending", "Jul 10 pending")

		s.invoiced()
		s.consumeAndReport(4)
		lines := s.shows("Jun 10 matched", "Jul 10 pending")
		hasFigures(t, lines[0], "270 = 200 + 20 + 50, reported 50, summary 50, invoiced 50 for 1.00usd of 1.00usd")
		for _, size := range []int{1, 2, 100} {
			Equal(t, fmt.Sprint("events by ", size), s.events(lines[0], size), []string{"100+0+0", "0+20+0", "0+0+30", "60+0+0", "30+0+0", "10+0+15", "0+0+5"})
		}
		Equal(t, "events of the open period", s.events(lines[1], 10), []string{"0+0+4"})
	})
}

// events are written as included+credited+billable.
func (s *subscriber) events(l reconcile.Line, pageSize int) (marked []string) {
	for cursor := ""; ; {
		events, next, err := s.reconciler.Events(s.t.Context(), "acme", l.ID, cursor, pageSize)
		Check(s.t, err)
		for _, e := range events {
			marked = append(marked, fmt.Sprintf("%d+%d+%d", e.Included, e.Credited, e.Billable))
		}
		if cursor = next; next == "" {
			return marked
		}
	}
}

func (s *subscriber) editLine(quantity, amount int64) {
	s.invoiced()
	invoices := s.stripe.Invoices("cus_acme")
	last := invoices[len(invoices)-1]
	Check(s.t, s.stripe.EditLine(last.ID, last.Lines[0].ID, quantity, amount))
}

func (s *subscriber) addForeignEvent(units int64) {
	s.stripe.AddMeterEvent(stripetest.MeterEvent{EventName: "extra", Customer: "cus_acme", Value: units, Timestamp: Time("2027-06-20T00:00:00Z")})
}

// Each case starts with 50 billable units that were reported in time.
func TestEachPlantedDiscrepancyIsNamed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		plant   func(*subscriber)
		want    string
		onFleet bool
	}{
		"a lost report": {func(s *subscriber) {
			s.stripe.LoseMeterEvents(1)
			s.consumeAndReport(9)
		}, "lost_report=9 unbilled=9 0.18usd", true},
		"a last report that was lost": {func(s *subscriber) {
			s.consume(9)
			s.clock.Set("2027-07-10T12:01:00Z")
			s.stripe.LoseMeterEvents(1)
			s.report()
		}, "lost_report=9 unbilled=9 0.18usd", false},
		"a foreign event": {func(s *subscriber) {
			s.clock.Set("2027-06-21T00:00:00Z")
			s.addForeignEvent(11)
		}, "foreign_event=11", true},
		"a foreign event after the invoice": {func(s *subscriber) {
			s.invoiced()
			s.addForeignEvent(11)
			s.clock.Advance(time.Hour)
		}, "foreign_event=11", false},
		"late usage": {func(s *subscriber) {
			s.consume(7)
			s.clock.Set("2027-07-10T13:00:01Z")
			s.report()
		}, "late_usage=7 unbilled=7 0.14usd", true},
		"usage that is still not reported": {func(s *subscriber) { s.consume(7) }, "late_usage=7 unbilled=7 0.14usd", false},
		"a report that never got through": {func(s *subscriber) {
			s.consume(7)
			s.stripe.SetDown(true)
			s.report()
			s.stripe.SetDown(false)
		}, "not_reported=7 unbilled=7 0.14usd", false},
		"a line edited down": {func(s *subscriber) { s.editLine(40, 80) }, "line_edited=10 unbilled=10 0.20usd", true},
		"a line edited up":   {func(s *subscriber) { s.editLine(60, 120) }, "line_edited=10", false},
		"an amount edited":   {func(s *subscriber) { s.editLine(50, 99) }, "wrong_amount=0", false},
		"late usage that a foreign event hides": {func(s *subscriber) {
			s.consume(7)
			s.clock.Set("2027-06-21T00:00:00Z")
			s.addForeignEvent(7)
			s.clock.Set("2027-07-10T14:00:00Z")
			s.report()
			s.clock.Advance(2 * time.Hour)
		}, "late_usage=7 foreign_event=7", false},
		"a voided invoice": {func(s *subscriber) {
			s.dashboard("POST", "/v1/subscriptions/"+s.subscription, "pause_collection[behavior]", "void")
		}, "invoice_voided=50 unbilled=50 1.00usd", false},
		"a draft that stays one": {func(s *subscriber) {
			s.dashboard("POST", "/v1/subscriptions/"+s.subscription, "pause_collection[behavior]", "keep_as_draft")
			s.clock.Set("2027-07-15T00:00:00Z")
		}, "stuck_draft=50", false},
	} {
		test := func(_ *testing.T, b *business) {
			s := b.subscriber(twoCents)
			s.consumeAndReport(150)
			if c.plant(s); b.clock.Now().Before(Time("2027-07-10T13:00:00Z")) {
				s.invoiced()
			}
			s.shows("Jun 10 difference "+c.want, "Jul 10 pending")
		}
		t.Run(name, func(t *testing.T) {
			if c.onFleet {
				eachMode(t, test)
			} else {
				test(t, newBusiness(t, false))
			}
		})
	}
}

func TestAReportWhoseReplyWasLostIsNoDifference(t *testing.T) {
	s := newBusiness(t, false).subscriber(twoCents)
	s.consume(150)
	s.outbox.writesLeft.Store(2) // it dies once it has sent the report
	s.report()
	s.billed(50)
	s.invoiced()
	s.stripe.InjectOn("GET /v1/invoices", stripetest.Throttle)
	s.shows("Jun 10 matched", "Jul 10 pending")
}

func TestTwoSubscriptionsOnOneMeterAreNamed(t *testing.T) {
	b := newBusiness(t, false)
	b.stripe.SetCard("cus_acme", stripetest.GoodCard)
	price := Must(b.stripe.AddPrice(stripetest.Price{Amount: "2", Interval: "month", Meter: "extra"}))(t)
	Must(b.stripe.Subscribe("cus_acme", []stripetest.Item{{Price: price}}))(t)
	s := b.subscriber(twoCents)
	s.consumeAndReport(150)
	s.invoiced()
	s.shows("Jun 10 difference invoiced_twice=50", "Jul 10 pending")
}

// 50 units are invoiced, and 7 more came late.
func TestEveryKindOfPriceIsChecked(t *testing.T) {
	t.Parallel()
	tiers := []stripetest.Tier{{UpTo: 10, Unit: "5", Flat: "100"}, {UpTo: 55, Unit: "1.5"}, {Unit: "1"}}
	for name, c := range map[string]struct {
		price            stripetest.Price
		amount, unbilled string
	}{
		"a fraction of a cent": {stripetest.Price{Amount: "0.25"}, "0.13usd", "0.01usd"},
		"yen":                  {stripetest.Price{Amount: "3", Currency: "jpy"}, "150jpy", "21jpy"},
		"packages":             {stripetest.Price{Amount: "500", Package: 25}, "10.00usd", "5.00usd"},
		"graduated":            {stripetest.Price{Tiers: tiers}, "2.10usd", "0.10usd"},
		"volume":               {stripetest.Price{Tiers: tiers, Volume: true}, "0.75usd", "0.00usd"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newBusiness(t, false).withLateUsage(c.price)
			l := s.shows("Jun 10 difference late_usage=7 unbilled=7 "+c.unbilled, "Jul 10 pending")[0]
			Equal(t, "amount", sum(l.Amount), c.amount)
			Equal(t, "billed", sum(Must(s.resolve(reconcile.Bill, 7))(t).Amount), c.unbilled)
			s.shows("Jun 10 resolved late_usage=7", "Jul 10 pending")
		})
	}
}

func TestUsageInATrialCostsNothing(t *testing.T) {
	s := newBusiness(t, false).subscriber(twoCents, "trial_period_days", "30")
	s.consumeAndReport(150)
	s.invoiced()
	hasFigures(t, s.shows("Jun 10 matched", "Jul 10 pending")[0], "150 = 100 + 0 + 50, reported 50, summary 50, invoiced 50 for 0.00usd of 0.00usd")
}

func TestOverageWithNoInvoiceLineIsFound(t *testing.T) {
	t.Parallel()
	item := func(s *subscriber) string {
		return "/v1/subscription_items/" + s.stripe.Subscriptions("cus_acme")[0].Items[0].ID
	}
	for name, c := range map[string]struct {
		change func(*subscriber)
		want   []string
	}{
		"cancelled at once": {func(s *subscriber) { s.dashboard("DELETE", "/v1/subscriptions/"+s.subscription) },
			[]string{"Jun 10 difference subscription_cancelled=50 unbilled=50 1.00usd"}},
		"cancelled with an invoice": {func(s *subscriber) { s.dashboard("DELETE", "/v1/subscriptions/"+s.subscription, "invoice_now", "true") },
			[]string{"Jun 10 matched"}},
		"a price swapped": {func(s *subscriber) { s.dashboard("POST", item(s), "price", s.metered(stripetest.Price{Amount: "1"})) },
			[]string{"Jun 10 difference price_changed=50 unbilled=50 1.50usd", "Jun 20 pending"}},
		"no metered item": {func(s *subscriber) {
			s.dashboard("POST", item(s), "price", Must(s.stripe.AddPrice(stripetest.Price{Amount: "900", Interval: "month"}))(s.t), "quantity", "1")
		}, []string{"Jun 10 difference no_metered_item=50 unbilled=50 1.50usd"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newBusiness(t, false).subscriber(twoCents)
			s.consumeAndReport(150)
			s.clock.Set("2027-06-20T08:30:15Z")
			c.change(s)
			s.clock.Advance(2 * time.Hour)
			s.shows(c.want...)
		})
	}
}

func TestOverageOfAnOrgThatStripeDoesNotKnowIsFound(t *testing.T) {
	n := newBusiness(t, false).withOverage()
	s := &subscriber{node: n, reconciler: n.newReconciler()}
	Must(n.engine.PutOrg(t.Context(), support, "acme", meter.OrgChange{StripeCustomer: new("cus_typo")}))(t)
	Contains(t, n.report().Setbacks[0].Detail, "there is no customer cus_typo in Stripe")
	Equal(t, "events that Stripe dropped", len(n.stripe.Dropped()), 0)
	s.shows("Jun 1 difference unknown_customer=50 unbilled=50 1.50usd")

	n.put("acme", "small", "cus_acme")
	n.report()
	n.billed(50)
}

// Without the anchor, one set of terms and one report span the invoice's edge.
func TestUnitsThatAReportCarriesToTheNextInvoiceAreNotUnbilled(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		s := b.subscriber(twoCents)
		s.anchor(time.Time{})
		b.clock.Set("2027-07-09T00:00:00Z")
		s.consumeAndReport(130)
		s.consume(8)
		s.invoiced()
		s.consumeAndReport(5)
		lines := s.shows("Jun 10 matched", "Jul 10 pending")
		hasFigures(t, lines[0], "138 = 100 + 0 + 38, reported 30, summary 30, invoiced 30 for 0.60usd of 0.60usd")
		hasFigures(t, lines[1], "5 = 0 + 0 + 5, reported 13, summary 13, invoiced - for - of 0.26usd")
		Equal(t, "carried", []int64{lines[0].Carried, lines[1].Carried}, []int64{-8, 8})
		Equal(t, "events", s.events(lines[0], 10), []string{"100+0+30", "0+0+8"})
	})
}

func TestAPeriodThatIsCutShortHasItsLastSecond(t *testing.T) {
	s := newBusiness(t, false).subscriber(twoCents)
	s.clock.Set("2027-06-20T08:30:15Z")
	s.consume(150)
	s.report()
	s.dashboard("POST", "/v1/subscriptions/"+s.subscription, "billing_cycle_anchor", "now")
	s.anchor(s.clock.Now())
	s.clock.Advance(time.Second)
	s.consumeAndReport(3)
	s.clock.Set("2027-07-20T10:00:00Z")
	lines := s.shows("Jun 10 matched", "Jun 20 matched", "Jul 20 pending")
	hasFigures(t, lines[0], "150 = 100 + 0 + 50, reported 50, summary 50, invoiced 50 for 1.00usd of 1.00usd")
	hasFigures(t, lines[1], "3 = 0 + 0 + 3, reported 3, summary 3, invoiced 3 for 0.06usd of 0.06usd")
}
