package gateway_test

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
)

func TestDeveloperPlatformGroupsAndGraduation(t *testing.T) {
	tell(t, "developer-platform", stripetest.Config{}, func(t *testing.T, s *story) {
		s.join("solo", `{"plan": "standard"}`)
		s.shows("pro active")
		s.admin("GET /v1/audit?org=solo", "").is(200).lacks("standard").says(`"to":"pro"`)
		s.holds("members", "ana", `{}`, "ok")
		s.holds("members", "bo", `{}`, "limit_reached")
		s.its("PUT ", `{"plan": "team"}`).isProblem(403, "plan_not_allowed")
		s.its("POST /billing/checkout", `{"plan": "team", "success_url": "https://example.com/"}`, "owner").isProblem(403, "plan_not_allowed")
		s.its("PUT ", `{"plan": "beta"}`, "owner").isProblem(403, "plan_not_allowed")

		s.join("crew", `{}`)
		s.buys(`"plan": "team", "add_ons": {"seat": 2}`)
		s.holds("members", "ana bo cy", `{}`, "ok")
		s.holds("members", "di", `{}`, "limit_reached")
		Equal(t, "three seats", s.stripe.Invoices(s.customer())[0].Paid, 90_00)
		s.its("POST /billing/change", `{"plan": "enterprise"}`, "owner").isProblem(403, "plan_not_allowed")
		s.its("PUT ", `{"plan": "enterprise"}`).is(200)
		s.hearStripe()
		s.shows("enterprise active")
		s.org = "solo" // ana is in both
		s.shows("pro active")

		s.join("waiting", `{"plan": "beta", "labels": ["early-access"]}`)
		const graduate = `{"label": "early-access", "plan": "pro", "otherwise": "grace"}`
		s.stripe.SetCard("cus_card", stripetest.GoodCard)
		s.join("carded", `{"plan": "beta", "labels": ["early-access"], "stripe_customer": "cus_card"}`)
		s.its("POST /billing/graduate", graduate).is(200)
		s.shows("pro active")
		s.hears("plan.changed pro")

		s.join("early", `{"plan": "beta", "labels": ["early-access"]}`)
		s.its("POST /billing/graduate", graduate, "owner").is(403)
		s.its("POST /billing/graduate", graduate).is(200)
		s.shows("grace active info:plan_changing Apr9")
		s.hears("plan.changed grace", "plan.scheduled free")
		s.its("PUT /subscription", `{}`).is(200)
		s.hears("plan.unscheduled free")
		s.its("PUT /subscription", `{"next_plan": "free", "next_plan_at": "2027-05-01T00:00:00Z"}`).is(200)
		s.comes("2027-04-30T00:00")
		s.shows("grace active info:plan_changing May1")
		s.comes("2027-05-01T00:00")
		s.shows("free active")
		s.hears("plan.changed free")
		s.org = "waiting"
		s.shows("beta active")
	})
}

func TestDeveloperPlatformFinance(t *testing.T) {
	tell(t, "developer-platform", stripetest.Config{}, func(t *testing.T, s *story) {
		s.join("acme", `{"plan": "free"}`)
		s.buys(`"plan": "pro"`)
		s.shows("pro active")
		Must(s.stripe.Refund(s.stripe.Invoices(s.customer())[0].Charge, 5_00))(t)
		s.comes("2027-03-11T00:01")
		s.changes(`{"plan": "free"}`)
		Equal(t, "until the period's end", s.rights().Plan, "pro")
		s.comes("2027-03-12T00:01")
		s.comes("2027-04-10T09:00")
		s.shows("free active")

		// An operator's change goes to Stripe, and does not come back as another.
		s.buys(`"plan": "pro"`)
		s.its("PUT ", `{"plan": "beta", "reason": "on the house"}`).is(200)
		s.hearStripe()
		Equal(t, "in Stripe", s.stripe.Subscriptions(s.customer())[1].Status, "canceled")
		s.shows("beta active")
		var history []string
		for _, change := range decode[struct{ Items []finance.PlanChange }](s.its("GET /billing/plan_history", "").is(200)).Items {
			history = append(history, change.To)
		}
		Equal(t, "plans", history, []string{"free", "pro", "free", "pro", "beta"})

		s.join("crew", `{}`)
		s.buys(`"plan": "team"`)
		Must(s.stripe.Do("POST", "/v1/coupons", "id", "LAUNCH", "percent_off", "50", "duration", "repeating", "duration_in_months", "3"))(t)
		Must(s.stripe.Do("POST", "/v1/subscriptions/"+s.stripe.Subscriptions(s.customer())[0].ID, "coupon", "LAUNCH"))(t)
		s.hearStripe()
		Eventually(t, "finance has caught up", func() bool { return Must(s.finance.Idle(t.Context()))(t) })
		const days = "?format=csv&from=2027-03-10&to=2027-04-11"
		Contains(t, s.admin("GET /v1/billing/stripe_events"+days, "").is(200).body, "checkout.session.completed", "charge.refunded")
		Contains(t, s.admin("GET /v1/billing/payments"+days, "").is(200).body, ",20.00,", ",-5.00,")
		Contains(t, s.admin("GET /v1/billing/discounts?format=csv", "").is(200).body, "LAUNCH", "repeating")
		snapshots := decode[struct{ Items []finance.Snapshot }](s.admin("GET /v1/billing/mrr?from=2027-03-10&to=2027-04-11", "").is(200)).Items
		first, last := snapshots[0], snapshots[len(snapshots)-1]
		Equal(t, "new, ARR, cancelled, churned and MRR", []string{first.New, first.ARR, snapshots[1].Cancelled, last.Churned, last.MRR},
			[]string{"20.00", "240.00", "20.00", "20.00", "15.00"})
	})
}
