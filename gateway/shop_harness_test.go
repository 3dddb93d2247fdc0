package gateway_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
)

// The site's first month runs from 27 February and has 28 days.
const halfMonth = 14 * 24 * time.Hour

const shopPlans = `
version: 1
meters:
  calls: {}
  seats: {kind: gauge}
  projects: {kind: gauge}
plans:
  beta: {group: personal, operator_only: true}
  free: {group: personal}
  grace: {group: personal, operator_only: true, expires: {after: 30d, into: free}}
  pro:
    group: personal
    aliases: [standard]
    falls_to: free
    stripe_prices: [{key: pro_m, amount: "20", per: month}, {key: pro_y, amount: "200", per: year}]
    quotas:
      calls: {limit: 100, per: billing_month, over: bill, stripe_meter: extra_calls, unit_price: "0.10"}
      seats: {limit: 1}
      projects: {limit: 1}
  max:
    group: personal
    stripe_prices: [{key: max_m, amount: "60", per: month}, {key: max_y, amount: "600", per: year}]
    quotas:
      calls: {limit: 200, per: billing_month, over: bill, stripe_meter: extra_calls, unit_price: "0.025"}
      seats: {limit: 5}
      projects: {limit: 1}
  team: {group: teams, stripe_prices: [{key: team_m, amount: "100", per: month}]}
  custom: {group: personal, operator_only: true}
add_ons:
  seat:
    plans: [pro, max]
    adds: {seats: 1}
    max: 10
    stripe_prices:
      - {key: seat_pro_m, amount: "4", per: month, plans: [pro]}
      - {key: seat_max_m, amount: "6", per: month, plans: [max]}
      - {key: seat_y, amount: "40", per: year}
  slot: {plans: [max], adds: {projects: 1}, bundle: {seats: 2}, stripe_prices: [{key: slot_m, amount: "10", per: month}]}
grants:
  pack: {plans: [pro], credits: {calls: 50}, stripe_prices: [{key: pack, amount: "5"}]}
roles: {see_billing: [accountant], change_billing: [owner]}
`

// A shopper is the org acme, on a site whose prices are in Stripe.
type shopper struct{ *site }

var shopSetup = setup{catalog: shopPlans, stripe: &stripetest.Config{}}

func openShop(s *site) shopper {
	Must(shop.Sync(s.t.Context(), s.account, s.engine.Catalog(), true))(s.t)
	s.signUp("acme", "free")
	return shopper{s}
}

func newShopper(t *testing.T) shopper { return openShop(startSite(t, shopSetup)) }

func (s shopper) post(call, body string) answer {
	s.t.Helper()
	return s.admin("POST /v1/orgs/acme/billing/"+call, body)
}

func (s shopper) asOwner(call, body string) answer {
	s.t.Helper()
	return s.do(s.request(s.control, "POST /v1/orgs/acme/billing/"+call, body, "Authorization", "Bearer "+token, "X-Tollgate-Role", "owner"))
}

func (s shopper) checkout(wanted string) answer {
	s.t.Helper()
	return s.post("checkout", `{"success_url": "https://app.example/paid", `+wanted+`}`)
}

func (s shopper) buy(wanted string) shopper {
	s.t.Helper()
	Check(s.t, s.stripe.CompleteCheckout(decode[shop.Session](s.checkout(wanted).is(200)).ID))
	s.hearStripe()
	return s
}

func (s shopper) change(body string) shop.Summary {
	s.t.Helper()
	return decode[shop.Summary](s.post("change", body).is(200))
}

func (s shopper) summary() shop.Summary {
	s.t.Helper()
	return decode[shop.Summary](s.admin("GET /v1/orgs/acme/billing", "").is(200))
}

func (s shopper) acme() meter.Account { return Must(s.engine.Account(s.t.Context(), "acme"))(s.t) }

func (s shopper) useCalls(n int) {
	s.t.Helper()
	s.admin("POST /v1/consume", fmt.Sprintf(`{"org": "acme", "meter": "calls", "quantity": %d}`, n)).is(200).says(`"verdict":"ok"`)
}

func (a answer) says(parts ...string) {
	a.t.Helper()
	Contains(a.t, a.body, parts...)
}

// moveTo reports overage, as the rounds would have, and lets Stripe catch up.
func (s shopper) moveTo(at string) {
	s.t.Helper()
	s.admin("POST /v1/billing/report", "").is(200)
	s.clock.Set(at)
	s.hearStripe()
}

// pays checks the items of all subscriptions that have not ended.
func (s shopper) pays(want ...string) {
	s.t.Helper()
	var got []string
	for _, sub := range s.stripe.Subscriptions("") {
		for _, item := range sub.Items {
			if sub.EndedAt.IsZero() {
				got = append(got, strings.TrimPrefix(fmt.Sprintf("%d %s", item.Quantity, item.LookupKey), "0 "))
			}
		}
	}
	Equal(s.t, "items in Stripe", slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want)))
}

// paidOverage checks every line of usage that has been paid for.
func (s shopper) paidOverage(want ...string) {
	s.t.Helper()
	var got []string
	for _, invoice := range s.stripe.Invoices("") {
		for _, l := range invoice.Lines {
			if l.Meter != "" && l.Quantity > 0 && invoice.Status == "paid" {
				got = append(got, fmt.Sprintf("%d %s for %d", l.Quantity, l.LookupKey, l.Amount))
			}
		}
	}
	Equal(s.t, "paid overage", got, want)
	s.reconciles()
}

func (s shopper) invoiceTotals() (totals []int64) {
	for _, invoice := range s.stripe.Invoices("") {
		if invoice.Total != 0 && invoice.Status != "void" {
			totals = append(totals, invoice.Total)
		}
	}
	return totals
}

func (s shopper) writesToStripe() (n int) {
	for _, r := range s.stripe.Requests() {
		if r.Method != "GET" {
			n++
		}
	}
	return n
}

// lastChangeOf is the newest audit entry that changed a field, in words.
func (s shopper) lastChangeOf(field string) string {
	for _, entry := range decode[struct{ Items []meter.AuditEntry }](s.admin("GET /v1/audit?org=acme", "").is(200)).Items {
		for _, d := range entry.Diff {
			if d.Field == field {
				return fmt.Sprintf("%s, %s: %s -> %s", entry.Actor, entry.Reason, d.From, d.To)
			}
		}
	}
	return ""
}
