package gateway_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

const (
	day    = 24 * time.Hour
	offers = `
version: 1
currency: eur
codes: {quota_exceeded: LIMIT_REACHED}
upstreams: {api: {urls: ["$API"]}}
modules: [public_api, home, billing, sso, support]
meters: {calls: {}, exports: {}}
routes:
  - {match: /v1/, upstream: api, module: public_api, charge: {calls: 1}}
  - {match: /export, upstream: api, charge: {exports: 1}}
  - {match: /home, upstream: api, module: home}
  - {match: /billing, upstream: api, module: billing}
  - {match: /sso, upstream: api, module: sso}
  - {match: /support, upstream: api, module: support}
plans:
  free:
    group: personal
    modules: [public_api, home, billing]
    quotas: {calls: {limit: 2, per: month}}
  beta: {group: personal, operator_only: true, modules: [sso], quotas: {calls: {limit: unlimited}}}
  farewell: {group: personal, operator_only: true, expires: {after: 30d, into: free}, modules: [sso]}
  team: {group: teams, modules: [sso], quotas: {calls: {limit: unlimited}}}
  growth:
    group: personal
    aliases: [standard]
    values: {history_days: 90, saved: unlimited}
    modules: [public_api, home, billing, sso]
    quotas:
      calls: [{limit: 50, per: day}, {limit: 5, per: month, over: bill, stripe_meter: extra, unit_price: "0.30", opt_in: true}]
      exports: {limit: 1, per: week}
add_ons:
  more_calls: {plans: [growth], adds: {calls: 10}, max: 3}
  premium: {plans: [growth], modules: [support]}
lifecycle:
  trial: {plan: growth, length: 14d, without: [sso]}
  payment_grace: 10d
  cancel_grace: 7d
  retention: 90d
  read_only: {modules: [home], writable: [billing]}
`
)

// newShop is a site whose catalog sells all that one can, with acme on growth.
func newShop(t *testing.T) *site {
	s := newSite(t, "growth", ok)
	Check(t, s.gateway.Reload(t.Context(), s.catalog(offers)))
	return s
}

func (s *site) servedUntilRefused() (served int) {
	for served < 100 && s.call("GET /v1/x").status == 200 {
		served++
	}
	return served
}

func (s *site) status() meter.OrgStatus {
	return decode[meter.OrgStatus](s.admin("GET /v1/orgs/acme/entitlements", "").is(200))
}

// stands checks the plan, the state, the access and the banners' codes.
func (s *site) stands(want string) {
	s.t.Helper()
	status := s.status()
	got := []string{status.Plan, string(status.Status), status.Access}
	for _, b := range status.Banners {
		got = append(got, b.Code+":"+b.Severity)
	}
	Equal(s.t, "standing", strings.Join(got, " "), want)
}

func (s *site) in(d time.Duration) string { return s.clock.Now().Add(d).Format(time.RFC3339) }

func TestAddOnsRaiseTheSoldQuotaAndUnlockModules(t *testing.T) {
	s := newShop(t)
	Equal(t, "served", s.servedUntilRefused(), 5)
	s.call("GET /v1/x").isProblem(429, "LIMIT_REACHED", "The more_calls add-on allows more.")
	s.call("GET /support").isProblem(403, "module_disabled", "The premium add-on includes it.")

	s.admin("PUT /v1/orgs/acme/add_ons/more_calls", `{"quantity": 2}`).is(200)
	s.admin("PUT /v1/orgs/acme/add_ons/premium", `{"quantity": 1}`).is(200)
	Equal(t, "served", s.servedUntilRefused(), 20)
	s.call("GET /support").is(200)
	Equal(t, "the daily limit", *s.status().Quotas[0].Limit, 50)
	s.admin("PUT /v1/orgs/acme/add_ons/more_calls", `{"quantity": 4}`).isProblem(400, "invalid_request", "quantity: use 0 to 3")

	s.admin("PUT /v1/orgs/acme", `{"plan": "free"}`).is(200)
	s.call("GET /support").is(403)
	Equal(t, "add-ons with effect", s.status().AddOns, nil)
	s.admin("PUT /v1/orgs/acme/add_ons/more_calls", `{"quantity": 1}`).isProblem(402, "billing_required", "with the growth plan")
	s.admin("PUT /v1/orgs/acme/add_ons/more_calls", `{"quantity": 0}`).is(200)
}

func TestOverageWaitsForTheSwitchAndStopsAtTheSpendingCap(t *testing.T) {
	s := newShop(t)
	Equal(t, "served", s.servedUntilRefused(), 5)
	Contains(t, s.admin("PUT /v1/orgs/acme/overage/calls", `{"enabled": true, "spending_cap": {"amount": "1.19", "currency": "EUR"}}`).is(200).body,
		`"overage":{"calls":{"enabled":true,"spending_cap":{"amount":"1.19","currency":"eur"}}}`)
	Equal(t, "served for 1.19 at 0.30 each", s.servedUntilRefused(), 3)
	s.admin("PUT /v1/orgs/acme/overage/calls", `{"enabled": true}`).is(200)
	Equal(t, "served up to the daily limit", s.servedUntilRefused(), 42)
	s.clock.Advance(day)
	s.admin("PUT /v1/orgs/acme/overage/calls", `{}`).is(200)
	Equal(t, "served", s.servedUntilRefused(), 0)
	Equal(t, "overage", s.status().Quotas[1].Overage, 45)
}

func TestOverridesStackOnThePlanAndLapseByTheClock(t *testing.T) {
	s := newShop(t)
	s.clock.Set("2027-03-01T00:00:00Z")
	add := func(body string) string {
		return decode[struct{ ID string }](s.admin("POST /v1/orgs/acme/overrides", `{"reason": "agreed", `+body+`}`).is(201)).ID
	}
	add(`"meter": "calls", "limit": 6`)
	custom := add(`"meter": "calls", "limit": 8`)
	s.admin("PUT /v1/orgs/acme/add_ons/more_calls", `{"quantity": 1}`).is(200)
	Equal(t, "served on the custom limit and the add-on", s.servedUntilRefused(), 18)

	add(`"meter": "calls", "unlimited": true, "expires_at": "` + s.in(72*time.Hour) + `"`)
	add(`"module": "support", "expires_at": "` + s.in(72*time.Hour) + `"`)
	s.clock.Advance(72*time.Hour - time.Second)
	Equal(t, "served up to the daily limit", s.servedUntilRefused(), 50)
	s.call("GET /support").is(200)
	s.clock.Advance(time.Second)
	Equal(t, "served", s.servedUntilRefused(), 0)
	s.call("GET /support").is(403)
	Equal(t, "overrides in force", s.admin("GET /v1/orgs/acme/overrides", "").body,
		`{"items":[{"id":"`+custom+`","meter":"calls","limit":8,"reason":"agreed","created_at":"2027-03-01T00:00:00Z"}],"next_cursor":""}`+"\n")

	s.admin("PUT /v1/orgs/acme", `{"plan": "free"}`).is(200)
	s.call("GET /export").is(402)
	included := add(`"meter": "exports", "limit": 1`)
	s.call("GET /export").is(200)
	s.call("GET /export").is(429)
	s.admin("DELETE /v1/orgs/acme/overrides/"+included, "").is(204)
	s.call("GET /export").is(402)
	Equal(t, "audit", decode[struct{ Items []meter.AuditEntry }](s.admin("GET /v1/audit?org=acme", "")).Items[0].Diff,
		[]meter.Difference{{Field: "overrides." + included, From: "1 exports"}})
}

func TestPlansKeepToTheirGroupsAndTheirGivers(t *testing.T) {
	s := newShop(t)
	put := func(body string, headers ...string) answer {
		return s.do(s.request(s.control, "PUT /v1/orgs/acme", body, append(headers, "Authorization", "Bearer "+token)...))
	}
	put(`{"plan": "free"}`).is(200)
	s.call("GET /sso").isProblem(403, "module_disabled", "The growth plan includes it") // not beta, farewell or team
	put(`{"plan": "beta"}`, "X-Tollgate-Role", "owner").isProblem(403, "plan_not_allowed", "Only an operator")
	put(`{"plan": "team"}`).isProblem(403, "plan_not_allowed", "leave_group")
	put(`{"plan": "team", "leave_group": true}`, "X-Tollgate-Role", "owner").is(403)
	put(`{"plan": "team", "leave_group": true}`).is(200)

	Contains(t, put(`{"plan": "standard", "leave_group": true, "labels": ["early-access"]}`).is(200).body, `"plan":"growth"`)
	Contains(t, s.admin("GET /v1/orgs/acme/entitlements", "").body, `"values":{"history_days":90,"saved":"unlimited"}`)
	s.signUp("globex", "free")
	Equal(t, "orgs with the label", len(decode[struct{ Items []struct{} }](s.admin("GET /v1/orgs?label=early-access", "")).Items), 1)

	// An org stored under a name that has become an alias keeps its plan.
	renamed := strings.NewReplacer("growth:", "pro:", "[standard]", "[growth]", "[growth]", "[pro]", "plan: growth", "plan: pro").Replace(offers)
	Check(t, s.gateway.Reload(t.Context(), s.catalog(renamed)))
	s.stands("pro active full")
}

func TestAPlanExpiresIntoAnotherOnADateThatCanBeMoved(t *testing.T) {
	s := newShop(t)
	for range 2 { // giving it again does not put the date off
		Contains(t, s.admin("PUT /v1/orgs/acme", `{"plan": "farewell"}`).body, `"next_plan":"free","next_plan_at":"2027-03-29T00:00:00Z"`)
		s.clock.Advance(day)
	}
	s.admin("PUT /v1/orgs/acme/subscription", fmt.Sprintf(`{"next_plan": "free", "next_plan_at": %q}`, s.in(40*day))).is(200)
	s.clock.Advance(39 * day)
	s.stands("farewell active full plan_changing:info")
	s.call("GET /sso").is(200)
	s.clock.Advance(day)
	s.stands("free active full")
	s.call("GET /sso").is(403)

	s.admin("POST /v1/orgs/acme/keys", "{}").is(201)
	entry := decode[struct{ Items []meter.AuditEntry }](s.admin("GET /v1/audit?org=acme", "")).Items[1]
	Equal(t, "actor", entry.Actor+" "+entry.Action, "clock plan.expire")
	Equal(t, "diff", entry.Diff[2], meter.Difference{Field: "plan", From: "farewell", To: "free"})
}

func TestBadExtrasNameTheirFieldAndChangeNothing(t *testing.T) {
	s := newShop(t)
	before := s.admin("GET /v1/audit?org=acme", "").body
	for _, bad := range [][3]string{
		{"POST overrides", `{"meter": "calls", "limit": 5}`, "reason"},
		{"POST overrides", `{"meter": "calls", "reason": "x"}`, "limit: give"},
		{"POST overrides", `{"meter": "calls", "limit": -1, "reason": "x"}`, "body.limit"},
		{"POST overrides", `{"meter": "calls", "limit": 1.5, "reason": "x"}`, "body.limit"},
		{"POST overrides", `{"meter": "calls", "limit": 1e30, "reason": "x"}`, "limit"},
		{"POST overrides", `{"meter": "calls", "limit": 1000000000000001, "reason": "x"}`, "limit: use 0 to"},
		{"POST overrides", `{"meter": "cals", "limit": 1, "reason": "x"}`, `did you mean \"calls\"?`},
		{"POST overrides", `{"meter": "calls", "per": "hour", "limit": 1, "reason": "x"}`, "per: calls is counted only"},
		{"POST overrides", `{"meter": "calls", "module": "sso", "limit": 1, "reason": "x"}`, "not both"},
		{"POST overrides", `{"module": "sso", "reason": "x", "expires_at": "0001-01-01T00:00:00Z"}`, "expires_at: "},
		{"PUT add_ons/more_cals", `{"quantity": 1}`, `did you mean \"more_calls\"?`},
		{"PUT add_ons/more_calls", `{"quantity": -1}`, "body.quantity"},
		{"PUT overage/exports", `{"enabled": true}`, "bills no overage"},
		{"PUT overage/calls", `{"spending_cap": {"amount": "1e9", "currency": "eur"}}`, "spending_cap.amount"},
		{"PUT overage/calls", `{"spending_cap": {"amount": "5", "currency": "usd"}}`, "use the catalog's, eur"},
		{"PUT subscription", `{"months": 12}`, "months: "},
		{"PUT subscription", `{"next_plan": "free"}`, "next_plan_at: "},
		{"PUT subscription", `{"cancel_at": "1970-01-01T00:00:00Z"}`, "cancel_at: "},
		{"PUT pause", `{"until": "0001-01-01T00:00:00Z"}`, "until: "},
	} {
		s.admin(strings.Replace(bad[0], " ", " /v1/orgs/acme/", 1), bad[1]).isProblem(400, "invalid_request", bad[2])
	}
	s.admin("PUT /v1/orgs/acme", `{"plan": "free", "labels": ["a b"]}`).isProblem(400, "invalid_request", "labels: ")
	s.admin("DELETE /v1/orgs/acme/overrides/ovr_none", "").isProblem(404, "unknown_override")
	Equal(t, "audit", s.admin("GET /v1/audit?org=acme", "").body, before)
}

func TestAMemberWhoMayNotSeeBillingIsShownNoneOfIt(t *testing.T) {
	s := newShop(t)
	s.admin("PUT /v1/orgs/acme", `{"stripe_customer": "cus_1"}`).is(200)
	s.admin("PUT /v1/orgs/acme/subscription", `{"months": 12, "anchor": "2027-01-05T00:00:00Z"}`).is(200)
	s.admin("PUT /v1/orgs/acme/overage/calls", `{"enabled": true}`).is(200)
	as := func(role string) string {
		return s.do(s.request(s.control, "GET /v1/orgs/acme", "", "Authorization", "Bearer "+token, "X-Tollgate-Role", role)).is(200).body
	}
	Contains(t, as("owner"), "cus_1", "anchor", "overage")
	Equal(t, "as staff", as("staff"), `{"org":"acme","plan":"growth","stripe_customer":"","created_at":"2027-02-27T00:00:00Z"}`+"\n")
}
