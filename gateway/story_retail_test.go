package gateway_test

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/client"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestRetailSuiteLimits(t *testing.T) {
	tell(t, "retail-suite", stripetest.Config{}, func(t *testing.T, s *story) {
		s.join("acme", `{}`)
		s.contacts("usage", "admin", "owner")
		s.buys(`"plan": "starter"`)

		// Stores, seats with invitations, and storage.
		s.holds("stores", "north", `{}`, "ok")
		s.holds("stores", "south", `{}`, "limit_reached")
		s.holds("seats", "ana bo", `{}`, "ok")
		s.holds("seats", "invited", `{"expires_at": "2027-03-11T00:00:00Z"}`, "ok")
		s.holds("seats", "cy", `{}`, "limit_reached")
		s.holds("seats", "invited-too", `{"expires_at": "2027-03-12T00:00:00Z"}`, "limit_reached")
		s.comes("2027-03-11T00:00")
		s.holds("seats", "cy", `{}`, "ok")
		s.uses("storage_mb", 5000, "ok")
		full := s.uses("storage_mb", 1, "limit_reached")
		Equal(t, "the app's answer", fmt.Sprint(full.Status, " ", full.Code), "413 storage_quota_exceeded")

		// A module of the plan can be turned off; one above it names its plan.
		s.its("PUT /modules/orders", `{"enabled": false}`, "admin").is(200)
		s.call("GET /app/orders/1").isProblem(403, "module_disabled", "turned_off")
		s.its("PUT /modules/orders", `{"enabled": true}`, "admin").is(200)
		s.call("GET /app/orders/1").is(200)
		s.call("GET /v1/products").isProblem(403, "module_disabled", "not_in_plan", "growth")
		Equal(t, "unlocked by", s.rights().UnlockedBy["analytics"], "scale")

		// Each warning goes once, to its own roles.
		for _, step := range []struct {
			sends          int
			level, banners string
			usage, admin   int
		}{{999, "green", "", 0, 0}, {1, "yellow", "", 1, 0}, {600, "orange", " yellow:quota_near", 1, 1}, {400, "red", " red:quota_reached", 1, 2}} {
			s.uses("email_sends", step.sends, "ok")
			Equal(t, "level", s.quota("email_sends").Level, step.level)
			s.shows("starter active" + step.banners)
			s.mailed("usage", step.usage)
			s.mailed("admin", step.admin)
		}

		s.mailed("owner", 2) // the first told of the plan
		Equal(t, "a monthly plan's reset", *s.quota("email_sends").ResetsAt, Time("2027-04-01T00:00:00Z"))

		// Held mail goes out in order on an upgrade, and held texts on the 1st.
		for _, key := range []string{"one", "two", "three"} {
			s.uses("email_sends", 50, "held", `"idempotency_key": "`+key+`"`)
		}
		s.changes(`{"plan": "growth", "cycle": "year"}`)
		s.hears("held.released email_sends three")
		Equal(t, "order", strings.ReplaceAll(strings.Join(s.app.lines("acme held"), " "), "acme held.released email_sends ", ""), "one two three")
		s.uses("sms_segments", 999, "ok")
		s.uses("sms_segments", int(client.SMSSegments(strings.Repeat("я", 71))), "held", `"idempotency_key": "text"`)

		// Only successful calls count, under both prefixes.
		s.uses("api_requests", 99_998, "ok")
		for _, enabled := range []string{"false", "true"} {
			s.its("PUT /modules/public_api", `{"enabled": `+enabled+`}`, "admin").is(200)
			Equal(t, "a switch loses nothing", s.quota("api_requests").Used, 99_998)
		}
		s.call("GET /v1/broken").is(500)
		s.call("GET /v1/products").is(200)
		s.call("GET /integrations/v1/hooks").is(200)
		s.call("GET /v1/products").isProblem(429, "quota_exceeded")
		s.comes("2027-04-01T00:00")
		s.call("GET /v1/products").is(200)
		s.hears("held.released sms_segments text")
		Equal(t, "segments", s.quota("sms_segments").Used, 2)

		// Translations can be kept back.
		s.changes(`{"plan": "scale"}`)
		s.uses("translation_chars", 500_000, "ok")
		s.uses("translation_chars", 40, "held", `"idempotency_key": "page"`)
		s.uses("sms_segments", 9_999, "held", `"idempotency_key": "blast"`)
		s.its("PUT /held_release/translation_chars", `{"enabled": false}`, "admin").is(200)

		// An annual plan bills its overage each month.
		Equal(t, "billable", s.uses("api_requests", 1_004_999, "ok").Billable, 5000)
		s.comes("2027-04-11T00:10")
		s.comes("2027-05-01T00:00")
		s.reconciles(`matched used 1105000 credited 0 billable 5000 for {"amount":"10.00","currency":"usd"}`)
		s.hears("held.released sms_segments blast")
		Equal(t, "translations kept back", s.quota("translation_chars").Held, 1)
		s.its("PUT /held_release/translation_chars", `{"enabled": true}`, "admin").is(200)
		s.hears("held.released translation_chars page")

		// A custom plan is the operator's to give, with the org's own limits.
		s.join("chain", `{}`)
		s.its("PUT ", `{"plan": "custom"}`, "owner").isProblem(403, "plan_not_allowed")
		s.its("PUT ", `{"plan": "custom"}`).is(200)
		for _, gauge := range []string{"stores", "seats"} {
			s.its("POST /overrides", `{"meter": "`+gauge+`", "limit": 40, "reason": "contract"}`).is(201)
			Equal(t, gauge, *s.quota(gauge).Limit, 40)
		}
		s.its("POST /overrides", `{"module": "analytics", "reason": "contract"}`).is(201)
		Equal(t, "modules", []meter.ModuleState{s.rights().Modules["translation"], s.rights().Modules["analytics"]}, []meter.ModuleState{"locked", "on"})
	})
}

func TestRetailSuiteLifecycle(t *testing.T) {
	tell(t, "retail-suite", stripetest.Config{}, func(t *testing.T, s *story) {
		s.join("acme", `{}`)
		s.shows("scale trial info:trial Mar24")
		s.call("GET /v1/products").is(200)
		Equal(t, "a trial's customer in Stripe", s.customer(), "")
		s.comes("2027-03-21T09:00")
		s.hears("trial.ending")
		s.comes("2027-03-24T09:00")
		s.shows("scale read_only red:trial_ended")
		s.call("GET /v1/products").isProblem(402, "billing_required")
		s.call("GET /app/orders/1").is(200)
		s.call("POST /app/orders/").isProblem(402, "billing_required")
		s.hears("org.lapsed trial_ended")

		// Owners and admins see billing.
		for role, status := range map[string]int{"admin": 200, "staff": 403, "read-only": 403} {
			s.its("POST /billing/checkout", `{"plan": "growth", "success_url": "https://example.com/"}`, role).is(status)
		}
		s.buys(`"plan": "growth"`)
		s.shows("growth active")
		summary := decode[shop.Summary](s.its("GET /billing", "", "admin").is(200))
		Equal(t, "summary", fmt.Sprint(summary.Plan, summary.RenewsAt.Format(" Jan2 "), summary.LatestInvoice.Total.Amount), "growth Apr24 100.00")
		for role, status := range map[string]int{"owner": 200, "admin": 200, "staff": 403, "read-only": 403} {
			s.its("GET /billing", "", role).is(status)
			s.with(controlToken{Token: token}, "GET /v1/usage?org=acme", "", "X-Tollgate-Role", role).is(status)
			s.its("POST /billing/portal", `{"return_url": "https://example.com/"}`, role).is(status)
			s.its("POST /billing/refresh", "", role).is(status)
		}
		Equal(t, "a year", decode[shop.Preview](s.its("POST /billing/preview", `{"cycle": "year"}`).is(200)).Terms.Price.Amount, "960.00")

		// A failed payment.
		s.its("PUT /billing/contact", `{"email": "accounts@example.com"}`, "owner").is(200)
		s.stripe.SetCard(s.customer(), stripetest.FailingCard)
		s.comes("2027-04-24T10:00")
		s.shows("growth grace yellow:payment_failed May4")
		s.mailed("accounts", 1)
		s.comes("2027-05-04T10:00")
		s.shows("growth read_only red:payment_overdue")
		s.payOpenInvoices()
		s.shows("growth active")
		s.call("GET /v1/products").is(200)

		// A pause costs nothing.
		s.its("PUT /pause", `{"until": "2027-09-01T00:00:00Z"}`).is(400)
		s.with(s.makeToken("desk", "support"), "PUT /v1/orgs/acme/pause", `{"until": "2027-06-10T00:00:00Z", "reason": "closed for the season"}`).is(200)
		s.comes("2027-05-25T00:00")
		s.shows("growth paused red:paused Jun10")
		var paid int64
		for _, invoice := range s.stripe.Invoices(s.customer()) {
			paid += invoice.Paid
		}
		Equal(t, "paid for March and April", paid, 200_00)
		s.comes("2027-06-10T00:00")

		// Cancelling, and the 90 days after.
		s.its("POST /billing/cancel", `{}`, "owner").is(200)
		s.shows("growth active yellow:subscription_ending Jun24")
		s.comes("2027-06-24T09:00")
		s.shows("growth read_only red:subscription_ended Sep22")
		s.comes("2027-09-08T09:00")
		s.hears("deletion.ahead")
		Equal(t, "too early", s.app.lines("acme deletion.due"), []string{})
		s.comes("2027-09-22T09:00")
		s.hears("deletion.due")
		Equal(t, "status", s.rights().Status, meter.DeletionDue)

		// It comes back as the customer that it was.
		customer := s.customer()
		s.buys(`"plan": "starter"`)
		s.shows("starter active")
		Equal(t, "customer", s.customer(), customer)
	})
}
