package gateway_test

import (
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

const explainedPlans = `
version: 1
upstreams: {api: {urls: ["$API"]}}
modules: [core, extra]
meters:
  calls: {}
  chars: {deny: {status: 413, code: too_much_text}}
routes:
  - {match: /v1/, upstream: api, module: core, charge: {calls: 2}}
  - {match: POST /v1/text, upstream: api, charge: {calls: 1, chars: {reserve: 4, response_header: X-Chars}}}
  - {match: /v1/extra, upstream: api, module: extra}
  - {match: /v1/trial, upstream: api, charge: {calls: 3}, shadow: true}
  - {match: GET /status, upstream: api, public: true}
  - {match: other.test/, upstream: api, module: extra}
plans:
  blocks: {modules: [core], quotas: {calls: [{limit: 5, per: day}, {limit: 8, per: month}]}}
  holds: {modules: [core], quotas: {calls: {limit: 5, per: month, over: hold}}}
  warns: {modules: [core], quotas: {calls: {limit: 3, per: month, over: warn}, chars: {limit: 6, per: month}}}
  paced: {modules: [core], rate: {limit: 3, per: 1h}, quotas: {calls: {limit: unlimited}}}
  bills:
    modules: [core, extra]
    quotas: {calls: {limit: 3, per: month, over: bill, cap: 9, stripe_meter: overage}, chars: {limit: unlimited}}
notices: {webhook: "$API/hooks"}
`

func (s *site) explainer() *client.Client {
	return Must(client.New(client.Config{URL: s.control, Token: token, Transport: httpClient.Transport}))(s.t)
}

// balances are what an org has spent of each meter in the month: in all, of credits, and as overage.
func (s *site) balances(org string) map[string]client.Cost {
	spent := map[string]client.Cost{}
	for _, q := range Must(s.engine.Status(s.t.Context(), org))(s.t).Quotas {
		if q.Per != "day" {
			spent[q.Meter] = client.Cost{Quantity: q.Used - q.Credits, Credited: -q.Credits, Billable: q.Overage}
		}
	}
	return spent
}

// Each explanation is asked for twice, so one that spent anything would differ
// from the next, and is then held against the request itself.
func TestAnExplanationIsWhatTheProxyThenDoes(t *testing.T) {
	api := func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Reached", "yes"+r.Header.Get("X-Tollgate-Shadow"))
	}
	onEachStore(t, setup{catalog: explainedPlans, api: api}, func(t *testing.T, s *site) {
		keys := map[string]string{}
		for org, plan := range map[string]string{
			"blocks": "blocks", "holds": "holds", "warns": "warns", "paced": "paced", "bills": "bills",
			"credits": "bills", "gifted": "blocks", "paused": "bills", "off": "bills",
		} {
			keys[org] = s.signUp(org, plan)
			s.admin("PUT /v1/orgs/"+org, `{"stripe_customer": "cus_`+org+`"}`).is(200)
		}
		s.admin("PUT /v1/orgs/planless", "{}").is(200)
		keys["planless"] = decode[struct{ Key string }](s.admin("POST /v1/orgs/planless/keys", "{}")).Key
		for _, org := range []string{"credits", "gifted"} {
			s.admin("POST /v1/orgs/"+org+"/grants", `{"credits": {"calls": 4}, "reason": "test"}`).is(201)
		}
		s.admin("PUT /v1/orgs/paused/pause", `{"until": "`+s.clock.Now().Add(72*time.Hour).Format(time.RFC3339)+`", "reason": "test"}`).is(200)
		s.admin("PUT /v1/orgs/off/modules/core", `{"enabled": false}`).is(200)

		questions := []client.Question{
			{Method: "GET", Path: "/v1/a?b=c"}, {Method: "PUT", Path: "/v1/a"}, {Method: "POST", Path: "/v1/text"}, {Method: "POST", Path: "/v1/text"},
			{Method: "GET", Path: "/v1/extra"}, {Method: "GET", Path: "/v1/trial"}, {Method: "GET", Path: "/v1/a"}, {Method: "GET", Path: "/v1/a"},
			{Method: "GET", Path: "/status"}, {Method: "POST", Path: "/status"}, {Method: "GET", Path: "/v1/%2e%2e/status"},
			{Method: "GET", Path: "/_tollgate/usage"}, {Method: "GET", Path: "/_tollgate/none", Host: "other.test"}, {Method: "GET", Path: "/", Host: "other.test"},
		}
		random, seen := rand.New(rand.NewPCG(8, 8)), map[string]bool{}
		for _, org := range slices.Sorted(maps.Keys(keys)) {
			for _, i := range random.Perm(len(questions)) {
				for _, kind := range s.holdToExplanation(org, keys[org], questions[i]) {
					seen[kind] = true
				}
			}
		}
		s.clock.Advance(24 * time.Hour)
		for range 3 {
			s.holdToExplanation("blocks", keys["blocks"], questions[0])
		}
		Equal(t, "the cases met", strings.Join(slices.Sorted(maps.Keys(seen)), " "),
			"answered bad_request billable billing_required credited forwarded module_disabled no_route quota_exceeded rate_limited refused shadowed too_much_text")
	})
}

func (s *site) holdToExplanation(org, key string, q client.Question) (kinds []string) {
	t, what := s.t, org+" "+q.Method+" "+q.Path
	before := s.balances(org)
	first, e := Must(s.explainer().Explain(t.Context(), org, q))(t), Must(s.explainer().Explain(t.Context(), org, q))(t)
	Equal(t, what+": asked again", e.Steps, first.Steps)
	Equal(t, what+": a step fails", slices.ContainsFunc(e.Steps, func(step client.Step) bool { return !step.Passed }), e.Refusal != nil)

	request := s.request(s.proxy, q.Method+" "+q.Path, "", "X-API-Key", key)
	request.Host = q.Host
	a := s.do(request)
	switch kinds = []string{e.Outcome}; e.Outcome {
	case "refused":
		Equal(t, what, decode[*client.Problem](a.is(e.Refusal.Status)), e.Refusal)
		wait, _ := strconv.ParseInt(a.header.Get("Retry-After"), 10, 64) // 0 without one
		if kinds = append(kinds, e.Refusal.Code); e.Refusal.Code == "rate_limited" && s.setup.fleet {
			Equal(t, what+": the wait, on Redis's clock", wait > 0 && wait <= e.RetryAfter, true)
		} else {
			Equal(t, what+": the wait", wait, e.RetryAfter)
		}
	case "shadowed":
		a.is(200).has("Reached", "yes"+e.Refusal.Code)
	case "answered":
		a.is(200).has("Reached", "")
	default:
		a.is(200).has("Reached", "yes")
	}
	for _, cost := range e.Costs {
		b := before[cost.Meter]
		before[cost.Meter] = client.Cost{Quantity: b.Quantity + cost.Quantity, Credited: b.Credited + cost.Credited, Billable: b.Billable + cost.Billable}
		if cost.Credited > 0 {
			kinds = append(kinds, "credited")
		}
		if cost.Billable > 0 {
			kinds = append(kinds, "billable")
		}
	}
	Equal(t, what+": spent", s.balances(org), before)
	return kinds
}

func TestAnExplanationNeedsARealOrgAndARealRequest(t *testing.T) {
	s := newSite(t, "starter", ok)
	s.admin("GET /v1/orgs/nobody/explanation?path=/status", "").isProblem(404, "unknown_org")
	for _, q := range []client.Question{{}, {Path: "v1"}, {Path: "/a b"}, {Path: "/v1/", Method: "get"}} {
		_, err := s.explainer().Explain(t.Context(), "acme", q)
		Fails(t, err, "(4")
	}
	Equal(t, "steps", Must(s.explainer().Explain(t.Context(), "acme", client.Question{Path: "/v1/a"}))(t).Steps, []client.Step{
		{Check: "route", Passed: true, Detail: `"/v1/" matches, and leads to the upstream api.`},
		{Check: "lifecycle", Passed: true, Detail: "The org is on the starter plan, and its status is active."},
		{Check: "module", Passed: true, Detail: "The public_api module is on."},
		{Check: "quota", Passed: true, Detail: "It needs 1 calls, with 3 of 3 left (month). More are refused."},
		{Check: "rate", Passed: true, Detail: "The rate limit of 10 requests in 1m0s has room."},
	})
}
