package gateway_test

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

type controlToken struct{ ID, Token string }

func (s *site) makeToken(name, scope string) controlToken {
	return decode[controlToken](s.admin("POST /v1/tokens", fmt.Sprintf(`{"name": %q, "scope": %q}`, name, scope)).is(201))
}

func (s *site) with(t controlToken, call, body string, headers ...string) answer {
	s.t.Helper()
	return s.do(s.request(s.control, call, body, append([]string{"Authorization", "Bearer " + t.Token}, headers...)...))
}

// permissions gives what each call under /v1/ says that it needs.
func (s *site) permissions() map[string]string {
	spec := decode[struct {
		Paths map[string]map[string]struct {
			Permission string `json:"x-permission"`
		}
	}](s.admin("GET /openapi.json", "").is(200))
	needs := map[string]string{}
	for path, methods := range spec.Paths {
		for method, declared := range methods {
			if strings.HasPrefix(path, "/v1/") {
				needs[strings.ToUpper(method)+" "+path] = declared.Permission
			}
		}
	}
	return needs
}

func TestEveryCallKeepsToTheMatrixOfScopesAndRoles(t *testing.T) {
	s := newSite(t, "starter", ok)
	all := []string{"operator", "support", "finance", "read_only", "app"}
	matrix := map[string]struct{ scopes, roles []string }{
		"read":           {all, []string{"owner", "staff"}},
		"see_billing":    {all, []string{"owner"}},
		"change_org":     {[]string{"operator", "support", "app"}, []string{"owner", "staff"}},
		"change_billing": {[]string{"operator", "app"}, []string{"owner"}},
		"support":        {[]string{"operator", "support"}, nil},
		"finance":        {[]string{"operator", "finance"}, nil},
		"operate":        {[]string{"operator"}, nil},
	}
	parameter, permissions := regexp.MustCompile(`\{\w+\}`), s.permissions()
	for _, scope := range all {
		holder := s.makeToken(scope, scope)
		for pattern, permission := range permissions {
			allowed, known := matrix[permission]
			Equal(t, pattern+" needs a known permission", known, true)
			call := parameter.ReplaceAllString(pattern, "nobody")
			for _, role := range []string{"", "owner", "staff"} {
				var headers []string
				if role != "" {
					headers = []string{"X-Tollgate-Role", role}
				}
				// The body is broken so that a call that is let through changes nothing.
				switch a := s.with(holder, call, "{", headers...); {
				case !slices.Contains(allowed.scopes, scope):
					a.isProblem(403, "forbidden", allowed.scopes...)
				case role != "" && !slices.Contains(allowed.roles, role):
					a.isProblem(403, "role_forbidden")
				case role == "" || strings.Contains(pattern, "{org}"):
					Equal(t, fmt.Sprintf("%s is refused to %s %s", call, scope, role), a.status == 401 || a.status == 403, false)
				}
			}
		}
	}
}

func TestCallsNeedThePermissionsThatTheDocsGive(t *testing.T) {
	permissions := newSite(t, "starter", ok).permissions()
	for permission, calls := range map[string][]string{
		"read":           {"GET /v1/orgs", "GET /v1/orgs/{org}", "GET /v1/orgs/{org}/keys", "GET /v1/orgs/{org}/entitlements"},
		"see_billing":    {"GET /v1/usage", "GET /v1/events", "GET /v1/audit", "GET /v1/billing/reports", "GET /v1/orgs/{org}/overrides"},
		"change_org":     {"POST /v1/orgs/{org}/keys", "DELETE /v1/orgs/{org}/keys/{id}", "PUT /v1/orgs/{org}/modules/{module}"},
		"change_billing": {"PUT /v1/orgs/{org}", "PUT /v1/orgs/{org}/add_ons/{add_on}", "PUT /v1/orgs/{org}/overage/{meter}"},
		"support":        {"POST /v1/orgs/{org}/overrides", "DELETE /v1/orgs/{org}/overrides/{id}", "PUT /v1/orgs/{org}/pause", "DELETE /v1/orgs/{org}/pause"},
		"finance":        {"POST /v1/billing/report"},
		"operate":        {"GET /v1/tokens", "POST /v1/tokens", "DELETE /v1/tokens/{id}", "GET /v1/tokens/audit", "PUT /v1/orgs/{org}/subscription"},
	} {
		for _, call := range calls {
			Equal(t, call, permissions[call], permission)
		}
	}
	for call, permission := range permissions {
		if changes := !strings.HasPrefix(call, "GET ") && call != "POST /v1/check"; changes {
			Equal(t, call+" is open to a read-only token", permission == "read" || permission == "see_billing", false)
		}
	}
}

func TestAMembersCallStaysWithinOneOrg(t *testing.T) {
	s := newSite(t, "starter", ok)
	for _, holder := range []controlToken{s.makeToken("shop", "app"), {Token: token}} {
		for _, call := range []string{"GET /v1/orgs", "GET /v1/orgs?org=acme", "GET /v1/usage", "GET /v1/usage?org=", "GET /v1/usage?org=&org=acme"} {
			s.with(holder, call, "", "X-Tollgate-Role", "owner").isProblem(403, "role_forbidden", "confined")
		}
		s.with(holder, "GET /v1/usage?org=acme", "", "X-Tollgate-Role", "owner").is(200)
	}
}

func TestTheCatalogSaysWhichRolesSeeAndChangeBilling(t *testing.T) {
	s := newSite(t, "starter", ok)
	shop := s.makeToken("shop", "app")
	Check(t, s.gateway.Reload(t.Context(), s.catalog(plans+"roles: {see_billing: [accountant, boss], change_billing: [boss]}\n")))
	as := func(role, call, body string) answer { return s.with(shop, call, body, "X-Tollgate-Role", role) }

	as("owner", "GET /v1/usage?org=acme", "").isProblem(403, "role_forbidden", "accountant or boss")
	as("accountant", "GET /v1/usage?org=acme", "").is(200)
	as("accountant", "PUT /v1/orgs/acme", `{"plan": "growth"}`).isProblem(403, "role_forbidden", "boss")
	as("boss", "PUT /v1/orgs/acme", `{"plan": "growth"}`).is(200)
	Equal(t, "actor", decode[struct{ Items []meter.AuditEntry }](s.admin("GET /v1/audit?org=acme", "")).Items[0].Actor, "shop (boss)")
}

func TestAnEmptyOrDoubledRoleIsNotReadAsNone(t *testing.T) {
	s := newSite(t, "starter", ok)
	for _, roles := range [][]string{{""}, {" "}, {"staff, owner"}, {"owner", "staff"}, {strings.Repeat("x", 65)}} {
		r := s.request(s.control, "GET /v1/usage?org=acme", "", "Authorization", "Bearer "+token)
		r.Header["X-Tollgate-Role"] = roles
		s.do(r).isProblem(400, "invalid_request", "X-Tollgate-Role")
	}
}

func TestATokenWorksUntilItExpiresOrIsRevoked(t *testing.T) {
	s := newSite(t, "starter", ok)
	ana := s.makeToken("ana", "operator")
	expiring := decode[controlToken](s.admin("POST /v1/tokens", `{"name": "ci", "scope": "app", "expires_at": "2027-02-27T10:00:00+09:00"}`).is(201))
	revoked := decode[controlToken](s.with(ana, "POST /v1/tokens", `{"name": "bo", "scope": "support", "reason": "hired"}`).is(201))
	s.with(revoked, "GET /v1/orgs", "").is(200)
	s.call("GET /v1/x", "Authorization", "Bearer "+ana.Token).isProblem(401, "invalid_key")

	for range 2 {
		s.admin("DELETE /v1/tokens/"+revoked.ID+"?reason=left", "").is(204)
	}
	s.with(revoked, "GET /v1/orgs", "").isProblem(401, "invalid_token").has("WWW-Authenticate", "Bearer")
	s.clock.Advance(time.Hour - time.Millisecond)
	s.with(expiring, "GET /v1/orgs", "").is(200)
	s.clock.Advance(time.Millisecond)
	s.with(expiring, "GET /v1/orgs", "").isProblem(401, "invalid_token")

	listed := s.admin("GET /v1/tokens", "").is(200).body
	Contains(t, listed, `"expires_at":"2027-02-27T01:00:00Z"`, `"revoked_at":"2027-02-27T00:00:00Z"`)
	Equal(t, "shows a secret", strings.Contains(listed, "tgc_") || strings.Contains(listed, "hash"), false)
	var changes []string
	for _, e := range decode[struct{ Items []meter.AuditEntry }](s.admin("GET /v1/tokens/audit?limit=2", "").is(200)).Items {
		changes = append(changes, strings.Join([]string{e.Actor, e.Action, e.Diff[0].Field, e.Reason}, " "))
	}
	Equal(t, "audit", changes, []string{"admin token.revoke tokens." + revoked.ID + " left", "ana token.create tokens." + revoked.ID + " hired"})
}

func TestABadTokenIsNotMade(t *testing.T) {
	s := newSite(t, "starter", ok)
	for body, says := range map[string]string{
		`{"scope": "app"}`:                                                         "name",
		`{"name": "a"}`:                                                            "scope",
		`{"name": "a", "scope": "root"}`:                                           "read_only",
		`{"name": " ", "scope": "app"}`:                                            "name: use",
		`{"name": "a\u001b[2J", "scope": "app"}`:                                   "name: use",
		`{"name": "a (owner)", "scope": "app"}`:                                    "name: use",
		`{"name": "Admin", "scope": "app"}`:                                        "choose another",
		`{"name": "a", "scope": "app", "expires_at": "0001-01-01T00:00:00Z"}`:      "expires_at: use",
		`{"name": "a", "scope": "app", "expires_at": "9999-12-31T23:00:00-09:00"}`: "expires_at: use",
	} {
		s.admin("POST /v1/tokens", body).isProblem(400, "invalid_request", says)
	}
	s.admin("DELETE /v1/tokens/tok_none", "").isProblem(404, "unknown_token")
	Contains(t, s.admin("GET /v1/tokens", "").body, `"items":[]`)
}
