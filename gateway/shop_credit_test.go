package gateway_test

import (
	"fmt"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
)

// A change's invoice would be the latest, and paying it makes a subscription active.
func TestAnOrgThatOwesCannotChangeItsWayBackIn(t *testing.T) {
	s := openShop(startSite(t, setup{catalog: shopPlans, stripe: &stripetest.Config{AfterRetries: "unpaid"}})).buy(`"plan": "max", "add_ons": {"seat": 1}`)
	s.stripe.SetCard(s.acme().StripeCustomer, stripetest.FailingCard)
	for _, at := range []string{"2027-04-08T00:00:00Z", "2027-04-20T00:00:00Z"} { // past due, and then unpaid
		s.moveTo(at)
		for _, change := range []string{`{"add_ons": {"seat": 0}}`, `{"plan": "pro", "when": "now"}`} {
			s.post("change", change).isProblem(409, "payment_overdue")
			s.post("preview", change).isProblem(409, "payment_overdue")
		}
		Equal(t, "status", s.summary().Status, meter.ReadOnly)
	}
	s.change(`{"plan": "pro"}`) // from the period's end, which costs nothing now
	Equal(t, "invoices", s.invoiceTotals(), []int64{6600, 6600})
}

func TestNothingIsBoughtWithAnInvoiceThatAPauseVoids(t *testing.T) {
	const pause, yearly = `{"until": "2027-04-10T00:00:00Z"}`, `{"cycle": "year", "when": "period_end"}`
	for name, change := range map[string]string{"a year": `{"cycle": "year"}`, "next year": yearly, "an upgrade": `{"plan": "max"}`} {
		t.Run(name, func(t *testing.T) {
			s := newShopper(t).buy(`"plan": "pro"`)
			s.admin("PUT /v1/orgs/acme/pause", pause).is(200)
			s.post("change", change).isProblem(409, "subscription_paused")
		})
	}
	t.Run("a year that was scheduled first", func(t *testing.T) {
		s := newShopper(t).buy(`"plan": "pro"`)
		s.change(yearly)
		s.admin("PUT /v1/orgs/acme/pause", pause).isProblem(400, "invalid_request", "yearly invoice")
	})
}

func TestAPeriodThatWasVoidedEarnsNoCredit(t *testing.T) {
	for change, then := range map[string][]int64{
		`{"plan": "pro", "when": "now"}`:  nil,
		`{"plan": "free", "when": "now"}`: nil,
		`{"cycle": "year"}`:               {60000},
		`{"add_ons": {"seat": 1}}`:        {600 * 26 / 31},
	} {
		t.Run(change, func(t *testing.T) {
			s := newShopper(t).buy(`"plan": "max"`)
			s.admin("PUT /v1/orgs/acme/pause", `{"until": "2027-03-30T00:00:00Z"}`).is(200)
			s.moveTo("2027-04-01T00:00:00Z")
			preview := decode[shop.Preview](s.post("preview", change).is(200))
			s.change(change)
			Equal(t, "invoices", s.invoiceTotals(), append([]int64{6000}, then...))
			cents := append(then, 0)[0]
			Equal(t, "the preview", preview.Total.Amount, fmt.Sprintf("%d.%02d", cents/100, cents%100))
		})
	}
}

// Cancelling stops the collection of a draft, whose period would still be credited.
func TestARenewalIsCollectedThoughTheSubscriptionEndsInItsFirstHour(t *testing.T) {
	s := newShopper(t).buy(`"plan": "max"`)
	s.moveTo("2027-03-27T00:31:00Z")
	s.change(`{"plan": "free", "when": "now"}`)
	s.moveTo("2027-03-28T00:00:00Z")
	var total int64
	for _, invoice := range s.stripe.Invoices("") {
		if invoice.Status == "paid" {
			total += invoice.Total
		}
	}
	Equal(t, "cents for a month and 31 minutes", total, 6004)
}

func TestAChangeCannotBeDatedBeforeTheLastOne(t *testing.T) {
	s := newShopper(t).buy(`"plan": "pro"`)
	s.clock.Set("2027-03-10T12:00:00Z")
	s.change(`{"plan": "max"}`)
	earlier := s.clock.Now().Add(-59 * time.Minute).Format(time.RFC3339)
	s.post("change", `{"plan": "pro", "when": "now", "proration_date": "`+earlier+`"}`).isProblem(409, "preview_expired")
}

// A call that timed out can take effect after the one that was sent in its place.
func TestTwoOverageSubscriptionsBillOnce(t *testing.T) {
	s := newShopper(t).buy(`"plan": "pro"`)
	s.useCalls(130)
	s.moveTo("2027-03-10T00:00:00Z")
	for _, r := range s.stripe.Requests() {
		if r.Method == "POST" && r.Path == "/v1/subscriptions" {
			var params []string
			for name := range r.Form {
				params = append(params, name, r.Form.Get(name))
			}
			Must(s.stripe.Do(r.Method, r.Path, params...))(t)
		}
	}
	s.pays("1 pro_m", "pro_extra_calls", "pro_extra_calls")
	s.hearStripe()
	s.moveTo("2027-03-27T02:00:00Z")
	s.paidOverage("30 pro_extra_calls for 300")
}

// A new period brings a new allowance, so one that was paid for with the last one's credit would be nearly free.
func TestAMemberCannotBuyANewPeriodWithTheCreditOfTheLast(t *testing.T) {
	s := newShopper(t).buy(`"plan": "pro", "cycle": "year"`)
	s.useCalls(100)
	s.clock.Advance(time.Minute)
	for _, change := range []string{`{"cycle": "month", "when": "now"}`, `{"plan": "max", "cycle": "month"}`} {
		s.asOwner("preview", change).isProblem(403, "plan_not_allowed", "period_end")
		s.asOwner("change", change).isProblem(403, "plan_not_allowed", "period_end")
	}
	s.asOwner("change", `{"cycle": "month"}`).is(200)

	const leave = `{"plan": "free", "when": "now"}`
	s.asOwner("preview", leave).is(200).says(`"total":{"amount":"0.00"`)
	s.asOwner("change", leave).is(200)
	s.buy(`"plan": "pro"`)
	Equal(t, "invoices", s.invoiceTotals(), []int64{20000, 2000})
}
