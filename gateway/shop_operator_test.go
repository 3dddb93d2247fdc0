package gateway_test

import (
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestOperatorChangesAreWrittenThroughWithoutAnEcho(t *testing.T) {
	s := newShopper(t)
	calls := s.stripe.Calls()
	s.admin("PUT /v1/orgs/acme", `{"plan": "pro"}`).is(200)
	s.admin("PUT /v1/orgs/acme/add_ons/seat", `{"quantity": 0}`).is(200)
	Equal(t, "calls to Stripe for an org with no subscription", s.stripe.Calls(), calls)

	s.buy(`"plan": "pro"`)
	s.admin("PUT /v1/orgs/acme", `{"plan": "max", "labels": ["vip"], "reason": "a deal"}`).is(200).says(`"plan":"max"`, "vip")
	s.admin("PUT /v1/orgs/acme/add_ons/seat", `{"quantity": 2}`).is(200).says(`"seat":2`)
	s.pays("1 max_m", "2 seat_max_m", "max_extra_calls")
	writes, audit := s.writesToStripe(), s.admin("GET /v1/audit?org=acme", "").body
	s.hearStripe()
	s.hearStripe()
	Equal(t, "writes to Stripe", s.writesToStripe(), writes)
	Equal(t, "audit", s.admin("GET /v1/audit?org=acme", "").body, audit)
	Equal(t, "audit", s.lastChangeOf("plan"), "admin, a deal: pro -> max")

	s.stripe.SetDown(true)
	s.admin("PUT /v1/orgs/acme", `{"plan": "pro"}`).isProblem(502, "stripe_unavailable")
	s.stripe.SetDown(false)
	Equal(t, "plan", s.acme().Plan, "max")

	s.admin("PUT /v1/orgs/acme", `{"plan": "team"}`).isProblem(403, "plan_not_allowed")
	s.admin("PUT /v1/orgs/acme", `{"plan": "team", "leave_group": true}`).is(200).says(`"plan":"team"`)
	s.pays("1 team_m")
}

func TestAPlanWithNoPriceEndsTheSubscription(t *testing.T) {
	for _, plan := range []string{"custom", "free"} {
		t.Run(plan, func(t *testing.T) {
			s := newShopper(t).buy(`"plan": "max"`)
			s.clock.Advance(halfMonth)
			s.post("preview", `{"plan": "`+plan+`", "when": "now"}`).is(200).says(`"total":{"amount":"-30.00"`)
			s.stripe.InjectOn("DELETE", stripetest.FailAfter)
			s.admin("PUT /v1/orgs/acme", `{"plan": "`+plan+`"}`).is(502)
			s.admin("PUT /v1/orgs/acme", `{"plan": "`+plan+`"}`).is(200)
			s.moveTo("2027-06-01T00:00:00Z")
			s.pays()
			got := s.summary()
			Equal(t, "plan and status", []string{got.Plan, string(got.Status)}, []string{plan, "active"})
			Equal(t, "invoices", s.invoiceTotals(), []int64{6000, -3000})
		})
	}
}

func TestAPauseCostsNothing(t *testing.T) {
	s := newShopper(t).buy(`"plan": "pro"`)
	s.useCalls(130)
	s.admin("PUT /v1/orgs/acme/pause", `{"until": "2028-01-01T00:00:00Z"}`).isProblem(400, "invalid_request", "until")
	s.admin("PUT /v1/orgs/acme/pause", `{"until": "2027-05-20T00:00:00Z"}`).is(200)
	s.moveTo("2027-05-01T00:00:00Z")
	Equal(t, "status", s.summary().Status, meter.Paused)
	Equal(t, "invoices: the first month and its overage", s.invoiceTotals(), []int64{2000, 300})
	s.admin("DELETE /v1/orgs/acme/pause", "").is(200)
	Equal(t, "collection is paused", s.stripe.Subscriptions("")[0].CollectionPaused, false)
	s.moveTo("2027-05-28T00:00:00Z")
	Equal(t, "invoices", s.invoiceTotals(), []int64{2000, 300, 2000})

	s.change(`{"cycle": "year"}`)
	s.moveTo("2028-05-01T00:00:00Z")
	s.admin("PUT /v1/orgs/acme/pause", `{"until": "2028-06-01T00:00:00Z"}`).isProblem(400, "invalid_request", "yearly invoice")
}

func TestGraduation(t *testing.T) {
	for name, c := range map[string]struct {
		card    stripetest.Card
		outcome shop.Outcome
		plans   []string // at once, and after 31 days
	}{
		"a card":   {stripetest.GoodCard, shop.Subscribed, []string{"pro", "pro"}},
		"no card":  {stripetest.NoCard, shop.NoCard, []string{"grace", "free"}},
		"declined": {stripetest.FailingCard, shop.CardDeclined, []string{"grace", "free"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShopper(t)
			const graduation = `{"label": "early", "plan": "pro", "otherwise": "grace", "reason": "launch"}`
			s.post("graduate", graduation).isProblem(409, "not_labelled")
			s.stripe.SetCard("cus_acme", c.card)
			s.admin("PUT /v1/orgs/acme", `{"plan": "beta", "labels": ["early"], "stripe_customer": "cus_acme"}`).is(200)
			s.post("graduate", `{"label": "early", "plan": "pro", "otherwise": "free"}`).isProblem(400, "invalid_request", "expires")
			s.post("graduate", graduation).is(200).says(`"outcome":"`+string(c.outcome), `"plan":"`+c.plans[0])
			Equal(t, "audit", s.lastChangeOf("plan"), "admin, launch: beta -> "+c.plans[0])
			for _, plan := range c.plans {
				s.post("graduate", graduation).is(200).says(`"outcome":"unchanged"`, `"plan":"`+plan)
				s.clock.Advance(31 * 24 * time.Hour)
			}
		})
	}
}
