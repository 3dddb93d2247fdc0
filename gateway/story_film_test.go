package gateway_test

import (
	"fmt"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/client"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestFilmProductionSeatsAndSlots(t *testing.T) {
	tell(t, "film-production", stripetest.Config{}, func(t *testing.T, s *story) {
		s.join("acme", `{}`)
		s.buys(`"plan": "standard", "add_ons": {"production_slot": 2}`)
		Equal(t, "modules", s.rights().Modules, map[string]meter.ModuleState{"script_parsing": "on", "compliance_documents": "on", "vault": "locked"})
		s.holds("productions", "feature pilot sequel", `{}`, "ok")
		s.holds("productions", "short", `{}`, "limit_reached")

		// A production's bundle comes first, then the org's pool; no other production can use it.
		const onPilot = `{"parent": "productions/pilot"}`
		s.holds("tier1_seats", "ana bo", onPilot, "ok")
		Equal(t, "in the bundle", []bool{s.holding("tier1_seats/ana").InBundle, s.holding("tier1_seats/bo").InBundle}, []bool{true, false})
		s.holds("tier1_seats", "cy", `{"parent": "productions/feature"}`, "limit_reached")
		s.holds("tier1_seats", "cy", `{"parent": "productions/sequel"}`, "ok")

		Equal(t, "a bundle", s.holding("productions/pilot").Bundle,
			map[string]client.Pool{"tier1_seats": {Limit: 1, Used: 1}, "tier2_seats": {Limit: 2}, "tier3_seats": {Limit: 5}})

		// An add-on shows its proration first.
		s.comes("2027-03-25T21:00")
		preview := decode[shop.Preview](s.its("POST /billing/preview", `{"add_ons": {"tier3_ten_seats": 1}}`, "owner").is(200))
		Equal(t, "half a month", preview.Total.Amount, "12.00")
		Equal(t, "charged", s.changes(`{"add_ons": {"tier3_ten_seats": 1}}`).LatestInvoice.Total, preview.Total)
		for _, extra := range []int64{1, 0} {
			s.changes(fmt.Sprintf(`{"add_ons": {"tier1_seat": %d, "tier2_seat": %[1]d}}`, extra))
			Equal(t, "the pool", []int64{*s.quota("tier1_seats").Limit, *s.quota("tier2_seats").Limit, *s.quota("tier3_seats").Limit}, []int64{1 + extra, 5 + extra, 20})
		}

		// Losing a slot starts the countdown on the oldest bound production, and buying one ends it.
		s.changes(`{"add_ons": {"production_slot": 1}}`)
		shortfall := map[string]int64{}
		for _, b := range s.rights().Banners {
			shortfall[b.Code+" "+b.Meter] = b.Shortfall
		}
		Equal(t, "banners", shortfall, map[string]int64{"over_quota productions": 1, "over_quota tier1_seats": 1})
		Equal(t, "still writable", s.holding("productions/pilot").ReadOnly, false)
		s.comes("2027-04-01T21:00")
		Equal(t, "on day 7", s.holding("productions/pilot").State, "locked")
		Equal(t, "its seats count", s.holding("tier1_seats/ana").Counted, true)
		s.hears("holding.locked productions pilot")
		s.changes(`{"add_ons": {"production_slot": 2}}`)
		Equal(t, "with room", s.holding("productions/pilot").State, "active")
		s.shows("standard active")
		s.changes(`{"add_ons": {"production_slot": 1}}`)
		s.comes("2027-05-01T21:00")
		Equal(t, "on day 30", s.holding("productions/pilot").State, "archived")
		Equal(t, "its seats count", s.holding("tier1_seats/ana").Counted, false)
		Equal(t, "in its bundle", s.holding("tier1_seats/ana").InBundle, false)
		s.hears("holding.archived productions pilot")
		s.shows("standard active")

		// The owner can do and undo both.
		s.its("POST /holdings/productions/pilot/restore", "", "owner").isProblem(409, "no_room", `"shortfall":{"productions":1,"tier1_seats":1}`)
		s.its("POST /holdings/productions/feature/lock", "", "admin").is(403)
		for _, move := range []string{"lock", "unlock", "archive", "restore"} {
			s.its("POST /holdings/productions/feature/"+move, "", "owner").is(200)
			Equal(t, "read-only after "+move, s.holding("productions/feature").ReadOnly, move == "lock" || move == "archive")
		}

		// Going annual moves every add-on. Removing a slot archives what was chosen in the same step.
		annual := s.changes(`{"plan": "studio", "cycle": "year"}`)
		Equal(t, "a year of studio, a slot and ten seats", annual.Price.Amount, "3240.00")
		Equal(t, "vault", s.rights().Modules["vault"], meter.ModuleOn)
		effect := decode[shop.Preview](s.its("POST /billing/preview", `{"add_ons": {"production_slot": 0}}`, "owner").is(200)).Holdings["production_slot"]
		Contains(t, fmt.Sprint(effect.Affected), "productions/sequel")
		s.changes(`{"add_ons": {"production_slot": 0}, "archive": ["productions/sequel"]}`)
		Equal(t, "the chosen one", s.holding("productions/sequel").State, "archived")
		s.shows("studio active")
		Equal(t, "subscriptions", len(s.stripe.Subscriptions(s.customer())), 1)
	})
}

// It runs on a live key, in an account where the catalog has just been made afresh.
func TestFilmProductionLapses(t *testing.T) {
	tell(t, "film-production", stripetest.Config{Key: "sk_live_film", AfterRetries: "unpaid"}, func(t *testing.T, s *story) {
		// An org that never subscribed keeps what it has.
		s.join("guest", `{"plan": "standard"}`)
		s.its("PUT /billing/contact", `{"email": "guest@example.com"}`, "owner").is(200)
		s.hearStripe()
		s.shows("standard active")
		s.its("PUT /holdings/productions/first", `{}`, "member").is(200)

		s.join("acme", `{}`)
		s.its("POST /billing/checkout", `{"plan": "studio", "success_url": "https://example.com/"}`, "admin").isProblem(403, "role_forbidden")
		s.buys(`"plan": "studio"`)
		s.its("POST /billing/cancel", `{}`, "owner").is(200)
		s.its("POST /billing/resume", `{}`, "owner").is(200)
		s.shows("studio active")

		s.comes("2028-04-11T00:00")
		invoices := decode[struct{ Items []shop.Invoice }](s.its("GET /billing/invoices", "", "owner").is(200)).Items
		Equal(t, "invoices", len(invoices), 12)
		Contains(t, invoices[0].URL+" "+invoices[0].PDF, s.stripeURL, "pdf")

		s.stripe.SetCard(s.customer(), stripetest.FailingCard)
		s.comes("2028-05-10T10:00")
		s.shows("studio grace yellow:payment_failed May17")
		s.holds("tier2_seats", "a b c d e f", `{}`, "ok")
		s.comes("2028-05-30T00:00")
		s.shows("studio read_only red:payment_overdue")
		s.holds("tier2_seats", "g", `{}`, "billing_required")
		s.payOpenInvoices()

		// The over-quota banner outranks a grace period and a lapse.
		s.changes(`{"plan": "standard", "when": "now"}`)
		s.its("POST /billing/cancel", `{}`, "owner").is(200)
		s.comes("2028-06-10T09:00")
		s.shows("standard grace red:over_quota yellow:subscription_ending Jun17")
		s.comes("2028-06-17T09:00")
		s.shows("standard read_only red:over_quota red:subscription_ended")
		s.buys(`"plan": "studio"`)
		s.shows("studio active")
	})
}
