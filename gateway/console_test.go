package gateway_test

import (
	"context"
	"errors"
	"fmt"
	"html"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestASessionWorksOnEveryNodeUntilItsTokenEnds(t *testing.T) {
	s := startSite(t, setup{catalog: consolePlans, fleet: true})
	other, holder := s.startNode(), s.makeToken("dana", "operator")
	s.signUp("acme", "growth")
	signedIn := s.browse(s.control, "POST /console/sign-in", "token="+holder.Token, "X-Forwarded-Proto", "https").is(303)
	Contains(t, signedIn.header.Get("Set-Cookie"), "HttpOnly", "SameSite=Lax", "Secure", "Path=/console/")
	Equal(t, "the cookie holds the token", strings.Contains(string(signedIn.session()), holder.Token), false)
	link, page := strings.TrimPrefix(s.consoleLink(holder), s.control), s.pageLink(holder, "acme", "owner")
	for _, as := range []session{signedIn.session(), other.browse(other.control, "GET "+link, "").is(303).session()} {
		other.console(as, "GET /console/orgs/acme", "").is(200).says("dana")
		other.console(as, "GET /v1/orgs", "").is(401)
	}
	other.browse(other.proxy, "GET "+page, "").is(200)

	s.admin("DELETE /v1/tokens/"+holder.ID, "").is(204)
	s.clock.Advance(time.Second)
	other.console(signedIn.session(), "GET /console/orgs/acme", "").is(303).has("Location", "/console/sign-in?next=%2Fconsole%2Forgs%2Facme")
	other.browse(other.control, "GET "+link, "").is(401)
	other.browse(other.proxy, "GET "+page, "").is(401).lacks("acme")
}

func TestAPassServesOnlyItsPurposeAndItsTime(t *testing.T) {
	s := newSite(t, "starter", ok)
	admin := controlToken{Token: token}
	last := func(text string) string { return text[strings.LastIndexAny(text, "/=")+1:] }
	passes := []string{last(string(s.signIn(token))), last(s.consoleLink(admin)), last(s.pageLink(admin, "acme", "owner"))}
	accepted := func() (uses string) {
		for _, pass := range passes {
			uses += fmt.Sprintln(
				s.console(session("tollgate_session="+pass), "GET /console/orgs", "").status == 200,
				s.browse(s.control, "GET /console/link/"+pass, "").status == 303,
				s.browse(s.proxy, "GET /_tollgate/page/"+pass, "").status == 200)
		}
		return uses
	}
	Equal(t, "uses", accepted(), "true false false\nfalse true false\nfalse false true\n")
	for i, wait := range []time.Duration{10 * time.Minute, 20 * time.Minute, 11*time.Hour + 30*time.Minute} {
		s.clock.Advance(wait - time.Second)
		Equal(t, "passes that still work", strings.Count(accepted(), "true"), 3-i)
		s.clock.Advance(time.Second)
		Equal(t, "passes that work a second later", strings.Count(accepted(), "true"), 2-i)
	}
}

func TestTheConsoleRefusesFormsFromElsewhere(t *testing.T) {
	s := newSite(t, "starter", ok)
	as, change := s.signIn(token), "POST /console/do/change-plan?org=acme"
	for _, from := range [][]string{{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"}, {"Origin", s.proxy}, {"Origin", "null"}} {
		s.console(as, change, "plan=growth", from...).is(403)
		s.browse(s.control, "POST /console/sign-in", "token="+token, from...).is(403)
	}
	s.console("", change, "plan=growth").is(303)
	s.console(as, change, "plan=growth&reason="+strings.Repeat("x", 70_000)).is(400)
	page := s.console(as, "GET /console/do/change-plan?org=acme&plan=growth", "").is(200)
	Contains(t, page.header.Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
	Equal(t, "plan", shopper{s}.acme().Plan, "starter")
	s.console(as, change, "plan=growth", "Origin", s.control).is(303)
	Equal(t, "plan", shopper{s}.acme().Plan, "growth")

	for next, want := range map[string]string{
		"/console/orgs?q=a": "/console/orgs?q=a", "//app.example/console/orgs": "/console/orgs", "https://app.example": "/console/", "/console/../v1/orgs": "/console/",
	} {
		s.browse(s.control, "POST /console/sign-in", "token="+token+"&next="+url.QueryEscape(next)).is(303).has("Location", want)
	}
}

var formLink = regexp.MustCompile(`href="(/console/do/([a-z-]+)[^"]*)"`)

// offered gives the address of each form that a page leads to, by its action.
func (a answer) offered() map[string]string {
	forms := map[string]string{}
	for _, match := range formLink.FindAllStringSubmatch(a.body, -1) {
		forms[match[2]] = html.UnescapeString(match[1])
	}
	return forms
}

func TestAScopeDecidesWhatTheConsoleOffers(t *testing.T) {
	s := startShopSite(t)
	s.subscribeTo("acme", "growth")
	for scope, want := range map[string][4]bool{
		"operator": {true, true, true, true}, "support": {false, true, false, false}, "finance": {false, false, true, true}, "read_only": {},
	} {
		as := s.signIn(s.makeToken(scope, scope).Token)
		org, overview := s.console(as, "GET /console/orgs/acme", "").is(200).offered(), s.console(as, "GET /console/", "").is(200)
		Equal(t, scope+" is offered plans, grants, reports and MRR",
			[4]bool{org["change-plan"] != "", org["add-grant"] != "", overview.offered()["report"] != "", strings.Contains(overview.body, "$49.00")}, want)
		if !want[0] {
			s.console(as, "POST /console/do/change-plan?org=acme", "plan=scale").is(403)
		}
	}
	Equal(t, "plan", shopper{s}.acme().Plan, "growth")
}

func TestEveryFormOfAnOrgMakesItsChange(t *testing.T) {
	onEachStore(t, setup{catalog: consolePlans}, func(t *testing.T, s *site) {
		s.signUp("acme", "growth")
		s.admin("PUT /v1/orgs/acme/holdings/seats/a+b@acme.example", "{}").is(200)
		s.admin("POST /v1/consume", `{"org": "acme", "meter": "exports", "quantity": 20}`).is(200)
		s.admin("POST /v1/consume", `{"org": "acme", "meter": "exports", "quantity": 15, "idempotency_key": "late"}`).is(200)
		as := s.signIn(s.makeToken("dana", "operator").Token)
		page := s.console(as, "GET /console/orgs/acme", "").is(200)
		for _, step := range []struct{ action, form, shows string }{
			{"cancel-held", "", "Nothing is waiting"},
			{"edit-org", "stripe_customer=cus_1&labels=eu,+vip", `<span class="badge">vip`},
			{"edit-org", "stripe_customer=&labels=", "<dd>None"},
			{"module-off", "enabled=false", "Turn on"},
			{"module-on", "enabled=true", "The module is on"},
			{"unlock-module", "module=sso", "sso is unlocked"},
			{"remove-override", "", "the plan's limits apply"},
			{"override-limit", "meter=exports&limit=1234&expires_at=2027-05-01", "Until 1 May 2027"},
			{"set-add-on", "quantity=2", "of 7"},
			{"set-overage", "enabled=true&spending_cap=12.50", "12.5"},
			{"add-grant", "credits.api_requests=700&credits.exports=3&idempotency_key=once", "of 700 api_requests"},
			{"revoke-grant", "", "revoked"},
			{"lock-holding", "", "Unlock holding"},
			{"unlock-holding", "", "Lock holding"},
			{"archive-holding", "", "Restore holding"},
			{"restore-holding", "", "Archive holding"},
			{"pause", "until=2027-03-05", "paused until 5 March 2027"},
			{"resume", "", "Pause"},
			{"change-plan", "plan=scale", "of 500,000"},
		} {
			form := page.offered()[step.action]
			s.console(as, "GET "+form, "").is(200)
			done := s.console(as, "POST "+form, step.form+"&reason=to+"+step.action).is(303)
			page = s.console(as, "GET "+done.header.Get("Location"), "").is(200)
			page.says(step.shows)
			entry := decode[struct{ Items []meter.AuditEntry }](s.admin("GET /v1/audit?org=acme&limit=1", "").is(200)).Items[0]
			Equal(t, "audit", entry.Actor+" "+entry.Reason, "dana to "+step.action)
		}
		s.console(as, "POST /console/do/create-org", "org=acme&plan=free").is(409).says("already an org")
		s.console(as, "POST /console/do/set-add-on?org=acme&add_on=extra_seat", "quantity=1.5").is(400).says("Quantity: write a valid number")
		for _, path := range []string{"/console/orgs/nobody", "/console/do/nothing", "/console/nothing", "/console/do/pause?org=.."} {
			s.console(as, "GET "+path, "").is(404)
		}
		Equal(t, "plan", shopper{s}.acme().Plan, "scale")
	})
}

func TestTheOrgListPagesThroughItsMatches(t *testing.T) {
	s := startSite(t, setup{catalog: consolePlans})
	for i := range 110 {
		s.admin(fmt.Sprintf("PUT /v1/orgs/org-%03d", i), `{"plan": "`+[]string{"free", "growth"}[i%2]+`"}`).is(200)
	}
	s.admin("PUT /v1/orgs/org-107/pause", `{"until": "2027-03-05T00:00:00Z"}`).is(200)
	as := s.signIn(token)
	s.console(as, "GET /console/orgs?plan=growth", "").lacks("org-000", "org-101").says("org-001", "cursor=org-099&amp;plan=growth")
	s.console(as, "GET /console/orgs?plan=growth&cursor=org-099", "").lacks("org-097", "Next page").says("org-101", "org-109")
	s.console(as, "GET /console/orgs?state=paused", "").lacks("org-001").says("org-107")
	s.console(as, "GET /console/orgs?q="+url.QueryEscape(markup), "").lacks("<img src=x").says("No org matches")
}

func TestFinanceWritesOffOnlyWhatItWasShown(t *testing.T) {
	s := startSite(t, metered)
	s.subscribeMetered("acme")
	s.stripe.LoseMeterEvents(1)
	books := s.makeToken("books", "finance")
	s.console(s.signIn(books.Token), "POST /console/do/report", "").is(303)
	s.clock.Set("2027-03-27T02:00:00Z")
	s.hearStripe()
	as := s.signIn(books.Token)
	line := regexp.MustCompile(`/console/reconciliation/acme/[^"]+`).FindString(s.console(as, "GET /console/reconciliation", "").is(200).body)
	form := s.console(as, "GET "+line, "").is(200).offered()["write-off"]
	s.console(as, "GET "+form, "").is(200).says(`value="50"`)
	s.console(as, "POST "+form, "action=write_off&quantity=49&reason=ours").is(409).says("has 50")
	done := s.console(as, "POST "+form, "action=write_off&quantity=50&reason=ours").is(303)
	s.console(as, "GET "+done.header.Get("Location"), "").is(200).says("books chose to write off 50 units", "resolved")
	s.console(as, "GET /console/reconciliation?from=2027-04-01&to=2027-03-01", "").is(400).says("later than from")
}

// A template's mistake shows only when the data reaches it.
func TestThePagesDrawEveryPlanOfEveryExample(t *testing.T) {
	t.Parallel()
	dates := []string{
		`{}`, `{"trial_ends_at": "2027-03-05T00:00:00Z"}`, `{"past_due_since": "2027-02-26T00:00:00Z"}`,
		`{"cancel_at": "2027-03-05T00:00:00Z"}`, `{"cancel_at": "2026-01-01T00:00:00Z"}`,
	}
	for _, example := range Must(filepath.Glob("../deploy/examples/*.yaml"))(t) {
		t.Run(filepath.Base(example), func(t *testing.T) {
			text := strings.ReplaceAll(string(Must(os.ReadFile(example))(t)), "http://127.0.0.1:9000", "$API")
			s := startSite(t, setup{catalog: text, stripe: &stripetest.Config{}, mail: new(businessApp).serveMail(t)})
			cat, as := s.engine.Catalog(), s.signIn(token)
			Must(shop.Sync(t.Context(), s.account, cat, true))(t)
			s.admin("PUT /v1/orgs/new", "{}").is(200)
			orgs := []string{"new"}
			for i, plan := range cat.Plans {
				orgs = append(orgs, plan.Name)
				s.signUp(plan.Name, plan.Name)
				for _, m := range cat.Meters { // some are refused, which is one more state
					s.admin("POST /v1/consume", fmt.Sprintf(`{"org": %q, "meter": %q, "quantity": 1}`, plan.Name, m.Name)).is(200)
				}
				s.admin("PUT /v1/orgs/"+plan.Name+"/subscription", dates[i%len(dates)]).is(200)
			}
			for _, org := range orgs {
				s.console(as, "GET /console/orgs/"+org+"?span=12m", "").is(200).lacks("none red")
				s.browse(s.proxy, "GET "+s.pageLink(controlToken{Token: token}, org, cat.Roles.ChangeBilling[0])+"?span=24h", "").is(200).lacks("not available")
			}
			s.console(as, "GET /console/orgs", "").is(200).says(orgs...)
			s.console(as, "GET /console/?span=24h", "").is(200).lacks("none red")
		})
	}
}

var formInput = regexp.MustCompile(`<input [^>]*name="([^"]+)" value="([^"]*)"`)

// filledIn is what a browser sends of a page's inputs, with some typed over, as name, value.
func (a answer) filledIn(typed ...string) string {
	form := url.Values{}
	for _, input := range formInput.FindAllStringSubmatch(a.body, -1) {
		form.Set(input[1], html.UnescapeString(input[2]))
	}
	for i := 0; i < len(typed); i += 2 {
		form.Set(typed[i], typed[i+1])
	}
	return form.Encode()
}

func TestAFormThatLayOpenUndoesNobodysChange(t *testing.T) {
	s := startSite(t, setup{catalog: consolePlans})
	s.signUp("acme", "growth")
	as := s.signIn(token)
	const details, overage = "/console/do/edit-org?org=acme", "/console/do/set-overage?org=acme&meter=api_requests"
	detailsForm, overageForm := s.console(as, "GET "+details, "").is(200), s.console(as, "GET "+overage, "").is(200)
	s.admin("PUT /v1/orgs/acme", `{"stripe_customer": "cus_new"}`).is(200)
	s.admin("PUT /v1/orgs/acme/overage/api_requests", `{"spending_cap": {"amount": "10", "currency": "usd"}}`).is(200)

	again := s.console(as, "POST "+details, detailsForm.filledIn("labels", "vip"))
	Equal(t, "customer", shopper{s}.acme().StripeCustomer, "cus_new")
	again.is(409).says("has changed")
	s.console(as, "POST "+details, again.filledIn("labels", "vip")).is(303)
	s.console(as, "POST "+overage, overageForm.filledIn("enabled", "true")).is(409)
	s.admin("GET /v1/orgs/acme", "").says(`"cus_new"`, `"vip"`, `"amount":"10"`)
}

// A hiccupStore fails one read of an account.
type hiccupStore struct {
	meter.Store
	due atomic.Bool
}

func (s *hiccupStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	if len(refs) == 1 && refs[0].Scope == "acme" && refs[0].Kind == "account" && s.due.Swap(false) {
		return nil, errors.New("no answer")
	}
	return s.Store.Get(ctx, refs...)
}

func TestCreatingAnOrgNeverChangesOneThatExists(t *testing.T) {
	first := startSite(t, setup{catalog: consolePlans})
	first.signUp("acme", "growth")
	first.stop()
	store := &hiccupStore{}
	first.setup.wrapStore = func(opened meter.Store) meter.Store {
		store.Store = opened
		return store
	}
	s := first.startNode()
	as := s.signIn(token)
	store.due.Store(true)
	s.console(as, "POST /console/do/create-org", "org=acme&plan=free")
	store.due.Store(false)
	s.console(as, "POST /console/do/create-org?org=acme", "plan=free")
	Equal(t, "plan", shopper{s}.acme().Plan, "growth")
}

func TestAFormChangesOnlyTheOrgThatItShows(t *testing.T) {
	s := startSite(t, setup{catalog: consolePlans})
	s.signUp("acme", "growth")
	s.signUp("globex", "growth")
	as, form := s.signIn(token), "/console/do/module-off?org=acme&module=translation"
	done := s.console(as, "POST "+form, "org=globex&module=public_api&enabled=false")
	for org, want := range map[string][]string{"acme": {"translation"}, "globex": nil} {
		Equal(t, org+" has off", Must(s.engine.Account(t.Context(), org))(t).ModulesOff, want)
	}
	done.is(303).has("Location", "/console/orgs/acme?done=module-off")
}
