package gateway_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

const spelledPlans = `
version: 1
upstreams:
  api: {urls: ["$API"]}
modules: [core, translation]
meters: {calls: {}, exports: {}}
routes:
  - {match: /, upstream: api, public: true}
  - {match: /v1/, upstream: api, module: core, charge: {calls: 1}}
  - {match: POST /v1/translate, upstream: api, module: translation, charge: {calls: 10}}
  - {match: GET /v1/report, upstream: api, charge: {calls: 5}}
  - {match: DELETE /v1/report, upstream: api, charge: {calls: 7}, statuses: [204]}
  - {match: /v1/export, upstream: api, charge: {exports: 1}}
  - {match: /v1/getUser, upstream: api, charge: {calls: 3}}
  - {match: "/v1/users/{$}", upstream: api, charge: {calls: 4}}
  - {match: /v1/Docs/, upstream: api, public: true}
  - {match: GET /v1/status, upstream: api, public: true}
plans:
  basic: {modules: [core], quotas: {calls: {limit: unlimited}, exports: {limit: unlimited}}}
  full: {modules: [core, translation], quotas: {calls: {limit: unlimited}, exports: {limit: unlimited}}}
proxy: {trusted_proxies: [127.0.0.1/32]}
`

// A spelling is "METHOD /path", with a header's name and value after it if it has one.
type spelling []string

var spellingsOfTranslate = []spelling{
	{"post /v1/translate"}, {"pOsT /v1/translate"},
	{"PUT /v1/translate", "X-HTTP-Method-Override", "POST"}, {"GET /v1/translate", "X-HTTP-Method", "post"},
	{"PUT /v1/translate", "X-Method-Override", "PUT, POST"}, {"PUT /v1/translate", "X_HTTP_Method_Override", "POST"},
	{"PUT /v1/translate", "X.Method_Override", "POST"},
	{"GET /v1/translate?_method=POST"}, {"GET /v1/translate?a=1;%5FMETHOD=p%6Fst"}, {"GET /v1/translate?_method=GET&.method[]=+POST"},
	{"POST /v1/Translate"}, {"POST /v1/translate/"}, {"POST /V1/TRANSLATE//"}, {"POST /v1/%54ranslate"}, {"POST /v1/tran%C5%BFlate"},
	{"POST /v1/translate."}, {"POST /v1/translate%20"}, {"POST /v1/translate.json"}, {"POST /v1//Translate;a=b"}, {"POST /v1/translate%2F"},
	{"put /v1/Translate/?_method=post"},
}

func newSpelledSite(t *testing.T, plan string) *site {
	s := startSite(t, setup{catalog: spelledPlans, api: func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Saw", r.Method+" "+r.RequestURI)
		w.Header().Set("Saw-Override", r.Header.Get("X-HTTP-Method-Override"))
		w.Header().Set("Saw-Shadow", r.Header.Get("X-Tollgate-Shadow"))
	}})
	s.key = s.signUp("acme", plan)
	return s
}

// explain reports false for a request that cannot be asked about.
func (s *site) explain(request spelling) (client.Explanation, bool) {
	method, path, _ := strings.Cut(request[0], " ")
	if len(request) > 1 || method != strings.ToUpper(method) {
		return client.Explanation{}, false
	}
	return Must(s.explainer().Explain(s.t.Context(), "acme", client.Question{Method: method, Path: path}))(s.t), true
}

// costs checks a request's price in calls: proxied, by forward-auth and as explained.
func (s *site) costs(want int64, request ...string) {
	s.t.Helper()
	before := s.inLedger("calls")
	s.call(request[0], request[1:]...).is(200).has("Saw", request[0])
	Equal(s.t, request[0]+", proxied", s.inLedger("calls")-before, want)
	s.ask(request[0], request[1:]...).is(200)
	Equal(s.t, request[0]+", and by forward-auth", s.inLedger("calls")-before, 2*want)
	if e, ok := s.explain(request); ok {
		for _, cost := range e.Costs {
			want -= cost.Quantity
		}
		Equal(s.t, request[0]+", less what is explained", want, 0)
	}
}

// refuses checks a refusal on each way in, and before an upload too.
func (s *site) refuses(status int, code string, request ...string) {
	s.t.Helper()
	s.call(request[0], request[1:]...).isProblem(status, code)
	s.ask(request[0], request[1:]...).isProblem(status, code)
	fields := []string{"Expect: 100-continue", "Content-Length: 5"}
	if len(request) > 1 {
		fields = append(fields, request[1]+": "+request[2])
	}
	s.sendHead(request[0], fields...).answer().isProblem(status, code)
	if e, ok := s.explain(request); ok {
		Equal(s.t, request[0]+", explained", e.Outcome, "refused")
		Equal(s.t, request[0]+", explained", e.Refusal.Code, code)
	}
}

func TestNoSpellingIsCheaper(t *testing.T) {
	s := newSpelledSite(t, "full")
	for _, request := range spellingsOfTranslate {
		s.costs(10, request...)
	}
	s.costs(5, "HEAD /v1/Report/")
	s.costs(5, "POST /v1/report", "X-HTTP-Method", "HEAD")
	s.costs(7, "GET /v1/report?_method=DELETE") // though that route would not count a 200
	s.costs(3, "GET /v1/getuser")
	s.costs(4, "GET /v1/users")
	s.costs(1, "GET /v1/Status")
}

func TestNoSpellingPassesAModuleOrAKey(t *testing.T) {
	s := newSpelledSite(t, "basic")
	for _, request := range spellingsOfTranslate {
		s.refuses(403, "module_disabled", request...)
	}
	s.charged("calls", 0)
	for _, call := range []string{"GET /V1/x", "GET /v1", "GET /v1/status?_method=PUT"} {
		s.call(call, "Authorization", "").isProblem(401, "invalid_key")
	}
}

func TestHonestSpellingsKeepTheirPrice(t *testing.T) {
	s := newSpelledSite(t, "basic")
	for call, want := range map[string]int64{
		"patch /v1/things/AbC/": 1, "GET /v1/translate?payment_method=POST&_method=": 1, "GET /v1/translated": 1, "GET /v1/getUser": 3,
		"GET /v1/users/": 4, "GET /v1/users/7": 1, "GET /v1/Docs/": 0, "GET /v1/Docs/Intro.html": 0, "HEAD /v1/status": 0, "GET /v1.js": 0,
	} {
		s.costs(want, call)
	}
	s.call("POST /v1/things/1", "X-HTTP-Method-Override", "PATCH").is(200).has("Saw-Override", "PATCH")
}

func TestAnOverrideCannotWriteForAReadOnlyOrg(t *testing.T) {
	s := newSpelledSite(t, "full")
	s.admin("PUT /v1/orgs/acme/pause", `{"until": "`+s.clock.Now().Add(72*time.Hour).Format(time.RFC3339)+`", "reason": "test"}`).is(200)
	s.costs(1, "GET /v1/x?_method=HEAD")
	s.refuses(402, "billing_required", "GET /v1/x?_method=DELETE")
	s.refuses(402, "billing_required", "GET /v1/x", "X-HTTP-Method-Override", "DELETE")
	s.refuses(402, "billing_required", "POST /v1/x", "X-HTTP-Method-Override", "GET")
}

func TestARequestWithNoDearestReadingIsRefused(t *testing.T) {
	s := newSpelledSite(t, "full")
	s.refuses(400, "bad_request", "GET /v1/Export")
	s.refuses(400, "bad_request", "GET /v1/x", "X-HTTP-Method", "A,B,C,D,E,F,G,H")
	s.call("head /v1/x").isProblem(400, "bad_request")
	s.call("connect /v1/x").isProblem(400, "bad_request")
	s.use(strings.Replace(spelledPlans, "match: /,", "match: GET /open,", 1))
	s.refuses(400, "bad_request", "GET /open?_method=DELETE") // which no route lets in
	s.charged("calls", 0)
}

func TestAnUpstreamWithExactPathsIsPricedByTheLetter(t *testing.T) {
	s := newSpelledSite(t, "full")
	s.use(strings.Replace(spelledPlans, `["$API"]`, `["$API"], paths: exact`, 1))
	for call, want := range map[string]int64{
		"POST /v1/Translate": 1, "POST /v1/translate/": 1, "GET /v1/Export": 1, "GET /V1/x": 0, "POST /v1/%74ranslate": 10, "post /v1/translate": 10,
	} {
		s.costs(want, call)
	}
	s.refuses(400, "bad_request", "POST /v1//translate")
}

func TestOtherSpellingsAreShadowedOnlyIfEveryRouteIs(t *testing.T) {
	s := newSpelledSite(t, "basic")
	s.use(strings.Replace(spelledPlans, "proxy: {", "proxy: {shadow: true, ", 1))
	for call, code := range map[string]string{"POST /v1/Translate": "module_disabled", "GET /v1/Export": "bad_request"} {
		s.call(call).is(200).has("Saw-Shadow", code)
		e, _ := s.explain(spelling{call})
		Equal(t, call+", explained", e.Outcome, "shadowed")
	}
	s.wouldRefuse("", "2027-02-27|acme|/v1/|bad_request|1", "2027-02-27|acme|POST /v1/translate|module_disabled|1")

	s.use(strings.Replace(spelledPlans, "module: core,", "module: core, shadow: true,", 1))
	s.refuses(403, "module_disabled", "POST /v1/Translate")
	s.charged("calls", 0)
}

func TestBehindNginxNoSpellingPassesAModule(t *testing.T) {
	s := newNginxSite(t, "starter", ok)
	s.call("POST /v1/Translate/").isProblem(403, "module_disabled")
	s.call("PUT /v1/translate?_method=POST").isProblem(403, "module_disabled")
	s.call("PUT /v1/translate", "X-HTTP-Method-Override", "POST").isProblem(403, "module_disabled")
}
