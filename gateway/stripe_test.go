package gateway_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const followedPlans = `
version: 1
upstreams: {api: {urls: ["$API"]}}
modules: [reports]
meters: {calls: {}, seats: {kind: gauge}}
routes:
  - {match: /v1/, upstream: api, charge: {calls: 1}}
  - {match: /v1/reports, upstream: api, module: reports}
plans:
  free: {group: solo, quotas: {calls: {limit: 5, per: month}, seats: {limit: 1}}}
  basic: {group: solo, stripe_prices: [basic], quotas: {calls: {limit: 50, per: month}, seats: {limit: 1}}}
  pro:
    group: solo
    stripe_prices: [pro, pro_yearly]
    modules: [reports]
    quotas: {calls: {limit: 500, per: billing_period, over: bill, stripe_meter: extra}, seats: {limit: 2}}
  hobby: {group: solo, falls_to: free, stripe_prices: [hobby], quotas: {seats: {limit: 1}}}
  beta: {group: solo, operator_only: true, quotas: {seats: {limit: 1}}}
  team: {group: teams, stripe_prices: [team], quotas: {seats: {limit: 5}}}
add_ons:
  seat: {adds: {seats: 1}, stripe_prices: [seat]}
grants:
  pack: {credits: {calls: 100}, stripe_prices: [pack]}
  welcome: {credits: {calls: 7}, stripe_coupons: [WELCOME]}
lifecycle: {trial: {plan: pro, length: 14d}, payment_grace: 7d, cancel_grace: 7d}
`

func following() setup { return setup{catalog: followedPlans, stripe: &stripetest.Config{}} }

// A followed is a site on 27 February whose org acme is on trial, and is cus_acme with a card that works.
type followed struct{ *site }

func startFollowed(t *testing.T, with setup) followed { return linkAcme(startSite(t, with)) }

func linkAcme(s *site) followed {
	for key, interval := range map[string]string{
		"basic": "month", "pro": "month", "pro_yearly": "year", "hobby": "month", "team": "month", "seat": "month", "novel": "month", "pack": "",
	} {
		Must(s.stripe.AddPrice(stripetest.Price{LookupKey: key, Interval: interval, Amount: "1000"}))(s.t)
	}
	Must(s.stripe.AddPrice(stripetest.Price{LookupKey: "usage", Interval: "month", Amount: "1", Meter: "extra"}))(s.t)
	s.stripe.SetCard("cus_acme", stripetest.GoodCard)
	s.admin("PUT /v1/orgs/acme", `{"stripe_customer": "cus_acme"}`).is(200)
	s.key = decode[struct{ Key string }](s.admin("POST /v1/orgs/acme/keys", "{}").is(201)).Key
	s.hearStripe()
	return followed{s}
}

// subscribe takes prices, such as "pro seat*3".
func (f followed) subscribe(prices string, params ...string) string {
	f.t.Helper()
	var items []stripetest.Item
	for text := range strings.FieldsSeq(prices) {
		var item stripetest.Item
		_, _ = fmt.Sscan(strings.ReplaceAll(text, "*", " "), &item.Price, &item.Quantity) // the quantity is optional
		items = append(items, item)
	}
	return Must(f.stripe.Subscribe("cus_acme", items, params...))(f.t)
}

// dashboard acts in Stripe itself.
func (f followed) dashboard(call string, params ...string) string {
	f.t.Helper()
	method, path, _ := strings.Cut(call, " ")
	id, err := f.stripe.Do(method, "/v1/"+path, params...)
	Check(f.t, err)
	return id
}

func (f followed) swap(sub string, position int, price string) {
	f.t.Helper()
	subs := f.stripe.Subscriptions("cus_acme")
	item := subs[slices.IndexFunc(subs, func(s stripetest.Subscription) bool { return s.ID == sub })].Items[position]
	f.dashboard("POST subscriptions/"+sub, "items[0][id]", item.ID, "items[0][price]", f.stripe.PriceID(price))
}

func (f followed) acme() meter.Account { return Must(f.engine.Account(f.t.Context(), "acme"))(f.t) }

// stands checks acme's plan, state and seat add-ons, such as "pro active 2".
func (f followed) stands(want string) {
	f.t.Helper()
	account := f.acme()
	state := meter.Entitle(f.engine.Catalog(), &account, f.clock.Now()).State
	Equal(f.t, "acme", fmt.Sprint(account.Plan, " ", state, " ", account.AddOns["seat"]), want)
}

func (f followed) hears(want string) {
	f.t.Helper()
	f.hearStripe()
	f.stands(want)
}

func (f followed) post(d stripetest.Delivery) answer {
	f.t.Helper()
	return f.do(f.request(f.proxy, "POST /_tollgate/stripe", string(d.Body), "Stripe-Signature", d.Signature))
}

func (f followed) postAll(deliveries []stripetest.Delivery) {
	f.t.Helper()
	for _, d := range deliveries {
		f.post(d).is(200)
	}
	f.catchUp()
}

func signedEvent(body string) stripetest.Delivery {
	return stripetest.Delivery{Body: []byte(body)}.Signed(stripetest.DefaultWebhookSecret, time.Now())
}

func (f followed) changesByStripe() (n int) {
	for _, entry := range decode[struct{ Items []meter.AuditEntry }](f.admin("GET /v1/audit?org=acme", "").is(200)).Items {
		if entry.Actor == "stripe" {
			n++
		}
	}
	return n
}

func (f followed) hasProblems(want ...string) {
	f.t.Helper()
	var kinds []string
	for _, p := range decode[struct{ Items []follow.Problem }](f.admin("GET /v1/billing/problems", "").is(200)).Items {
		kinds = append(kinds, p.Kind+" "+p.Customer)
	}
	Equal(f.t, "problems", kinds, want)
}

func (f followed) storedEvents() []follow.Event {
	var events []follow.Event
	for _, doc := range Must(f.engine.Documents().Store.List(f.t.Context(), meter.ListQuery{Kind: follow.EventKind, Descending: true, Limit: 1000}))(f.t) {
		events = append(events, Must(follow.DecodeEvent(doc))(f.t))
	}
	return events
}

func (f followed) hasCredits(want int64) {
	f.t.Helper()
	var credits int64
	for _, g := range f.acme().Grants {
		credits += g.Credits["calls"]
	}
	Equal(f.t, "credits", credits, want)
}

func TestWebhooksInAnyOrderNumberAndVersionMakeOneChange(t *testing.T) {
	onEachStore(t, following(), func(t *testing.T, s *site) {
		f := linkAcme(s)
		f.stripe.SetEventVersion(stripetest.NewVersion)
		f.clock.Set("2027-02-28T10:00:00Z")
		f.subscribe("pro seat*3 usage", "payment_behavior", "default_incomplete")
		f.admin("POST /v1/orgs/acme/billing/refresh", "").is(200)
		f.stands("pro trial 0") // an incomplete subscription gives nothing

		Check(t, f.stripe.PayInvoice(f.stripe.Invoices("cus_acme")[0].ID))
		deliveries := f.stripe.TakeDeliveries()
		slices.Reverse(deliveries) // "updated", to active, comes before "created", as incomplete
		f.postAll(deliveries)
		rand.New(rand.NewPCG(1, 2)).Shuffle(len(deliveries), func(i, j int) { deliveries[i], deliveries[j] = deliveries[j], deliveries[i] })
		f.postAll(deliveries)
		f.admin("POST /v1/orgs/acme/billing/refresh", "").is(200)
		f.stands("pro active 3")
		Equal(t, "dates", f.acme().Subscription, meter.Subscription{Anchor: Time("2027-02-28T10:00:00Z"), Months: 1})
		Equal(t, "audit entries", f.changesByStripe(), 1)
		f.hasProblems()
	})
}

func TestAWebhookReachesEveryNodeAndOutlivesTheOneThatTookIt(t *testing.T) {
	with := following()
	with.fleet = true
	a := startFollowed(t, with)
	b := followed{a.startNode()}
	sub := a.subscribe("basic")
	a.hears("basic active 0")
	Eventually(t, "the other node refuses", func() bool { return b.call("GET /v1/reports").status == 403 })

	a.swap(sub, 0, "pro")
	a.stripe.SetDown(true)
	a.hears("basic active 0") // every webhook was answered 200
	b.call("GET /v1/things").is(200)
	b.admin("POST /v1/orgs/acme/billing/refresh", "").isProblem(502, "stripe_unavailable")
	a.stop()
	a.stripe.SetDown(false)
	a.clock.Advance(time.Minute)
	Eventually(t, "the other node admits", func() bool { return b.call("GET /v1/reports").status == 200 })
}

// A follower that never runs stands for a node that dies as it sends its 200.
func TestAnAcknowledgedWebhookNeedsNothingMoreOfItsNode(t *testing.T) {
	onEachStore(t, following(), func(t *testing.T, s *site) {
		f := linkAcme(s)
		doomed := follow.New(follow.Config{
			Engine: f.engine, Stripe: f.account, Secrets: []string{stripetest.DefaultWebhookSecret},
			Now: f.clock.Now, Log: NewLog(t).Logger, Metrics: prometheus.NewRegistry(),
		})
		f.subscribe("basic")
		for _, d := range f.stripe.TakeDeliveries() {
			Check(t, doomed.Receive(t.Context(), d.Body, d.Signature))
		}
		f.catchUp()
		f.stands("basic active 0")
	})
}

func TestABadWebhookIsRefusedAndChangesNothing(t *testing.T) {
	f := startFollowed(t, following())
	stored := len(f.storedEvents())
	f.subscribe("basic")
	deliveries := f.stripe.TakeDeliveries()
	d := deliveries[slices.IndexFunc(deliveries, func(d stripetest.Delivery) bool { return d.Type == "customer.subscription.created" })]
	f.post(d.Signed("whsec_another", time.Now())).isProblem(400, "bad_signature", "does not match")
	f.post(d.Signed(stripetest.DefaultWebhookSecret, time.Now().Add(-6*time.Minute))).isProblem(400, "bad_signature", "five minutes")
	f.post(stripetest.Delivery{Body: d.Body}).isProblem(400, "bad_signature", "no Stripe-Signature")
	f.post(stripetest.Delivery{Body: append(slices.Clone(d.Body), ' '), Signature: d.Signature}).isProblem(400, "bad_signature")
	for _, body := range []string{"", "{", "[]", `{"id": "evt_1", "type": "x"}`, `{"id": "evt {1}", "type": "x", "created": 5}`} {
		f.post(signedEvent(body)).isProblem(400, "bad_event")
	}
	f.post(signedEvent(`{"id": "evt_1", "type": "invoice.paid", "created": 5, "livemode": true}`)).isProblem(400, "wrong_mode", "live mode")

	// One that declares its size is refused before it is sent, and one that does not once it passes the limit.
	for size, expect := range map[int64]string{1 << 40: "100-continue", -1: ""} {
		r := f.request(f.proxy, "POST /_tollgate/stripe", "")
		if r.Body, r.ContentLength = io.NopCloser(strings.NewReader(strings.Repeat(" ", follow.MaxWebhookBytes+1))), size; expect != "" {
			r.Header.Set("Expect", expect)
		}
		f.do(r).isProblem(413, "body_too_large")
	}
	f.catchUp()
	f.stands("pro trial 0")
	Equal(t, "events", len(f.storedEvents()), stored)

	r := f.request(f.proxy, "POST /_tollgate/stripe", string(d.Body), "Stripe-Signature", d.Signed(formerStripeSecret, time.Now()).Signature)
	r.ContentLength = -1
	f.do(r).is(200)
	f.catchUp()
	f.stands("basic active 0")
}

func TestWithoutAKeyStripeIsNotFollowed(t *testing.T) {
	s := newSite(t, "starter", ok)
	followed{s}.post(signedEvent("{}")).isProblem(503, "stripe_not_configured")
	s.admin("POST /v1/orgs/acme/billing/refresh", "").isProblem(409, "stripe_not_configured")
}

func TestALiveGatewayTakesOnlyLiveEvents(t *testing.T) {
	f := startFollowed(t, setup{catalog: followedPlans, stripe: &stripetest.Config{Key: "sk_live_site"}})
	f.post(signedEvent(`{"id": "evt_1", "type": "invoice.paid", "created": 5, "livemode": false}`)).isProblem(400, "wrong_mode")
	f.subscribe("basic")
	f.hears("basic active 0")
}

func TestGraceRunsFromTheFirstFailureAndIsGivenOnce(t *testing.T) {
	f := startFollowed(t, following())
	f.subscribe("basic")
	f.hears("basic active 0")
	f.stripe.SetCard("cus_acme", stripetest.FailingCard)
	f.clock.Set("2027-04-01T00:00:00Z") // the first that is heard, after a retry has failed too
	f.hears("basic grace 0")
	Equal(t, "past due since", f.acme().PastDueSince, Time("2027-03-27T01:00:00Z"))
	f.clock.Set("2027-04-03T01:00:00Z")
	f.stands("basic read_only 0")
	invoices := f.stripe.Invoices("cus_acme")
	Check(t, f.stripe.PayInvoice(invoices[len(invoices)-1].ID))
	f.hears("basic active 0")

	f.clock.Set("2027-05-13T00:00:00Z") // Stripe gave up yesterday
	f.hears("basic read_only 0")
	Equal(t, "end", f.acme().CancelAt, Time("2027-05-12T01:00:00Z"))
}

func TestCancellingResumingAndWhatAnOperatorGivesAfterwards(t *testing.T) {
	f := startFollowed(t, following())
	sub := f.subscribe("pro seat*2")
	f.dashboard("POST subscriptions/"+sub, "cancel_at_period_end", "true")
	f.hears("pro active 2")
	Equal(t, "end", f.acme().CancelAt, Time("2027-03-27T00:00:00Z"))
	f.dashboard("POST subscriptions/"+sub, "cancel_at_period_end", "false")
	f.hearStripe()
	Equal(t, "end", f.acme().CancelAt, time.Time{})

	f.dashboard("DELETE subscriptions/" + sub)
	f.hears("pro grace 2")
	f.clock.Advance(7 * 24 * time.Hour)
	f.stands("pro read_only 2")
	for _, plan := range []string{"beta", "basic"} {
		Must(f.engine.PutOrg(t.Context(), meter.Origin{Operator: true}, "acme", meter.OrgChange{Plan: &plan}))(t)
		Check(t, f.follower.Refresh(t.Context(), "acme"))
		f.stands(plan + " active 2")
	}
	f.subscribe("pro_yearly")
	f.hears("pro active 0")
	Equal(t, "months", f.acme().Months, 12)
}

func TestAPlanGivenByHandOutlastsTheSubscriptionThatItReplaces(t *testing.T) {
	f := startFollowed(t, following())
	sub := f.subscribe("basic")
	f.hearStripe()
	Must(f.engine.PutOrg(t.Context(), meter.Origin{Operator: true}, "acme", meter.OrgChange{Plan: new("beta")}))(t)
	f.dashboard("POST subscriptions/"+sub, "cancel_at_period_end", "true")
	f.hears("beta active 0")
	f.clock.Set("2027-04-10T00:00:00Z")
	f.hears("beta active 0")
}

func TestAnEndedSubscriptionFallsToTheFreePlanByTheClock(t *testing.T) {
	f := startFollowed(t, following())
	f.dashboard("POST subscriptions/"+f.subscribe("hobby seat"), "cancel_at_period_end", "true")
	f.hears("hobby active 1")
	f.clock.Set("2027-03-27T00:00:00Z")
	f.stands("hobby grace 1")
	f.clock.Set("2027-04-03T00:00:00Z")
	f.stands("free active 0")
	f.hears("free active 0")
	Equal(t, "dates", f.acme().Subscription, meter.Subscription{})
}

func TestATrialInStripeAPauseAndAScheduledDowngrade(t *testing.T) {
	f := startFollowed(t, following())
	sub := f.subscribe("pro", "trial_period_days", "3")
	f.hears("pro trial 0")
	f.clock.Set("2027-03-02T00:00:00Z")
	f.stands("pro active 0") // before any webhook
	f.hears("pro active 0")

	f.dashboard("POST subscriptions/"+sub, "pause_collection[behavior]", "void", "pause_collection[resumes_at]", fmt.Sprint(Time("2027-03-20T00:00:00Z").Unix()))
	f.hears("pro paused 0")
	Equal(t, "paused until", f.acme().PausedUntil, Time("2027-03-20T00:00:00Z"))
	f.dashboard("POST subscriptions/"+sub, "pause_collection", "")
	f.hears("pro active 0")

	Must(f.engine.Pause(t.Context(), meter.Origin{}, "acme", Time("2027-03-05T00:00:00Z")))(t)
	renewal := Time("2027-04-02T00:00:00Z")
	f.dashboard("POST subscription_schedules/"+f.dashboard("POST subscription_schedules", "from_subscription", sub),
		"phases[0][items][0][price]", f.stripe.PriceID("pro"), "phases[0][start_date]", fmt.Sprint(f.clock.Now().Unix()), "phases[0][end_date]", fmt.Sprint(renewal.Unix()),
		"phases[1][items][0][price]", f.stripe.PriceID("basic"), "phases[1][iterations]", "1")
	f.hears("pro paused 0") // support's own pause stands
	Equal(t, "next plan", fmt.Sprint(f.acme().NextPlan, f.acme().NextPlanAt), fmt.Sprint("basic", renewal))
	f.clock.Set("2027-04-02T00:00:00Z")
	f.stands("basic active 0")
	f.hears("basic active 0")
}

func TestAllOfACustomersSubscriptionsCount(t *testing.T) {
	f := startFollowed(t, following())
	usage, seats := f.subscribe("usage"), f.subscribe("seat*2")
	f.hears("pro trial 2")
	f.dashboard("DELETE subscriptions/" + usage)
	f.hears("pro trial 2")
	pro := f.subscribe("pro seat")
	f.subscribe("basic")
	f.dashboard("POST subscriptions/"+pro, "cancel_at_period_end", "true")
	f.hears("pro active 3")
	f.dashboard("DELETE subscriptions/" + seats)
	f.hears("pro active 1")
	f.clock.Set("2027-03-27T00:00:00Z")
	f.stands("basic active 1")
	f.hears("basic active 0")
}

func TestWhatIsUnknownIsShownAndDowngradesNobody(t *testing.T) {
	f := startFollowed(t, following())
	sub := f.subscribe("pro seat*2")
	f.hearStripe()
	f.swap(sub, 1, "novel")
	f.hears("pro active 2")
	f.swap(sub, 1, "seat")
	f.swap(sub, 0, "novel")
	f.subscribe("basic")
	f.stripe.SetCard("cus_other", stripetest.GoodCard)
	Must(f.stripe.Subscribe("cus_other", []stripetest.Item{{Price: "team"}}))(t)
	f.hears("pro active 2")
	f.hasProblems("unknown_price cus_acme", "unknown_customer cus_other")
	Eventually(t, "the gauge shows it", func() bool {
		return strings.Contains(f.admin("GET /metrics", "").body, `tollgate_stripe_problems{kind="unknown_price"} 1`)
	})

	Check(t, f.gateway.Reload(t.Context(), f.catalog(strings.Replace(followedPlans, "[hobby]", "[hobby, novel]", 1))))
	Eventually(t, "the new catalog is tried", func() bool { return f.acme().Plan == "hobby" })
	f.catchUp()
	f.admin("PUT /v1/orgs/other", `{"stripe_customer": "cus_acme"}`).isProblem(400, "invalid_request", "another org")
	Contains(t, f.admin("PUT /v1/orgs/other", `{"stripe_customer": "cus_other"}`).is(200).body, `"plan":"pro"`)
	f.hasProblems("other_group cus_other")
	f.admin("PUT /v1/orgs/other", `{"stripe_customer": "cus_typo"}`).is(200)
	f.admin("POST /v1/orgs/other/billing/refresh", "").isProblem(409, "stripe_refused")
	Contains(t, f.admin("GET /v1/billing/problems", "").body, "missing_customer")
}

func TestLinkingPutsAnExistingCustomerInForce(t *testing.T) {
	f := startFollowed(t, following())
	for _, org := range []string{"paying", "gone", "comped"} {
		f.stripe.SetCard("cus_"+org, stripetest.GoodCard)
		if sub := Must(f.stripe.Subscribe("cus_"+org, []stripetest.Item{{Price: "basic"}}))(t); org != "paying" {
			f.dashboard("DELETE subscriptions/" + sub)
		}
	}
	Contains(t, f.admin("PUT /v1/orgs/paying", `{"stripe_customer": "cus_paying"}`).is(200).body, `"plan":"basic"`)
	Contains(t, f.admin("PUT /v1/orgs/gone", `{"stripe_customer": "cus_gone"}`).is(200).body, `"plan":"basic"`, "cancel_at")
	Must(f.follower.PutOrg(t.Context(), meter.Origin{}, "comped", meter.OrgChange{Plan: new("free"), StripeCustomer: new("cus_comped")}))(t)
	f.hearStripe()
	Equal(t, "plan", Must(f.engine.Account(t.Context(), "comped"))(t).Plan, "free")
}

func TestCreditsAreGrantedOncePaidAndOnce(t *testing.T) {
	f := startFollowed(t, following())
	checkout := func(price string, params ...string) string {
		return f.dashboard("POST checkout/sessions", append(params, "mode", "payment", "customer", "cus_acme", "success_url", f.api,
			"line_items[0][price]", f.stripe.PriceID(price), "line_items[0][quantity]", "2")...)
	}
	twice := func(want int64) {
		t.Helper()
		f.postAll(slices.Repeat(f.stripe.TakeDeliveries(), 2))
		Check(t, f.follower.Refresh(t.Context(), "acme"))
		f.hasCredits(want)
	}
	debit, bounced := checkout("pack"), checkout("pack")
	Check(t, errors.Join(f.stripe.CompleteCheckoutUnpaid(debit), f.stripe.CompleteCheckoutUnpaid(bounced)))
	twice(0)
	Check(t, errors.Join(f.stripe.SettleCheckout(debit, true), f.stripe.SettleCheckout(bounced, false)))
	twice(200)
	// This one is seen as a Checkout, by its metadata, and as an invoice.
	Check(t, f.stripe.CompleteCheckout(checkout("pack", "invoice_creation[enabled]", "true", "metadata[tollgate_grant]", "pack")))
	twice(400)

	for _, name := range []string{"pack", "pakc"} {
		f.dashboard("POST invoiceitems", "customer", "cus_acme", "amount", "500", "currency", "usd", "metadata[tollgate_grant]", name)
	}
	invoice := f.dashboard("POST invoices", "customer", "cus_acme", "pending_invoice_items_behavior", "include")
	f.dashboard("POST invoices/" + invoice + "/finalize")
	twice(400)
	Check(t, f.stripe.PayInvoice(invoice))
	twice(500)
	f.hasProblems("grant_refused cus_acme")

	for _, coupon := range []string{"PLAIN", "WELCOME"} {
		f.dashboard("POST coupons", "id", coupon, "percent_off", "10", "duration", "forever")
	}
	f.subscribe("basic", "coupon", "PLAIN")
	twice(500)
	Check(t, f.stripe.CompleteCheckout(checkout("pack", "discounts[0][coupon]", "WELCOME", "invoice_creation[enabled]", "true")))
	twice(707)
	f.subscribe("pro", "coupon", "WELCOME")
	twice(707)
}

func TestTheSweepMakesUpMissedWebhooksAndForgetsOldEvents(t *testing.T) {
	onEachStore(t, following(), func(t *testing.T, s *site) {
		f := linkAcme(s)
		f.subscribe("basic")
		missed := f.stripe.TakeDeliveries()
		for i := range 120 { // puts the subscription on the second page
			f.stripe.AddCustomer(fmt.Sprint("cus_", i))
		}
		f.clock.Advance(5 * time.Minute)
		f.catchUp()
		f.stands("basic active 0")

		f.stripe.TakeDeliveries()
		thin := `{"id": "evt_thin", "object": "v2.core.event", "type": "v1.billing.meter.error_report_triggered",
			"created": "2027-02-27T00:04:00.120Z", "related_object": {"id": "mtr_<1>"}}`
		f.post(signedEvent(thin)).is(200)
		events := f.storedEvents()
		Equal(t, "the thin event", events[0].ObjectID+string(events[0].Raw), "mtr_<1>"+thin)
		f.postAll(missed)
		Equal(t, "events after late webhooks", len(f.storedEvents()), len(events))

		f.clock.Advance(follow.EventLife)
		f.admin("POST /v1/billing/sweep", "").is(204)
		f.catchUp()
		for _, e := range f.storedEvents() {
			Equal(t, e.ID+" is old", e.Created.Before(Time("2027-02-28T00:00:00Z")), false)
		}
		Check(t, f.shipper.Flush(t.Context()))
		kept := map[string]bool{}
		Check(t, f.ledger.Documents(t.Context(), follow.EventKind, func(doc rollup.Document) { kept[Must(follow.DecodeEvent(doc))(t).ID] = true }))
		for _, e := range events {
			Equal(t, e.ID+" is in the ledger", kept[e.ID], true)
		}
	})
}

type flakyObserver struct {
	mu     sync.Mutex
	broken bool
	heard  []string
}

func (o *flakyObserver) hear(what string) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.broken {
		return http.ErrServerClosed
	}
	o.heard = append(o.heard, what)
	return nil
}

func (o *flakyObserver) reset(broken bool) (heard string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	heard, o.heard, o.broken = strings.Join(o.heard, " "), nil, broken
	return heard
}

func (o *flakyObserver) Stored(_ context.Context, e follow.Event) error { return o.hear(e.Type) }

func (o *flakyObserver) Refreshed(_ context.Context, org string, s follow.State) error {
	return o.hear(fmt.Sprint(org, ":", len(s.Subscriptions)))
}

func TestAFailingObserverHoldsNothingUpAndHearsLater(t *testing.T) {
	with, observer := following(), &flakyObserver{}
	with.observer = observer
	f := startFollowed(t, with)
	observer.reset(true)
	f.subscribe("basic")
	f.hears("basic active 0")
	f.stop()
	observer.reset(false)
	f.clock.Advance(time.Minute)
	f.startNode().catchUp()
	Contains(t, observer.reset(false), "customer.subscription.created", "invoice.paid", "acme:1")
}
