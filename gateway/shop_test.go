package gateway_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/client"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestCheckoutStartsOneSubscription(t *testing.T) {
	onEachStore(t, shopSetup, func(t *testing.T, site *site) {
		s := openShop(site)
		s.stripe.InjectOn("POST /v1/customers", stripetest.FailBefore, stripetest.LoseReply)
		rival := decode[shop.Session](s.checkout(`"plan": "max"`).is(200))
		const wanted = `"plan": "standard", "add_ons": {"seat": 2}`
		sessions := make([]shop.Session, 3)
		var clicks sync.WaitGroup
		for i := range sessions {
			clicks.Go(func() { sessions[i] = decode[shop.Session](s.checkout(wanted)) })
		}
		clicks.Wait()
		Equal(t, "the pages of three clicks", sessions[1:], sessions[:2])
		Fails(t, s.stripe.CompleteCheckout(rival.ID), "expired")
		Check(t, s.stripe.CompleteCheckout(sessions[0].ID))
		s.checkout(wanted).isProblem(409, "already_subscribed") // before any webhook
		s.hearStripe()

		s.pays("1 pro_m", "2 seat_pro_m", "pro_extra_calls")
		got := s.summary()
		Equal(t, "terms", got.Terms, shop.Terms{Plan: "pro", Cycle: shop.Monthly, AddOns: map[string]int64{"seat": 2}, Price: &billing.Money{Amount: "28.00", Currency: "usd"}})
		Equal(t, "renewal", got.RenewsAt, Time("2027-03-27T00:00:00Z"))
		Equal(t, "latest invoice", got.LatestInvoice.Total.Amount, "28.00")
		var offers []string
		for _, o := range append(append(got.Offers.Plans, got.Offers.AddOns...), got.Offers.Grants...) {
			offers = append(offers, o.Name)
			for _, p := range o.Prices {
				offers = append(offers, p.Price.Amount+string(p.Cycle))
			}
		}
		Equal(t, "offers", strings.Join(offers, " "), "free pro 20.00month 200.00year max 60.00month 600.00year seat 4.00month 40.00year pack 5.00")

		s.buy(`"grant": "pack", "quantity": 2`)
		Equal(t, "credits", s.acme().Grants[0].Credits["calls"], 100)
		Equal(t, "grants", len(s.acme().Grants), 1)
	})
}

func TestTheShopRefusesWhatTheCatalogDoesNotSell(t *testing.T) {
	s := newShopper(t)
	writes := s.writesToStripe()
	s.checkout(`"plan": "team"`).isProblem(403, "plan_not_allowed", "group")
	s.checkout(`"plan": "por"`).isProblem(400, "invalid_request", "pro")
	s.checkout(`"plan": "free"`).isProblem(409, "not_on_sale")
	s.checkout(`"plan": "pro", "add_ons": {"slot": 1}`).isProblem(402, "billing_required", "not sold with the pro plan")
	s.checkout(`"plan": "pro", "add_ons": {"seat": 11}`).isProblem(400, "invalid_request", "0 to 10")
	s.checkout(`"grant": "pack"`).isProblem(402, "billing_required")
	s.post("checkout", `{"plan": "pro", "success_url": "/paid"}`).isProblem(400, "invalid_request", "success_url")
	s.post("change", `{"plan": "pro"}`).isProblem(409, "no_subscription")
	s.admin("POST /v1/orgs/nobody/billing/cancel", "").isProblem(404, "unknown_org")
	Equal(t, "writes to Stripe", s.writesToStripe(), writes)

	s.buy(`"plan": "max", "add_ons": {"slot": 1}`)
	writes = s.writesToStripe()
	s.asOwner("change", `{"plan": "custom"}`).isProblem(403, "plan_not_allowed")
	s.asOwner("change", `{"plan": "team", "leave_group": true}`).isProblem(403, "plan_not_allowed")
	s.asOwner("graduate", `{}`).isProblem(403, "role_forbidden")
	s.post("change", `{"cycle": "year"}`).isProblem(409, "not_on_sale", "slot")
	s.post("change", `{"plan": "free"}`).isProblem(400, "invalid_request", "falls_to")
	s.post("change", `{"add_ons": {"slot": 0}, "archive": ["projects/none"]}`).isProblem(400, "invalid_request", "archive")
	s.admin("PUT /v1/orgs/acme", `{"plan": "pro", "labels": ["not one"]}`).isProblem(400, "invalid_request", "labels")
	for call, status := range map[string]int{"GET /v1/orgs/acme/billing": 200, "POST /v1/orgs/acme/billing/cancel": 403} {
		s.do(s.request(s.control, call, "", "Authorization", "Bearer "+token, "X-Tollgate-Role", "accountant")).is(status)
		s.do(s.request(s.control, call, "", "Authorization", "Bearer "+token, "X-Tollgate-Role", "staff")).is(403)
	}
	Equal(t, "writes to Stripe", s.writesToStripe(), writes)
}

func TestAnUpgradeCostsWhatItsPreviewShowedOnce(t *testing.T) {
	s := newShopper(t).buy(`"plan": "pro", "add_ons": {"seat": 2}`)
	s.clock.Advance(halfMonth)
	preview := decode[shop.Preview](s.post("preview", `{"plan": "max"}`).is(200))
	Equal(t, "due now", preview.DueNow.Amount, "22.00") // half of (60 + 2×6) - (20 + 2×4)
	change := fmt.Sprintf(`{"plan": "max", "proration_date": %q, "reason": "growing"}`, preview.ProrationDate.Format(time.RFC3339))
	s.clock.Advance(50 * time.Minute)

	s.stripe.SetCard(s.acme().StripeCustomer, stripetest.FailingCard)
	s.post("change", change).isProblem(409, "stripe_refused", "declined")
	s.pays("1 pro_m", "2 seat_pro_m", "pro_extra_calls")

	s.stripe.SetCard(s.acme().StripeCustomer, stripetest.GoodCard)
	s.stripe.InjectOn("POST /v1/subscriptions/{id}", stripetest.FailAfter)
	s.post("change", change).isProblem(502, "stripe_unavailable")
	s.hearStripe()
	Equal(t, "plan", s.change(change).Plan, "max")
	s.pays("1 max_m", "2 seat_max_m", "max_extra_calls")
	Equal(t, "invoices", s.invoiceTotals(), []int64{2800, 2200})
	Equal(t, "audit", s.lastChangeOf("plan"), "admin, growing: pro -> max")

	s.clock.Advance(time.Hour)
	s.post("change", strings.Replace(change, `"plan": "max"`, `"add_ons": {"seat": 3}`, 1)).isProblem(409, "preview_expired")
}

func TestADowngradeWaitsForThePeriodsEndUnlessForced(t *testing.T) {
	s := newShopper(t).buy(`"plan": "max", "add_ons": {"seat": 1, "slot": 1}`)
	coupon := Must(s.stripe.Do("POST", "/v1/coupons", "percent_off", "50", "duration", "forever"))(t)
	Must(s.stripe.Do("POST", "/v1/subscriptions/"+s.acme().Followed.ID, "coupon", coupon))(t)
	s.clock.Advance(halfMonth)
	preview := decode[shop.Preview](s.post("preview", `{"plan": "pro"}`).is(200))
	Equal(t, "preview", []string{string(preview.When), preview.DueNow.Amount, preview.Terms.Price.Amount}, []string{"period_end", "0.00", "24.00"})
	s.stripe.InjectOn("POST /v1/subscription_schedules/{id}", stripetest.FailBefore)
	s.post("change", `{"plan": "pro"}`).is(502)
	Equal(t, "scheduled", s.change(`{"plan": "pro"}`).Scheduled.Plan, "pro")
	Equal(t, "scheduled after staying", s.change(`{"plan": "max"}`).Scheduled, nil)

	s.change(`{"plan": "pro", "reason": "too dear"}`)
	Equal(t, "audit", s.lastChangeOf("scheduled"), "admin, too dear:  -> pro per month, 1 seat")
	got := s.change(`{"add_ons": {"seat": 3, "slot": 2}}`)
	Equal(t, "now", got.AddOns, map[string]int64{"seat": 3, "slot": 2})
	Equal(t, "next", got.Scheduled.AddOns, map[string]int64{"seat": 3})
	s.moveTo("2027-03-27T02:00:00Z")
	s.pays("1 pro_m", "3 seat_pro_m", "pro_extra_calls")
	Equal(t, "invoices, with the coupon kept", s.invoiceTotals(), []int64{7600, 550, 1600})

	s.change(`{"plan": "max"}`)
	Equal(t, "forced", s.change(`{"plan": "pro", "when": "now"}`).Plan, "pro")
	Equal(t, "to the free plan", s.change(`{"plan": "free"}`).Scheduled.At, Time("2027-04-27T00:00:00Z"))
	s.moveTo("2027-04-27T02:00:00Z")
	s.pays()
	got = s.summary()
	Equal(t, "afterwards", []string{got.Plan, string(got.Status)}, []string{"free", "active"})
}

func TestACycleSwitchMovesTheAddOns(t *testing.T) {
	s := newShopper(t).buy(`"plan": "pro", "add_ons": {"seat": 2}`)
	s.clock.Advance(halfMonth)
	s.useCalls(110)
	s.post("preview", `{"cycle": "year"}`).is(200).says(`"due_now":{"amount":"266.00"`)
	Equal(t, "renewal", s.change(`{"cycle": "year"}`).RenewsAt, Time("2028-03-13T00:00:00Z"))
	s.pays("1 pro_y", "2 seat_y", "pro_extra_calls")
	Equal(t, "invoices", s.invoiceTotals(), []int64{2800, 26600, 100})

	Equal(t, "back to monthly", s.change(`{"cycle": "month"}`).Scheduled.At, Time("2028-03-13T00:00:00Z"))
	s.moveTo("2028-03-13T02:00:00Z")
	s.pays("1 pro_m", "2 seat_pro_m", "pro_extra_calls")
}

func TestRemovingASlotArchivesTheChosenHolding(t *testing.T) {
	s := newShopper(t).buy(`"plan": "max", "add_ons": {"slot": 2}`)
	for _, name := range []string{"a", "b", "c"} {
		s.admin("PUT /v1/orgs/acme/holdings/projects/"+name, "{}").is(200).says(`"verdict":"ok"`)
		s.clock.Advance(time.Minute)
	}
	effect := decode[shop.Preview](s.post("preview", `{"add_ons": {"slot": 1}}`).is(200)).Holdings["slot"]
	Equal(t, "affected", len(effect.Affected), 2)
	for range 2 {
		s.change(`{"add_ons": {"slot": 1}, "archive": ["projects/b"]}`)
	}
	s.pays("1 max_m", "1 slot_m", "max_extra_calls")
	for name, want := range map[string]string{"b": "archived", "c": "active"} {
		Equal(t, name, string(Must(s.engine.Holding(t.Context(), "acme", "projects", name))(t).State), want)
	}
}

func TestCancelResumeAndSubscribeAgain(t *testing.T) {
	s := newShopper(t).buy(`"plan": "max"`)
	s.change(`{"plan": "pro"}`)
	for range 2 {
		got := decode[shop.Summary](s.post("cancel", "").is(200))
		Equal(t, "cancel_at and renews_at", []time.Time{got.CancelAt, got.RenewsAt}, []time.Time{Time("2027-03-27T00:00:00Z"), {}})
	}
	for range 2 {
		Equal(t, "cancel_at", decode[shop.Summary](s.post("resume", "").is(200)).CancelAt, time.Time{})
	}
	s.moveTo("2027-03-28T00:00:00Z")
	s.pays("1 max_m", "max_extra_calls")
	s.post("cancel", "").is(200)
	s.moveTo("2027-05-01T00:00:00Z")
	Equal(t, "status", s.summary().Status, meter.ReadOnly)
	s.post("resume", "").isProblem(409, "no_subscription")
	Equal(t, "status", s.buy(`"plan": "pro"`).summary().Status, meter.Active)
	s.pays("1 pro_m", "pro_extra_calls")
}

func TestCheckoutReplacesASubscriptionThatStripeHasGivenUpOn(t *testing.T) {
	s := openShop(startSite(t, setup{catalog: shopPlans, stripe: &stripetest.Config{AfterRetries: "unpaid"}})).buy(`"plan": "max"`)
	s.stripe.SetCard(s.acme().StripeCustomer, stripetest.FailingCard)
	s.moveTo("2027-03-28T00:00:00Z")
	s.checkout(`"plan": "pro"`).isProblem(409, "already_subscribed", "unpaid invoice")
	s.moveTo("2027-04-20T00:00:00Z")
	Equal(t, "status", s.buy(`"plan": "pro"`).summary().Status, meter.Active)
	s.pays("1 pro_m", "pro_extra_calls")
}

func TestInvoicesPortalAndContact(t *testing.T) {
	s := newShopper(t)
	s.admin("GET /v1/orgs/acme/billing/invoices", "").is(200).says(`"items":[]`)
	s.admin("PUT /v1/orgs/acme/billing/contact", `{"email": "first@example.com"}`).is(200)
	app := Must(client.New(client.Config{URL: s.control, Token: token}))(t).AsMember("owner")
	Contains(t, Must(app.Portal(t.Context(), "acme", "https://app.example/billing"))(t).URL, s.stripeURL)
	Contains(t, Must(app.Checkout(t.Context(), "acme", client.Checkout{Plan: "max", SuccessURL: "https://app.example/paid"}))(t).URL, s.stripeURL)
	email := func() string { return Must(s.account.Customers.Get(s.acme().StripeCustomer, nil))(t).Email }
	Equal(t, "email in Stripe", email(), "first@example.com")
	s.admin("PUT /v1/orgs/acme/billing/contact", `{"email": "a@example.com, b@example.com"}`).isProblem(400, "invalid_request", "email")
	s.admin("PUT /v1/orgs/acme/billing/contact", `{"email": "books@example.com"}`).is(200)
	Equal(t, "email in Stripe", email(), "books@example.com")
	Equal(t, "contacts", s.acme().Contacts, []meter.Contact{{Email: "books@example.com", Role: "billing"}})

	s.buy(`"plan": "pro"`).moveTo("2028-06-27T00:30:00Z") // the newest is a draft
	invoices := decode[struct{ Items []shop.Invoice }](s.admin("GET /v1/orgs/acme/billing/invoices", "").is(200)).Items
	Equal(t, "invoices", len(invoices), 12)
	for i, in := range invoices {
		Equal(t, "date", in.CreatedAt, Time("2028-05-27T00:00:00Z").AddDate(0, -i, 0))
		Contains(t, in.URL, s.stripeURL)
		Contains(t, in.PDF, s.stripeURL)
	}
}

func TestYenHaveNoHundredths(t *testing.T) {
	s := openShop(startSite(t, setup{catalog: shopPlans + "currency: jpy\n", stripe: &stripetest.Config{}})).buy(`"plan": "max"`)
	Equal(t, "charged in Stripe", s.invoiceTotals(), []int64{60})
	s.admin("GET /v1/orgs/acme/billing/invoices", "").is(200).says(`"total":{"amount":"60","currency":"jpy"}`)
}
