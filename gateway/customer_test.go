package gateway_test

import (
	"encoding/base64"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestAKeyReadsItsOwnOrgsUsageForFree(t *testing.T) {
	s := newSite(t, "starter", ok)
	rival := s.signUp("globex", "growth")
	type usage struct {
		Org string
		meter.OrgStatus
	}
	for range 3 {
		s.call("GET /v1/things").is(200)
	}
	s.call("GET /v1/things").is(429)
	for range 10 { // past both the quota and the plan's burst
		got := decode[usage](s.call("GET /_tollgate/usage?org=globex", "X-Tollgate-Org", "globex").is(200).has("Cache-Control", "no-store"))
		Equal(t, "usage", got, usage{"acme", decode[meter.OrgStatus](s.admin("GET /v1/orgs/acme/entitlements", ""))})
	}
	s.charged("calls", 3)
	s.admin("PUT /v1/orgs/acme/pause", `{"until": "2027-03-05T00:00:00Z"}`).is(200)
	for range 40 {
		Equal(t, "status", decode[usage](s.call("GET /_tollgate/usage").is(200)).Status, meter.Paused)
	}
	s.call("GET /_tollgate/usage").isProblem(429, "rate_limited").has("Retry-After", "1")
	s.call("GET /_tollgate/usage", "Authorization", "Bearer "+rival).is(200).lacks("acme").says(`"org":"globex"`)
	s.clock.Advance(time.Second)
	s.call("GET /_tollgate/usage").is(200)
	for _, wrong := range []string{"", token, s.key + "x"} {
		s.call("GET /_tollgate/usage", "Authorization", "Bearer "+wrong).isProblem(401, "invalid_key")
	}
}

func TestAPageLinkOpensOneOrg(t *testing.T) {
	s := startShopSite(t)
	s.subscribeTo("acme", "growth")
	s.subscribeTo("globex", "growth")
	s.admin("POST /v1/consume", `{"org": "globex", "meter": "api_requests", "quantity": 7777}`).is(200)
	app := s.makeToken("shop", "app")
	link := s.pageLink(app, "acme", "owner")
	s.browse(s.proxy, "GET "+s.pageLink(app, "globex", "owner"), "").is(200).says("7,777")
	for _, query := range []string{"", "?org=globex", "?meter=api_requests%26org=globex", "?meter=!refusals&span=%26org=globex"} {
		page := s.browse(s.proxy, "GET "+link+query, "", "X-Tollgate-Org", "globex").is(200).lacks("7,777", ">globex", "Refused")
		page.says(">acme<")
	}
	s.browse(s.proxy, "POST "+link+"/to/cancel?org=globex", "org=globex").is(303)
	for org, ends := range map[string]bool{"acme": true, "globex": false} {
		Equal(t, org+" ends", !Must(s.engine.Account(t.Context(), org))(t).CancelAt.IsZero(), ends)
	}

	payload, signature, _ := strings.Cut(strings.TrimPrefix(link, "/_tollgate/page/"), ".")
	claims := string(Must(base64.RawURLEncoding.DecodeString(payload))(t))
	edited := base64.RawURLEncoding.EncodeToString([]byte(strings.Replace(claims, "acme", "globex", 1)))
	for _, pass := range []string{edited + "." + signature, payload, payload + ".", "x"} {
		s.browse(s.proxy, "GET /_tollgate/page/"+pass, "").is(401).lacks("acme", "globex")
	}
	s.browse(s.proxy, "POST "+link+"/to/resume", "", "Sec-Fetch-Site", "cross-site").is(403)
	s.browse(s.proxy, "POST "+link+"/to/resume", strings.Repeat("x", 70_000)).is(413)
	s.browse(s.proxy, "GET /_tollgate/page/assets/style.css", "").is(200).has("Content-Type", "text/css; charset=utf-8")

	s.stripe.SetDown(true)
	s.browse(s.proxy, "GET "+link, "").is(200).lacks("127.0.0.1").says("100,000", "not available just now")
}

func TestARoleDecidesWhatTheCustomersPageShowsAndDoes(t *testing.T) {
	s := startShopSite(t)
	s.subscribeTo("acme", "growth")
	s.admin("POST /v1/consume", `{"org": "acme", "meter": "api_requests", "quantity": 101000}`).is(200)
	app := s.makeToken("shop", "app")
	member, accountant := s.pageLink(app, "acme", "member"), s.pageLink(app, "acme", "accountant")
	s.browse(s.proxy, "GET "+member, "").is(200).lacks("$", "Invoices", "<form").says("101,000", "1,000 over")
	s.browse(s.proxy, "GET "+accountant, "").is(200).lacks("<form").says("Invoices", "$49.00", "about $2.00")
	writes := shopper{s}.writesToStripe()
	for _, link := range []string{member, accountant, s.pageLink(s.makeToken("helpdesk", "support"), "acme", "owner")} {
		for _, verb := range []string{"change", "cancel", "resume", "checkout", "portal"} {
			s.browse(s.proxy, "POST "+link+"/to/"+verb, "plan=scale&proration_date=2027-02-27T00:00:00Z").is(403)
		}
	}
	Equal(t, "writes to Stripe", shopper{s}.writesToStripe(), writes)
	Eventually(t, "a flood is slowed", func() bool { return s.browse(s.proxy, "GET "+member, "").status == 429 })

	ask := func(org, body string, headers ...string) answer {
		return s.with(app, "POST /v1/orgs/"+org+"/page_links", body, headers...)
	}
	ask("acme", "").isProblem(400, "invalid_request", "X-Tollgate-Role")
	ask("nobody", "", "X-Tollgate-Role", "owner").isProblem(404, "unknown_org")
	ask("acme", `{"return_url": "javascript:alert(1)"}`, "X-Tollgate-Role", "owner").isProblem(400, "invalid_request", "return_url")
	ask("acme", `{"base_url": "https://api.example/v1"}`, "X-Tollgate-Role", "owner").isProblem(400, "invalid_request", "base_url")
	ask("acme", `{"base_url": "https://api.example/", "expires_in": 60}`, "X-Tollgate-Role", "owner").is(201).
		says(`"url":"https://api.example/_tollgate/page/`, `"expires_at":"2027-02-27T00:01:00Z"`)
}

func TestAMemberChoosesWhatToArchiveWithAnAddOn(t *testing.T) {
	s := newShopper(t).buy(`"plan": "max", "add_ons": {"slot": 1}`)
	for _, name := range []string{"first", "second"} {
		s.admin("PUT /v1/orgs/acme/holdings/projects/"+name, "{}").is(200)
	}
	link := s.pageLink(controlToken{Token: token}, "acme", "owner")
	s.browse(s.proxy, "GET "+link+"/to/review?add_on=slot&quantity=0", "").is(200).says(`name="archive" value="projects/second"`, "1 more projects")
	s.browse(s.proxy, "GET "+link+"/to/review?add_on=slot&quantity=x", "").is(400)
	s.browse(s.proxy, "POST "+link+"/to/change", "add_on=slot&quantity=0&archive=projects/second&proration_date=2027-02-27T00:00:00Z").is(303)
	s.pays("1 max_m", "max_extra_calls")
	s.admin("GET /v1/orgs/acme/holdings/projects/second", "").says(`"state":"archived"`)
}

func TestThePassStaysOnThePage(t *testing.T) {
	s := startShopSite(t)
	s.subscribeTo("acme", "growth")
	link := s.pageLink(controlToken{Token: token}, "acme", "owner")
	// The app may be an upstream on this very host, and its logs would get the address.
	s.browse(s.proxy, "GET "+link, "").is(200).has("Referrer-Policy", "strict-origin")
	// Over plain HTTP a browser says no more than its Origin.
	s.browse(s.proxy, "POST "+link+"/to/cancel", "", "Origin", s.proxy).is(303)
	s.browse(s.proxy, "POST "+link+"/to/resume", "", "Origin", s.control).is(403)
}

func TestAPagesReplyHasOneLength(t *testing.T) {
	s := newSite(t, "starter", ok)
	conn := Must(net.Dial("tcp", strings.TrimPrefix(s.proxy, "http://")))(t)
	defer conn.Close()
	Must(io.WriteString(conn, "GET /_tollgate/page/assets/icon.svg HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n"))(t)
	reply := string(Must(io.ReadAll(conn))(t))
	Contains(t, reply, "200 OK", "<svg")
	Equal(t, "lengths, of which nginx refuses two", strings.Count(reply, "Content-Length:"), 1)
}
