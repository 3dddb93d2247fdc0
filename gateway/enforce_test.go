package gateway_test

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestTheUpstreamLearnsTheOrgAndNeverTheKey(t *testing.T) {
	s := newSite(t, "growth", func(w http.ResponseWriter, r *http.Request) {
		for _, name := range []string{"Authorization", "X-Api-Key", "X-Tollgate-Org", "X-Tollgate-Plan", "X-Tollgate-Role", "X-Forwarded-For"} {
			fmt.Fprintf(w, "%s;", strings.Join(r.Header.Values(name), ","))
		}
	})
	forged := []string{"X-Tollgate-Org", "globex", "X-Tollgate-Role", "admin", "X-Forwarded-For", "192.0.2.1"}
	Equal(t, "as a Bearer token", s.call("GET /v1/x", forged...).body, ";;acme;growth;;127.0.0.1;")
	Equal(t, "beside the API's own token", s.call("GET /v1/x", "Authorization", "Bearer users", "X-API-Key", s.key).body, "Bearer users;;acme;growth;;127.0.0.1;")
	Equal(t, "on a public route", s.call("GET /status", forged...).body, ";;;;;127.0.0.1;")
	s.charged("calls", 2)
}

func TestEachRefusalHasItsStatusAndCostsNothing(t *testing.T) {
	s := newSite(t, "starter", func(_ http.ResponseWriter, r *http.Request) { t.Errorf("%s reached the upstream", r.URL) })
	for _, key := range []string{"", "Bearer nonsense", "Bearer tg_short", "Bearer " + s.key[:len(s.key)-1] + "0", "Basic " + s.key} {
		s.call("GET /v1/x", "Authorization", key).isProblem(401, "invalid_key").has("WWW-Authenticate", "Bearer")
	}
	s.call("GET /v1/export").isProblem(402, "billing_required", "The growth plan includes it")
	s.call("POST /v1/translate").isProblem(403, "module_disabled", `"reason":"not_in_plan"`, "The growth plan includes it")
	s.call("GET /v2/x").isProblem(404, "no_route")
	s.call("GET /_tollgate/x").isProblem(404, "no_route")
	for _, path := range []string{"/status/../v1/x", "/v1/%2e%2E/x", "/v1//translate", "/v1%2Ftranslate"} {
		s.call("POST "+path).isProblem(400, "bad_request")
	}
	s.admin("PUT /v1/orgs/acme/modules/public_api", `{"enabled": false}`).is(200)
	s.call("GET /v1/x").isProblem(403, "module_disabled", `"reason":"turned_off"`)
	s.charged("calls", 0)

	s.admin("PUT /v1/orgs/planless", "{}").is(200)
	s.key = decode[struct{ Key string }](s.admin("POST /v1/orgs/planless/keys", "")).Key
	s.call("GET /v1/x").isProblem(402, "billing_required", "no plan")
}

func TestRateLimitHeadersTellTheTruth(t *testing.T) {
	s := newSite(t, "starter", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("RateLimit", `"the-apis-own";r=1`) })
	const policy = `"rate";q=10;w=60, "calls";q=3;w=2419200`
	s.call("GET /v1/x").is(200).has("RateLimit-Policy", policy).has("RateLimit", `"rate";r=4;t=6, "calls";r=2;t=172800`).has("X-RateLimit-Limit", "")
	s.call("GET /v1/x").is(200)
	s.call("GET /v1/x").is(200)

	s.clock.Advance(1500 * time.Millisecond)
	Check(t, s.gateway.Reload(t.Context(), s.catalog(plans+"proxy: {legacy_rate_limit_headers: true}")))
	s.call("GET /v1/x").
		isProblem(429, "quota_exceeded", `"violated-policies":["calls"]`, "http-problem-types#quota-exceeded", "The growth plan allows more").
		has("RateLimit-Policy", policy).has("RateLimit", `"rate";r=2;t=17, "calls";r=0;t=172799`).has("Retry-After", "172799").
		has("X-RateLimit-Limit", "3").has("X-RateLimit-Remaining", "0").has("X-RateLimit-Reset", fmt.Sprint(Time("2027-03-01T00:00:00Z").Unix()))
}

func TestFailedCallsSpendTheRateAndNotTheQuota(t *testing.T) {
	s := newSite(t, "starter", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(500) })
	for range 5 {
		Contains(t, s.call("GET /v1/x").is(500).header.Get("RateLimit"), `"calls";r=3;`)
	}
	s.call("GET /v1/x").isProblem(429, "rate_limited", `"violated-policies":["rate"]`).
		has("Retry-After", "6").has("RateLimit", `"rate";r=0;t=6, "calls";r=3;t=172800`)
	s.clock.Advance(6 * time.Second)
	s.call("GET /v1/x").is(500)
	s.charged("calls", 0)
}

func TestOnlyTheStatusesThatCountAreCharged(t *testing.T) {
	s := newSite(t, "growth", func(w http.ResponseWriter, r *http.Request) {
		if status, err := strconv.Atoi(r.URL.RawQuery); err == nil {
			w.WriteHeader(status)
			return
		}
		<-r.Context().Done()
	})
	for _, status := range []int{200, 204, 304, 400, 404, 503} {
		s.call(fmt.Sprint("GET /v1/x?", status)).is(status)
	}
	s.charged("calls", 3)
	for _, status := range []int{200, 304, 404, 410} {
		s.call(fmt.Sprint("GET /v1/search?", status)).is(status)
	}
	s.call("GET /v1/gone").isProblem(502, "upstream_unavailable").has("RateLimit", `"calls";r=95;t=172800`)
	s.call("GET /v1/slow").isProblem(504, "upstream_timeout")
	s.charged("calls", 5)
}

func TestAnUploadThatWouldBeRefusedIsNeverAskedFor(t *testing.T) {
	s := newSite(t, "starter", func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) })
	upload := func(body io.Reader) answer {
		r := s.request(s.proxy, "POST /v1/x", "", "X-API-Key", s.key, "Expect", "100-continue")
		r.Body, r.GetBody, r.ContentLength = io.NopCloser(body), nil, 4
		return s.do(r)
	}
	for range 3 { // with a burst of 5, this fails if asking first costs a token
		upload(strings.NewReader("data")).is(200)
	}
	upload(iotest.ErrReader(io.ErrClosedPipe)).isProblem(429, "quota_exceeded")
	s.charged("calls", 3)
}

func TestASuccessThatCannotBeRecordedIsWithheld(t *testing.T) {
	var site atomic.Pointer[site]
	s := newSite(t, "growth", func(w http.ResponseWriter, _ *http.Request) {
		if err := site.Load().journal.Close(); err != nil {
			t.Error(err)
		}
		fmt.Fprint(w, "the goods")
	})
	site.Store(s)
	s.call("GET /v1/x").isProblem(503, "metering_unavailable").has("Retry-After", "1")
	s.charged("calls", 0)
}

func TestMetricsCountWithoutNamingOrgs(t *testing.T) {
	s := newSite(t, "starter", ok)
	for range 4 {
		s.call("GET /v1/x")
	}
	metrics := s.do(s.request(s.control, "GET /metrics", "")).is(200).body
	Contains(t, metrics, `tollgate_requests_forwarded_total{class="2xx"} 3`, `tollgate_requests_refused_total{code="quota_exceeded"} 1`,
		"tollgate_shipped_events_total 3", `tollgate_upstream_healthy_addresses{upstream="api"} 1`)
	Equal(t, "names an org", strings.Contains(metrics, "acme"), false)
}
