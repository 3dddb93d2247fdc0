package gateway_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestEveryControlCallNeedsTheToken(t *testing.T) {
	s := newSite(t, "starter", ok)
	spec := decode[struct {
		Paths map[string]map[string]struct{}
	}](s.do(s.request(s.control, "GET /openapi.json", "")).is(200))
	closed := 0
	for path, methods := range spec.Paths {
		for method := range methods {
			call := strings.ToUpper(method) + " " + strings.NewReplacer("{", "", "}", "").Replace(path)
			if slices.Contains([]string{"/healthz", "/readyz", "/metrics", "/openapi.json"}, path) {
				s.do(s.request(s.control, call, "")).is(200)
				continue
			}
			for _, credential := range []string{"", "Bearer ", "Bearer " + s.key, "Bearer " + token + "x", "Basic " + token} {
				s.do(s.request(s.control, call, "{}", "Authorization", credential)).isProblem(401, "invalid_token")
			}
			closed++
		}
	}
	if closed < 10 {
		t.Fatalf("the OpenAPI document lists only %d calls", closed)
	}
	s.call("GET /v1/x", "Authorization", "Bearer "+token).isProblem(401, "invalid_key")
}

func TestAKeyWorksUntilItExpiresOrIsRevoked(t *testing.T) {
	s := newSite(t, "growth", ok)
	type key struct{ ID, Key string }
	expiring := decode[key](s.admin("POST /v1/orgs/acme/keys", `{"name": "ci", "expires_at": "2027-02-27T10:00:00+09:00"}`).is(201))
	revoked := decode[key](s.admin("POST /v1/orgs/acme/keys", `{}`).is(201))
	use := func(k key) answer { return s.call("GET /v1/x", "Authorization", "bearer "+k.Key) }
	use(expiring).is(200)
	use(revoked).is(200)

	for range 2 {
		s.admin("DELETE /v1/orgs/acme/keys/"+revoked.ID+"?reason=leaked", "").is(204)
	}
	s.clock.Advance(time.Hour)
	use(expiring).isProblem(401, "invalid_key")
	use(revoked).isProblem(401, "invalid_key")
	s.call("GET /v1/x").is(200)

	listed := s.admin("GET /v1/orgs/acme/keys", "").is(200).body
	Contains(t, listed, `"expires_at":"2027-02-27T01:00:00Z"`, `"revoked_at":"2027-02-27T00:00:00Z"`)
	Equal(t, "shows a secret", strings.Contains(listed, "tg_") || strings.Contains(listed, "hash"), false)
	entry := decode[struct{ Items []meter.AuditEntry }](s.admin("GET /v1/audit?org=acme", "")).Items[0]
	entry.ID = ""
	Equal(t, "audit entry", entry, meter.AuditEntry{
		At: Time("2027-02-27T00:00:00Z"), Actor: "admin", Action: "key.revoke", Reason: "leaked",
		Diff: []meter.Difference{{Field: "keys." + revoked.ID, From: "active", To: "revoked"}},
	})
}

func TestEntitlementsHaveTheAgreedShape(t *testing.T) {
	s := newSite(t, "starter", ok)
	for range 3 {
		s.call("GET /v1/x").is(200)
	}
	s.admin("PUT /v1/orgs/acme", `{"stripe_customer": "cus_1"}`).is(200) // leaves the plan alone
	Equal(t, "entitlements", s.admin("GET /v1/orgs/acme/entitlements", "").is(200).body, strings.Join(strings.Split(`
{"plan":"starter","status":"active","access":"full","cancel_at":null,
"modules":{"public_api":"on","translation":"locked"},
"quotas":[{"meter":"calls","per":"month","limit":3,"used":3,"remaining":0,"overage":0,"resets_at":"2027-03-01T00:00:00Z","percent":100,"level":"red"},
{"meter":"seats","limit":3,"used":0,"remaining":3,"overage":0,"resets_at":null,"percent":0,"level":"green"}],
"banners":[{"code":"quota_reached","severity":"red","meter":"calls","message":"All included calls are used."}],
"unlocked_by":{"translation":"growth"}}`, "\n"), "")+"\n")
}

func TestABadCallNamesItsFieldAndChangesNothing(t *testing.T) {
	s := newSite(t, "starter", ok)
	before := s.admin("GET /v1/audit?org=acme", "").body + s.admin("GET /v1/orgs", "").body
	for _, bad := range []struct {
		call, body string
		status     int
		code, says string
	}{
		{"PUT /v1/orgs/new", `{"plan": "growht"}`, 400, "invalid_request", `plan: \"growht\" is not in the catalog; did you mean \"growth\"?`},
		{"PUT /v1/orgs/acme", `{"plan": "growth", "stripe_customer": "acme"}`, 400, "invalid_request", "stripe_customer: use"},
		{"PUT /v1/orgs/acme", `{"plan": "growth", "paln": 1}`, 400, "invalid_request", "body.paln: this call has no such field"},
		{"PUT /v1/orgs/acme", `{"plan": 5}`, 400, "invalid_request", "body.plan: expected string"},
		{"PUT /v1/orgs/acme", `{"plan": "growth"`, 400, "invalid_request", "send a JSON object"},
		{"PUT /v1/orgs/acme", `{"plan": "growth"} {}`, 400, "invalid_request", "send a JSON object"},
		{"PUT /v1/orgs/acme", `[]`, 400, "invalid_request", "body: expected object"},
		{"PUT /v1/orgs/acme", `{"reason": "` + strings.Repeat("x", 70_000) + `"}`, 413, "body_too_large", "65536 bytes"},
		{"PUT /v1/orgs/a%0D%0Ab", `{}`, 400, "invalid_request", "org: use"},
		{"POST /v1/orgs/nobody/keys", `{}`, 404, "unknown_org", "PUT /v1/orgs/{org}"},
		{"POST /v1/orgs/acme/keys", `{"expires_at": "tomorrow"}`, 400, "invalid_request", "body.expires_at"},
		{"POST /v1/orgs/acme/keys", `{"expires_at": "2020-01-01T00:00:00Z"}`, 400, "invalid_request", "expires_at: use a time in the future"},
		{"POST /v1/orgs/acme/keys", `{"expires_at": "0001-01-01T00:00:00Z"}`, 400, "invalid_request", "expires_at: use a time in the future"},
		{"DELETE /v1/orgs/acme/keys/key_none", "", 404, "unknown_key", "starts with key_"},
		{"PUT /v1/orgs/acme/modules/public_api", `{}`, 400, "invalid_request", "enabled"},
		{"PUT /v1/orgs/acme/modules/pubic_api", `{"enabled": false}`, 400, "invalid_request", `did you mean \"public_api\"?`},
		{"PUT /v1/orgs/acme/modules/translation", `{"enabled": true}`, 403, "module_disabled", "The growth plan includes it"},
		{"GET /v1/usage?from=yesterday", "", 400, "invalid_request", "from: "},
		{"GET /v1/usage?from=2027-02-02&to=2027-02-01", "", 400, "invalid_request", "to: must be later"},
		{"GET /v1/usage?tz=Mars/Olympus", "", 400, "invalid_request", "tz: "},
		{"GET /v1/usage?group_by=colour", "", 400, "invalid_request", "group_by: "},
		{"GET /v1/usage?orgs=acme", "", 400, "invalid_request", "query.orgs"},
		{"GET /v1/usage?meter=cals", "", 400, "invalid_request", `did you mean \"calls\"?`},
		{"GET /v1/usage?org=nobody", "", 404, "unknown_org", "org: "},
		{"POST /v1/billing/report", "", 409, "stripe_not_configured", "STRIPE_SECRET_KEY"},
		{"GET /v1/nothing", "", 404, "no_route", "/openapi.json"},
	} {
		s.admin(bad.call, bad.body).isProblem(bad.status, bad.code, bad.says)
	}
	Equal(t, "audit and orgs", s.admin("GET /v1/audit?org=acme", "").body+s.admin("GET /v1/orgs", "").body, before)
}

func TestUsageComesAsJSONOrCSVInAnyZone(t *testing.T) {
	s := newSite(t, "growth", ok)
	globex := s.signUp("globex", "growth")
	s.call("GET /v1/x")
	s.clock.Set("2027-02-28T15:00:00Z") // March in Tokyo
	s.call("GET /v1/x")
	s.call("GET /v1/search")
	s.call("GET /v1/x", "Authorization", "Bearer "+globex)

	Equal(t, "this month", s.admin("GET /v1/usage?org=acme", "").is(200).has("Content-Type", "application/json").body,
		`{"total":3,"rows":[{"start":"2027-02-01T00:00:00Z","group":"","value":3}],"complete":true}`+"\n")
	Equal(t, "this month in Tokyo", s.admin("GET /v1/usage?tz=Asia/Tokyo&group_by=org&format=csv", "").has("Content-Type", "text/csv; charset=utf-8").body,
		"start,group,value\n2027-02-28T15:00:00Z,acme,2\n2027-02-28T15:00:00Z,globex,1\n")
	Equal(t, "by day and route", s.admin("GET /v1/usage?org=acme&from=2027-02-27&to=2027-03-01T09:00:00+09:00&window=day&group_by=route&format=csv", "").body,
		"start,group,value\n2027-02-27T00:00:00Z,/v1/,1\n2027-02-27T00:00:00Z,/v1/search,0\n2027-02-28T00:00:00Z,/v1/,1\n2027-02-28T00:00:00Z,/v1/search,1\n")
}
