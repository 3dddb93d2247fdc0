package gateway_test

import (
	"net/http"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

const trustLoopback = "proxy: {trusted_proxies: [127.0.0.1/32]}"

// ask is the call that Traefik or Caddy makes about "METHOD /path".
func (s *site) ask(about string, headers ...string) answer {
	s.t.Helper()
	method, uri, _ := strings.Cut(about, " ")
	return s.call("GET /_tollgate/auth?the=clients", append([]string{"X-Forwarded-Method", method, "X-Forwarded-Uri", uri}, headers...)...)
}

func (a answer) approves(org, plan, shadow string) answer {
	a.t.Helper()
	a.is(200)
	for name, want := range map[string]string{"X-Tollgate-Org": org, "X-Tollgate-Plan": plan, "X-Tollgate-Shadow": shadow} {
		Equal(a.t, name, a.header.Values(name), []string{want})
	}
	return a
}

func newAuthSite(t *testing.T, plan, catalog string) *site {
	s := newSite(t, plan, func(_ http.ResponseWriter, r *http.Request) { t.Errorf("%s reached the upstream", r.URL) })
	s.use(catalog)
	return s
}

func TestForwardAuthIsAnUnknownRouteToAnUntrustedPeer(t *testing.T) {
	s := newAuthSite(t, "growth", plans)
	s.ask("GET /v1/x").isProblem(404, "no_route")
	s.use(plans + "proxy: {trusted_proxies: [10.0.0.0/8]}")
	s.ask("GET /v1/x", "X-Forwarded-For", "10.0.0.1").isProblem(404, "no_route")
	s.ask("GET /status", "Authorization", "").isProblem(401, "invalid_key")
	s.call("GET /_tollgate/auth/nginx").isProblem(404, "no_route")
	s.charged("calls", 0)
}

func TestForwardAuthChargesTheReservationAtAdmission(t *testing.T) {
	s := newAuthSite(t, "growth", plans+trustLoopback)
	s.ask("POST /v1/translate?to=/../fr").approves("acme", "growth", "").has("RateLimit", `"calls";r=99;t=172800, "chars";r=900;t=172800`)
	s.ask("GET /v1/translate", "Expect", "100-continue").approves("acme", "growth", "")
	s.ask("GET /status").approves("", "", "")
	s.charged("calls", 2)
	s.charged("chars", 100)

	Check(t, s.journal.Close())
	s.ask("GET /v1/x").isProblem(503, "metering_unavailable")
}

func TestForwardAuthRoutesByTheOriginalHost(t *testing.T) {
	s := newAuthSite(t, "growth", strings.Replace(plans, "routes:", "routes:\n  - {match: docs.example.com/, upstream: api, public: true}", 1)+trustLoopback)
	s.ask("GET /v1/x", "X-Forwarded-Host", "docs.example.com:443").approves("", "", "")
	s.ask("GET /v1/x", "X-Forwarded-Host", "api.example.com").approves("acme", "growth", "")
}

func TestForwardAuthRefusesAsTheProxyDoes(t *testing.T) {
	s := newAuthSite(t, "starter", plans+trustLoopback)
	s.ask("GET /v1/x", "Authorization", "").isProblem(401, "invalid_key").has("WWW-Authenticate", "Bearer")
	s.ask("GET /v1/export").isProblem(402, "billing_required")
	s.ask("POST /v1/translate").isProblem(403, "module_disabled")
	s.ask("GET /_tollgate/auth").isProblem(404, "no_route")
	for _, about := range []string{"GET /status/../v1/x", "GET v1/x", "GET ", " /v1/x"} {
		s.ask(about).isProblem(400, "bad_request")
	}
	s.call("GET /_tollgate/auth").isProblem(400, "bad_request", "X-Forwarded-Uri")
	for _, name := range []string{"X-Forwarded-Method", "X-Forwarded-Uri", "X-Forwarded-Host"} {
		r := s.request(s.proxy, "GET /_tollgate/auth", "", "X-Forwarded-Method", "GET", "X-Forwarded-Uri", "/status", "X-Forwarded-Host", "a")
		r.Header.Add(name, r.Header.Get(name))
		s.do(r).isProblem(400, "bad_request")
	}
	s.charged("calls", 0)
}

func TestForwardAuthOnAShadowRouteApprovesAndRecords(t *testing.T) {
	s := newAuthSite(t, "starter", plans+"proxy: {trusted_proxies: [127.0.0.1/32], shadow: true}")
	s.ask("GET /v1/x").approves("acme", "starter", "").has("RateLimit", "")
	s.ask("GET /v1/export").approves("acme", "starter", "billing_required")
	s.ask("GET /v1/x", "Authorization", "").approves("", "", "invalid_key")
	s.charged("calls", 1)
	s.wouldRefuse("", "2027-02-27||/v1/|invalid_key|1", "2027-02-27|acme|/v1/export|billing_required|1")

	Check(t, s.journal.Close())
	s.ask("GET /v1/x").approves("acme", "starter", "metering_unavailable")
	s.charged("calls", 1)
}
