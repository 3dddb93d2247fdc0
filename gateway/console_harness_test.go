package gateway_test

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

const consolePlans = `
version: 1
upstreams:
  api: {urls: ["$API"]}
modules: [public_api, translation, sso]
meters:
  api_requests: {}
  exports: {}
  seats: {kind: gauge}
routes:
  - {match: /v1/, upstream: api, module: public_api, charge: {api_requests: 1}}
  - {match: /v1/sso, upstream: api, module: sso}
plans:
  free:
    modules: [public_api]
    quotas: {api_requests: {limit: 5000, per: month}, seats: {limit: 1}}
  growth:
    falls_to: free
    modules: [public_api, translation]
    stripe_prices: [{key: growth_m, amount: "49", per: month}, {key: growth_y, amount: "490", per: year}]
    quotas:
      api_requests: {limit: 100000, per: billing_month, over: bill, stripe_meter: api_overage, unit_price: "0.002"}
      exports: {limit: 20, per: month, over: hold}
      seats: {limit: 5}
  scale:
    modules: [public_api, translation, sso]
    stripe_prices: [{key: scale_m, amount: "199", per: month}, {key: scale_y, amount: "1990", per: year}]
    quotas:
      api_requests: {limit: 500000, per: billing_month, over: bill, stripe_meter: api_overage, unit_price: "0.001"}
      exports: {limit: unlimited}
      seats: {limit: 25}
add_ons:
  extra_seat:
    plans: [growth, scale]
    adds: {seats: 1}
    stripe_prices: [{key: seat_m, amount: "8", per: month}, {key: seat_y, amount: "80", per: year}]
grants:
  request_pack: {credits: {api_requests: 25000}, stripe_prices: [{key: pack, amount: "30"}]}
roles: {see_billing: [accountant], change_billing: [owner]}
notices: {webhook: "$API/hooks"}
`

// markup would run, or break the page, wherever it was not kept as text.
const markup = `<img src=x onerror=alert(1)>"'&amp;`

func startShopSite(t *testing.T) *site {
	s := startSite(t, setup{catalog: consolePlans, stripe: &stripetest.Config{}})
	Must(shop.Sync(t.Context(), s.account, s.engine.Catalog(), true))(t)
	return s
}

func (s *site) subscribeTo(org, plan string) (key string) {
	key = s.signUp(org, "free")
	session := s.admin("POST /v1/orgs/"+org+"/billing/checkout", `{"success_url": "https://app.example/", "plan": "`+plan+`"}`)
	Check(s.t, s.stripe.CompleteCheckout(decode[shop.Session](session.is(200)).ID))
	s.hearStripe()
	return key
}

// busySite is 18 days into its orgs' second billing month. Stripe has lost globex's overage of the first.
func busySite(t *testing.T) *site {
	s := startShopSite(t)
	s.key = s.subscribeTo("acme", "growth")
	s.subscribeTo("globex", "growth")
	s.subscribeTo("umbrella", "scale")
	s.signUp("initech", "free")
	paused := s.signUp("hooli", "free")
	daily := map[string]int{"acme": 4700, "globex": 6900, "umbrella": 14000, "initech": 330, "hooli": 90}
	for day := range 46 {
		if s.clock.Advance(12 * time.Hour); day == 27 {
			s.hearStripe() // or a job that is behind could send the report that is to be lost
		}
		load := 80 + day*37%29 + day/3 // in percent, and less at weekends
		if weekday := s.clock.Now().Weekday(); weekday == time.Saturday || weekday == time.Sunday {
			load /= 2
		}
		var events []string
		for org, units := range daily {
			events = append(events, fmt.Sprintf(`{"specversion": "1.0", "source": "app", "id": "%s-%d", "subject": %[1]q, "type": "api_requests", "data": {"quantity": %[3]d}}`,
				org, day, units*load/88))
		}
		s.ingest("["+strings.Join(events, ",")+"]", "Content-Type", "application/cloudevents-batch+json")
		for range load / 20 {
			s.call("GET /v1/things").is(200)
		}
		if day%3 == 0 {
			s.call("GET /v1/sso").is(403)
		}
		if day == 27 {
			Check(t, s.reporter.ReportOrg(t.Context(), "acme"))
			s.stripe.LoseMeterEvents(1)
			s.admin("POST /v1/billing/report", "").is(200)
		}
		if s.clock.Advance(12 * time.Hour); day == 28 {
			s.hearStripe()
		}
	}
	s.clock.Advance(9 * time.Hour)
	s.hearStripe()
	s.admin("PUT /v1/orgs/hooli/pause", `{"until": "2027-04-30T00:00:00Z"}`).is(200)
	s.call("POST /v1/things", "Authorization", "Bearer "+paused).is(402)
	s.admin("PUT /v1/orgs/acme", `{"labels": ["design-partner"]}`).is(200)
	s.admin("POST /v1/orgs/acme/keys", `{"name": "production"}`).is(201)
	s.admin("POST /v1/orgs/acme/grants", `{"credits": {"api_requests": 5000}, "reason": "Outage on 2 April", "expires_at": "2027-06-01T00:00:00Z"}`).is(201)
	s.admin("POST /v1/orgs/acme/overrides", `{"meter": "seats", "limit": 6, "reason": "Contractor until summer", "expires_at": "2027-07-01T00:00:00Z"}`).is(201)
	for _, name := range []string{"design", "finance", "support", "web"} {
		s.admin("PUT /v1/orgs/acme/holdings/seats/"+name+"@acme.example", "{}").is(200)
	}
	for i, quantity := range []int{7, 20} {
		s.admin("POST /v1/consume", fmt.Sprintf(`{"org": "acme", "meter": "exports", "quantity": %d, "idempotency_key": "export-%d", "metadata": {"format": "pdf"}}`, quantity, i)).is(200)
	}
	return s
}

func (s *site) clientOf(holder controlToken) *client.Client {
	return Must(client.New(client.Config{URL: s.control, Token: holder.Token, Transport: httpClient.Transport}))(s.t)
}

func (s *site) consoleLink(holder controlToken) string {
	return Must(s.clientOf(holder).ConsoleLink(s.t.Context(), 0))(s.t).URL
}

// pageLink is a path on the customer listener.
func (s *site) pageLink(holder controlToken, org, role string) string {
	s.t.Helper()
	return Must(s.clientOf(holder).AsMember(role).PageLink(s.t.Context(), org, client.NewPageLink{ReturnURL: "https://app.example/settings"}))(s.t).URL
}

// browse sends what a browser would, and follows no redirect.
func (s *site) browse(base, call, form string, headers ...string) answer {
	s.t.Helper()
	response, err := httpClient.Transport.RoundTrip(s.request(base, call, form, append(headers, "Content-Type", "application/x-www-form-urlencoded")...))
	Check(s.t, err)
	defer response.Body.Close()
	return answer{s.t, response.StatusCode, response.Header, string(Must(io.ReadAll(response.Body))(s.t))}
}

// A session is the Cookie header of someone who has signed in.
type session string

func (s *site) signIn(secret string) session {
	s.t.Helper()
	return s.browse(s.control, "POST /console/sign-in", "token="+url.QueryEscape(secret)).is(303).session()
}

func (a answer) session() session {
	a.t.Helper()
	cookie := Must(http.ParseSetCookie(a.header.Get("Set-Cookie")))(a.t)
	return session(cookie.Name + "=" + cookie.Value)
}

func (s *site) console(as session, call, form string, headers ...string) answer {
	s.t.Helper()
	return s.browse(s.control, call, form, append(headers, "Cookie", string(as))...)
}

func (a answer) lacks(parts ...string) answer {
	a.t.Helper()
	for _, part := range parts {
		if strings.Contains(a.body, part) {
			a.t.Fatalf("%q should not be in:\n%s", part, a.body)
		}
	}
	return a
}
