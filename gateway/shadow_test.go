package gateway_test

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/shadow"
)

const allInShadow = "proxy: {shadow: true, legacy_rate_limit_headers: true}"

// showIdentity answers with what the gateway told the upstream: org;plan;shadow;
func showIdentity(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	for _, name := range []string{"X-Tollgate-Org", "X-Tollgate-Plan", "X-Tollgate-Shadow"} {
		fmt.Fprintf(w, "%s;", strings.Join(r.Header.Values(name), ","))
	}
	fmt.Fprint(w, r.Header.Values("Authorization"), r.Header.Values("X-Api-Key"))
}

func (s *site) use(catalog string) {
	s.t.Helper()
	Check(s.t, s.gateway.Reload(s.t.Context(), s.catalog(catalog)))
}

// reached checks what showIdentity saw, and that it saw no key.
func (a answer) reached(identity string) answer {
	a.t.Helper()
	Equal(a.t, "the upstream saw", a.is(200).body, identity+"[] []")
	return a
}

type shadowPage struct {
	Items []shadow.Tally
	Next  string `json:"next_cursor"`
}

func (s *site) shadowPage(query string) shadowPage {
	s.t.Helper()
	return decode[shadowPage](s.admin("GET /v1/shadow?"+query, "").is(200))
}

func (s *site) wouldRefuse(query string, want ...string) {
	s.t.Helper()
	var got []string
	for _, t := range s.shadowPage(query).Items {
		got = append(got, fmt.Sprintf("%s|%s|%s|%s|%d", t.Day, t.Org, t.Route, t.Code, t.Count))
	}
	Equal(s.t, "the shadow record", got, want)
}

func TestShadowForwardsAndRecordsWhatItWouldRefuse(t *testing.T) {
	s := newSite(t, "starter", showIdentity)
	s.use(plans + allInShadow)
	unmarked := func(a answer) {
		t.Helper()
		for _, name := range []string{"RateLimit", "RateLimit-Policy", "X-RateLimit-Limit", "Retry-After", "WWW-Authenticate", "X-Tollgate-Shadow"} {
			a.has(name, "")
		}
	}
	for range 3 {
		unmarked(s.call("GET /v1/x", "X-Tollgate-Shadow", "forged").reached("acme;starter;;"))
	}
	unmarked(s.call("GET /v1/x").reached("acme;starter;quota_exceeded;"))
	unmarked(s.do(s.request(s.proxy, "POST /v1/x", "data", "X-API-Key", s.key, "Expect", "100-continue")).reached("acme;starter;quota_exceeded;"))
	unmarked(s.call("GET /v1/export").reached("acme;starter;billing_required;"))
	unmarked(s.call("POST /v1/translate").reached("acme;starter;module_disabled;"))
	unmarked(s.do(s.request(s.proxy, "GET /v1/x", "", "X-Tollgate-Org", "acme")).reached(";;invalid_key;"))
	s.call("GET /status").reached(";;;")
	s.call("GET /v1/%2e%2e/x").isProblem(400, "bad_request")
	s.call("GET /v2/x").isProblem(404, "no_route")

	s.charged("calls", 3)
	s.wouldRefuse("",
		"2027-02-27||/v1/|invalid_key|1", "2027-02-27|acme|/v1/export|billing_required|1",
		"2027-02-27|acme|POST /v1/translate|module_disabled|1", "2027-02-27|acme|/v1/|quota_exceeded|2")
	Contains(t, s.admin("GET /metrics", "").body,
		`tollgate_shadow_refusals_total{code="quota_exceeded"} 2`, `tollgate_requests_refused_total{code="quota_exceeded"} 0`)
}

func TestShadowOnOneRouteLeavesTheOthersEnforced(t *testing.T) {
	s := newSite(t, "starter", showIdentity)
	s.use(strings.Replace(plans, "routes:", "routes:\n  - {match: /v1/trial, upstream: api, shadow: true}", 1))
	for range 5 {
		s.call("GET /v1/trial").reached("acme;starter;;")
	}
	s.call("GET /v1/trial").reached("acme;starter;rate_limited;")
	s.call("GET /v1/x").isProblem(429, "rate_limited").has("Retry-After", "6")
	s.wouldRefuse("org=acme", "2027-02-27|acme|/v1/trial|rate_limited|1")
}

func TestShadowWithholdsNothingWhenTheJournalFails(t *testing.T) {
	var site atomic.Pointer[site]
	s := newSite(t, "growth", func(w http.ResponseWriter, r *http.Request) {
		if err := site.Load().journal.Close(); err != nil {
			t.Error(err)
		}
		showIdentity(w, r)
	})
	site.Store(s)
	s.use(plans + allInShadow)
	s.call("GET /v1/x").reached("acme;growth;;")
	s.charged("calls", 0)
	s.wouldRefuse("", "2027-02-27|acme|/v1/|metering_unavailable|1")
}

func TestAShadowStreamEndsWellWhenItsTrailerCannotBeRecorded(t *testing.T) {
	next := make(chan struct{})
	s := newSite(t, "growth", eventStream(next))
	s.use(plans + allInShadow)
	body, rest := s.openStream()
	defer body.Close()
	Check(t, s.journal.Close())
	close(next)
	Equal(t, "the rest", string(Must(io.ReadAll(rest))(t)), "data: last\n")
	s.wouldRefuse("", "2027-02-27|acme|POST /v1/translate|metering_unavailable|1")
}

func TestTheShadowRecordIsFilteredAndPaged(t *testing.T) {
	s := newSite(t, "starter", ok)
	s.use(plans + allInShadow)
	for range 3 {
		s.call("GET /v1/export")
		s.clock.Advance(24 * time.Hour)
	}
	const rest = "|acme|/v1/export|billing_required|1"
	s.wouldRefuse("", "2027-03-01"+rest)
	s.wouldRefuse("from=2027-02-28&to=2027-03-01", "2027-02-28"+rest)
	s.wouldRefuse("from=2027-02-01&cursor="+url.QueryEscape(s.shadowPage("from=2027-02-01&limit=2").Next), "2027-03-01"+rest)

	s.admin("GET /v1/shadow?org=acne", "").isProblem(404, "unknown_org")
	s.admin("GET /v1/shadow?from=yesterday", "").isProblem(400, "invalid_request", "from: ")
	s.admin("GET /v1/shadow?to=2027-03-01T00:00:00Z", "").isProblem(400, "invalid_request", "to: ")
	s.admin("GET /v1/shadow?from=2027-03-02&to=2027-03-02", "").isProblem(400, "invalid_request", "exclusive")
}
