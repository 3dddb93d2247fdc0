package gateway_test

import (
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
)

// Whichever call fails, and whether or not Stripe acted on it, each unit is paid
// for once, at the price of the plan that it was used on.
func TestOverageIsInvoicedAtTheOldPriceOnAnUpgrade(t *testing.T) {
	for name, c := range map[string]struct {
		route string
		fault stripetest.Fault
	}{
		"no fault":             {},
		"cancelled, then 500":  {"DELETE", stripetest.FailAfter},
		"not cancelled":        {"DELETE", stripetest.FailBefore},
		"created, then 500":    {"POST /v1/subscriptions", stripetest.FailAfter},
		"not created for long": {"POST /v1/subscriptions", stripetest.FailBefore},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShopper(t).buy(`"plan": "pro"`)
			s.clock.Advance(halfMonth)
			s.useCalls(130)
			if c.route == "DELETE" {
				s.stripe.InjectOn(c.route, c.fault)
			} else if c.route != "" {
				s.stripe.InjectOn(c.route, 0, c.fault) // the change of plan comes first
			}
			s.change(`{"plan": "max"}`)
			Equal(t, "faults left", s.stripe.FaultsLeft(), 0)
			s.clock.Advance(time.Minute)
			if name == "not cancelled" {
				s.catchUp()
			}
			s.useCalls(140)
			s.moveTo("2027-03-14T00:00:00Z")
			s.moveTo("2027-03-27T02:00:00Z")
			s.paidOverage("30 pro_extra_calls for 300", "40 max_extra_calls for 100")
		})
	}
}

func TestSubscriptionCancelledAtOnceWithOverageOutstanding(t *testing.T) {
	for name, cancel := range map[string]func(shopper){
		"here": func(s shopper) {
			s.stripe.Inject(stripetest.Throttle, stripetest.LoseReply)
			s.post("cancel", `{"when": "now"}`).is(200)
			s.post("cancel", `{"when": "now"}`).is(200)
		},
		"in Stripe": func(s shopper) {
			Must(s.stripe.Do("DELETE", "/v1/subscriptions/"+s.acme().Followed.ID))(s.t)
			s.hearStripe()
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShopper(t).buy(`"plan": "max"`)
			s.useCalls(240)
			s.moveTo("2027-03-27T00:10:00Z") // last month's invoice is still a draft
			s.useCalls(280)
			cancel(s)
			s.pays()
			s.moveTo("2027-05-01T00:00:00Z")
			s.paidOverage("40 max_extra_calls for 100", "80 max_extra_calls for 200")
		})
	}
}

func TestNothingIsCancelledWhileOverageCannotBeReported(t *testing.T) {
	s := newShopper(t).buy(`"plan": "pro"`)
	s.useCalls(101)
	for range 6 {
		s.stripe.Inject(stripetest.Throttle)
	}
	s.post("cancel", `{"when": "now"}`).isProblem(502, "stripe_unavailable", "1 units of overage")
	s.pays("1 pro_m", "pro_extra_calls")
}

func TestOverageFollowsAScheduledChangeHoweverLateItIsHeard(t *testing.T) {
	s := newShopper(t).buy(`"plan": "max"`)
	s.change(`{"plan": "pro"}`)
	s.useCalls(240)
	s.admin("POST /v1/billing/report", "").is(200)
	s.stop()
	s.clock.Set("2027-03-29T00:00:00Z")
	s.stripe.SetDown(true)
	s.site = s.startNode()
	s.useCalls(105)
	s.stripe.SetDown(false)
	s.moveTo("2027-03-30T00:00:00Z")
	s.moveTo("2027-04-27T02:00:00Z")
	s.paidOverage("40 max_extra_calls for 100", "5 pro_extra_calls for 50")
}

func TestOverageFollowsAChangeMadeInStripe(t *testing.T) {
	s := newShopper(t).buy(`"plan": "pro"`)
	s.useCalls(130)
	s.clock.Advance(halfMonth)
	sub := s.stripe.Subscriptions("")[0]
	Must(s.stripe.Do("POST", "/v1/subscriptions/"+sub.ID, "items[0][id]", sub.Items[0].ID, "items[0][price]", s.stripe.PriceID("max_m")))(t)
	s.hearStripe()
	s.useCalls(140)
	s.moveTo("2027-03-27T02:00:00Z")
	s.paidOverage("30 pro_extra_calls for 300", "40 max_extra_calls for 100")
}

func TestCancellingTheOverageSubscriptionAloneSavesNothing(t *testing.T) {
	for _, invoiceNow := range []string{"false", "true"} {
		t.Run("invoice_now="+invoiceNow, func(t *testing.T) {
			s := newShopper(t).buy(`"plan": "pro"`)
			s.useCalls(130)
			s.moveTo("2027-03-10T00:00:00Z")
			Must(s.stripe.Do("DELETE", "/v1/subscriptions/"+s.stripe.Subscriptions("")[1].ID, "invoice_now", invoiceNow))(t)
			s.hearStripe()
			s.moveTo("2027-03-27T02:00:00Z")
			s.paidOverage("30 pro_extra_calls for 300")
		})
	}
}

func TestAnAnnualPlanBillsOverageMonthlyFromThe31st(t *testing.T) {
	s := newShopper(t)
	s.clock.Set("2028-01-31T09:30:00Z")
	s.buy(`"plan": "pro", "cycle": "year"`)
	s.clock.Set("2028-02-10T00:00:00Z")
	s.change(`{"plan": "max"}`)
	s.useCalls(240)
	s.moveTo("2028-03-30T00:00:00Z")
	s.useCalls(280)
	s.moveTo("2028-03-31T09:29:00Z")
	s.paidOverage("40 max_extra_calls for 100")
	s.moveTo("2028-03-31T11:00:00Z")
	s.paidOverage("40 max_extra_calls for 100", "80 max_extra_calls for 200")
}

func TestAnImportedSubscriptionsOwnMeteredItemIsSettled(t *testing.T) {
	for name, c := range map[string]struct {
		call, body string
		then       []string
	}{
		"upgrade": {"change", `{"plan": "max"}`, []string{"1 max_m", "max_extra_calls"}},
		"cycle":   {"change", `{"cycle": "year"}`, []string{"1 pro_y", "agreed"}},
		"cancel":  {"cancel", `{"when": "now"}`, nil},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShopper(t)
			Must(s.stripe.AddPrice(stripetest.Price{LookupKey: "agreed", Interval: "month", Meter: "extra_calls", Amount: "7"}))(t)
			s.stripe.SetCard("cus_old", stripetest.GoodCard)
			Must(s.stripe.Subscribe("cus_old", []stripetest.Item{{Price: "pro_m"}, {Price: "agreed"}}))(t)
			s.admin("POST /v1/billing/import", `{"links": [{"org": "acme", "customer": "cus_old"}], "apply": true}`).is(200).says(`"outcome":"linked"`)
			s.hearStripe()
			s.pays("1 pro_m", "agreed")
			s.useCalls(110)
			s.moveTo("2027-03-10T00:00:00Z")
			s.useCalls(20)
			if c.call == "change" { // the item is taken over, and then not deleted
				s.stripe.InjectOn("POST /v1/subscriptions/{id}", stripetest.FailBefore)
				s.post(c.call, c.body).is(502)
			}
			s.post(c.call, c.body).is(200)
			s.pays(c.then...)
			s.moveTo("2027-05-01T00:00:00Z")
			s.paidOverage("30 agreed for 210")
		})
	}
}

// A yearly plan has no invoice of its own to fail, so nothing else would stop it for a year.
func TestOverageStopsWhileItsInvoiceIsUnpaid(t *testing.T) {
	for _, afterRetries := range []string{"", "unpaid"} { // Stripe cancels the overage subscription, or keeps it
		t.Run("after retries "+afterRetries, func(t *testing.T) {
			with := setup{catalog: shopPlans + "lifecycle: {payment_grace: 10d}", stripe: &stripetest.Config{AfterRetries: afterRetries}}
			s := openShop(startSite(t, with)).buy(`"plan": "pro", "cycle": "year"`)
			oneMore := func() answer {
				return s.admin("POST /v1/check", `{"org": "acme", "meter": "calls", "quantity": 1}`).is(200)
			}
			s.useCalls(130)
			s.stripe.SetCard(s.acme().StripeCustomer, stripetest.FailingCard)
			s.moveTo("2027-03-28T00:00:00Z")
			s.useCalls(110)
			s.admin("GET /v1/orgs/acme/entitlements", "").says(`"code":"overage_unpaid"`, `"at":"2027-04-06T01:00:00Z"`)
			s.clock.Set("2027-04-06T01:00:00Z")
			oneMore().says("limit_reached")

			s.moveTo("2027-04-28T00:00:00Z")
			s.useCalls(100)
			oneMore().says("limit_reached")
			Equal(t, "status", s.summary().Status, meter.Active)

			s.stripe.SetCard(s.acme().StripeCustomer, stripetest.GoodCard)
			for _, invoice := range s.stripe.Invoices("") {
				if invoice.Status == "open" {
					Check(t, s.stripe.PayInvoice(invoice.ID))
				}
			}
			s.hearStripe()
			oneMore().says(`"verdict":"ok"`)
		})
	}
}

// Its subscription has ended, and Stripe is still retrying it.
func TestAnOverageInvoiceIsNotLostWhileItIsCollected(t *testing.T) {
	s := newShopper(t).buy(`"plan": "pro"`)
	s.useCalls(130)
	s.stripe.SetCard(s.acme().StripeCustomer, stripetest.FailingCard)
	s.post("cancel", `{"when": "now"}`).is(200)
	for _, then := range [][2]string{{"2027-02-28T00:00:00Z", "open"}, {"2027-03-20T00:00:00Z", "lost"}} {
		s.moveTo(then[0])
		s.admin("GET /v1/billing/failed_invoices?from=2027-02-01", "").is(200).says(`"outcome":"` + then[1])
	}
}
