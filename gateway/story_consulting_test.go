package gateway_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestConsultingWorkspaceCreditsAndOverage(t *testing.T) {
	tell(t, "consulting-workspace", stripetest.Config{}, func(t *testing.T, s *story) {
		s.join("acme", `{}`)
		s.buys(`"plan": "core"`)
		s.uses("orchestrations", 4, "ok")
		s.shows("core active yellow:quota_near")
		s.hears("quota.threshold orchestrations 80")
		s.uses("orchestrations", 1, "ok")
		s.uses("orchestrations", 1, "limit_reached")

		// A diagnostic is one use, with its time.
		s.buys(`"grant": "diagnostic"`)
		Equal(t, "credited", s.uses("orchestrations", 1, "ok").Credited, 1)
		s.uses("orchestrations", 1, "limit_reached")
		grants := Must(s.client(token).Grants(t.Context(), s.org))(t)
		Contains(t, s.its("GET /grants/"+grants[0].ID+"/uses", "").is(200).body, `"at":"2027-03-10T09:00:00Z"`)

		// A sprint, by an invoice item's metadata, is credits and a module for 30 days.
		Must(s.stripe.Do("POST", "/v1/invoiceitems", "customer", s.customer(), "amount", "200000", "currency", "usd", "metadata[tollgate_grant]", "sprint"))(t)
		invoice := Must(s.stripe.Do("POST", "/v1/invoices", "customer", s.customer(), "pending_invoice_items_behavior", "include"))(t)
		Must(s.stripe.Do("POST", "/v1/invoices/"+invoice+"/finalize"))(t)
		s.payOpenInvoices()
		Equal(t, "module", s.rights().Modules["advanced_automations"], meter.ModuleOn)

		// Overage is by consent, and comes after credits.
		s.its("PUT /overage/orchestrations", `{"enabled": true}`, "owner").is(200)
		verdict := s.uses("orchestrations", 13, "ok")
		Equal(t, "credited and billable", []int64{verdict.Credited, verdict.Billable}, []int64{10, 3})
		s.comes("2027-04-10T09:10")
		s.comes("2027-04-10T12:00")
		s.reconciles(`matched used 19 credited 11 billable 3 for {"amount":"45.00","currency":"usd"}`)
		Equal(t, "module", s.rights().Modules["advanced_automations"], meter.ModuleLocked)

		// A coupon changes the price only, unless the catalog maps it.
		for mapped, coupon := range []string{"WELCOME", "PARTNER_SPRINT"} {
			Must(s.stripe.Do("POST", "/v1/coupons", "id", coupon, "percent_off", "10", "duration", "forever"))(t)
			Must(s.stripe.Do("POST", "/v1/subscriptions/"+s.stripe.Subscriptions(s.customer())[0].ID, "coupon", coupon))(t)
			s.clock.Advance(31 * aDay)
			s.hearStripe()
			Equal(t, "credits with "+coupon, s.quota("orchestrations").Credits, int64(10*mapped))
			totals := shopper{s.site}.invoiceTotals()
			Equal(t, "invoiced with "+coupon, totals[len(totals)-1], 180_00)
		}

		// Credits that are not spent expire, and a sprint can be bought by its price too.
		s.clock.Advance(30 * aDay)
		s.hearStripe()
		Equal(t, "credits after 30 days", s.quota("orchestrations").Credits, 0)
		s.buys(`"grant": "sprint"`)
		Equal(t, "credits bought", s.quota("orchestrations").Credits, 10)

		// Support lifts a limit for 72 hours.
		support := s.makeToken("desk", "support")
		lift := `{"meter": "seats", "unlimited": true, "expires_at": "` + s.in(72*time.Hour) + `", "reason": "%s"}`
		s.with(support, "POST /v1/orgs/acme/overrides", fmt.Sprintf(lift, "")).isProblem(400, "invalid_request", "reason")
		s.with(support, "POST /v1/orgs/acme/overrides", fmt.Sprintf(lift, "workshop")).is(201)
		s.holds("seats", "a b c d", `{}`, "ok")
		s.clock.Advance(72 * time.Hour)
		s.holds("seats", "e", `{}`, "limit_reached")
	})
}

func TestConsultingWorkspacePlans(t *testing.T) {
	tell(t, "consulting-workspace", stripetest.Config{}, func(t *testing.T, s *story) {
		s.join("visitor", `{}`)
		s.shows("growth trial info:trial Mar24")
		s.call("GET /api/x").isProblem(403, "module_disabled")
		Equal(t, "SSO on trial", s.rights().Modules["sso"], meter.ModuleLocked)
		visitorKey := s.key
		s.join("acme", `{}`)
		s.buys(`"plan": "core"`)
		s.uses("orchestrations", 1, "ok")

		// An expired demo does not count.
		s.holds("microsites", "demo", `{"expires_at": "2027-03-24T00:00:00Z"}`, "ok")
		s.holds("microsites", "first", `{}`, "limit_reached")
		s.comes("2027-03-24T09:00")
		s.holds("microsites", "first", `{}`, "ok")

		// An upgrade is at once, and a downgrade waits unless it is forced.
		s.changes(`{"plan": "scale"}`)
		s.call("GET /api/x").is(200)
		s.holds("microsites", "second third", `{}`, "ok")
		s.changes(`{"plan": "growth"}`)
		s.shows("scale active info:plan_changing Apr10")
		s.comes("2027-04-10T11:00")
		s.shows("growth active")
		s.changes(`{"plan": "core", "when": "now"}`)
		Equal(t, "read-only", []bool{s.holding("microsites/first").ReadOnly, s.holding("microsites/third").ReadOnly}, []bool{false, true})
		s.holds("microsites", "fourth", `{}`, "limit_reached")

		// A missed webhook is made up, and the change is audited.
		subscription := s.stripe.Subscriptions(s.customer())[0]
		Must(s.stripe.Do("POST", "/v1/subscription_items/"+subscription.Items[0].ID, "price", s.stripe.PriceID("scale_monthly")))(t)
		s.stripe.TakeDeliveries()
		s.clock.Advance(15 * time.Minute)
		Eventually(t, "the sweep has found it", func() bool { return s.rights().Plan == "scale" })
		Contains(t, s.admin("GET /v1/audit?org=acme&limit=5", "").is(200).body, `"actor":"stripe"`, `{"field":"plan","from":"core","to":"scale"}`)

		// A failed payment leaves home, billing and a read-only boardroom after 7 days.
		s.hearStripe()
		s.stripe.SetCard(s.customer(), stripetest.FailingCard)
		s.comes("2027-05-10T10:00")
		s.call("POST /assistant/x").is(200)
		s.call("POST /boardroom/").is(200)
		s.comes("2027-05-17T10:00")
		for call, status := range map[string]int{"POST /home/": 200, "POST /billing/": 200, "GET /boardroom/": 200, "POST /boardroom/": 402, "GET /assistant/": 402} {
			s.call(call).is(status)
		}
		s.payOpenInvoices()

		s.org, s.key = "visitor", visitorKey
		s.shows("view_only active")
		s.call("GET /boardroom/").is(200)
		s.call("POST /boardroom/").isProblem(403, "module_disabled")
		s.uses("orchestrations", 1, "billing_required")

		figures := decode[finance.Figures](s.admin("GET /v1/billing/figures?from=2027-03-01&to=2027-06-01", "").is(200))
		Equal(t, "trials, upgrades, overage and recovery", []string{figures.Trials.Rate, figures.Upgrades.Rate, figures.Overage.Rate, figures.Recovery.Rate},
			[]string{"0.5000", "1.0000", "0.0000", "1.0000"})
		Equal(t, "webhooks were timed", figures.Webhooks.Count > 0, true)

		// The trial can be turned off.
		Check(t, s.gateway.Reload(t.Context(), s.catalog(strings.Replace(s.setup.catalog, "  trial:", "  #", 1))))
		s.join("late", `{}`)
		Equal(t, "status", s.rights().Status, meter.Inactive)
	})
}
