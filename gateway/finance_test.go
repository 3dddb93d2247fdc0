package gateway_test

import (
	"encoding/csv"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
)

var financeSetup = setup{stripe: &stripetest.Config{}, catalog: `
version: 1
meters: {calls: {}, seats: {kind: gauge}}
plans:
  basic:
    stripe_prices: [basic, basic_year, basic_yen]
    quotas: {calls: {limit: 10, per: month, over: bill, stripe_meter: calls}, seats: {limit: 1}}
  pro:
    aliases: [standard]
    stripe_prices: [pro]
    quotas: {calls: {limit: 100, per: month}, seats: {limit: 1}}
add_ons:
  seat: {stripe_prices: [seat], adds: {seats: 1}}
lifecycle:
  trial: {plan: pro, length: 14d}
`}

// A firm is a site with prices in Stripe, seen by its finance team.
type firm struct{ *site }

func newFirm(s *site) firm {
	for _, p := range []stripetest.Price{
		{LookupKey: "basic", Interval: "month", Amount: "2000"},
		{LookupKey: "basic_year", Interval: "year", Amount: "10000"},
		{LookupKey: "basic_yen", Interval: "month", Amount: "3000", Currency: "jpy"},
		{LookupKey: "pro", Interval: "month", Amount: "5000"},
		{LookupKey: "seat", Interval: "month", Tiers: []stripetest.Tier{{UpTo: 2, Unit: "1000"}, {Unit: "500"}}},
		{LookupKey: "basic_calls", Interval: "month", Amount: "5", Meter: "calls"},
	} {
		Must(s.stripe.AddPrice(p))(s.t)
	}
	f := firm{s}
	f.quiet() // finance has begun its records before the clock moves
	return f
}

func (f firm) join(org string) {
	f.stripe.SetCard("cus_"+org, stripetest.GoodCard)
	f.admin("PUT /v1/orgs/"+org, `{"stripe_customer": "cus_`+org+`"}`).is(200)
}

func (f firm) buy(org, price string, params ...string) (subscription string) {
	return Must(f.stripe.Subscribe("cus_"+org, []stripetest.Item{{Price: price}}, params...))(f.t)
}

func (f firm) edit(call string, params ...string) {
	f.t.Helper()
	method, path, _ := strings.Cut(call, " ")
	Must(f.stripe.Do(method, path, params...))(f.t)
}

func (f firm) swap(org, price string) {
	sub := f.stripe.Subscriptions("cus_" + org)[0]
	f.edit("POST /v1/subscriptions/"+sub.ID, "items[0][id]", sub.Items[0].ID, "items[0][price]", f.stripe.PriceID(price))
}

// hear delivers each waiting webhook twice, in a seeded order.
func (f firm) hear() {
	f.t.Helper()
	deliveries := slices.Repeat(f.stripe.TakeDeliveries(), 2)
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(deliveries), func(i, j int) { deliveries[i], deliveries[j] = deliveries[j], deliveries[i] })
	for _, d := range deliveries {
		Equal(f.t, "the answer to "+d.Type, Must(d.Post(f.t.Context(), f.proxy+"/_tollgate/stripe"))(f.t), 200)
	}
	f.quiet()
}

func (f firm) quiet() {
	f.t.Helper()
	Eventually(f.t, "the follower and the records to be idle", func() bool {
		return Must(f.finance.Idle(f.t.Context()))(f.t) && Must(f.follower.Idle(f.t.Context()))(f.t)
	})
}

func (f firm) goTo(at string) {
	f.t.Helper()
	f.clock.Set(at)
	f.hear()
}

// shows compares some columns of a CSV.
func (f firm) shows(path, columns string, want ...string) {
	f.t.Helper()
	a := f.admin("GET "+path+map[bool]string{true: "&", false: "?"}[strings.Contains(path, "?")]+"format=csv", "").is(200)
	rows := Must(csv.NewReader(strings.NewReader(a.has("Content-Type", "text/csv; charset=utf-8").body)).ReadAll())(f.t)
	var got []string
	for _, row := range rows[1:] {
		var cells []string
		for name := range strings.FieldsSeq(columns) {
			cells = append(cells, row[slices.Index(rows[0], name)])
		}
		got = append(got, strings.TrimSpace(strings.Join(cells, " ")))
	}
	Equal(f.t, path, got, want)
}

// everyPage reads a listing one row at a time.
func everyPage[Row any](f firm, path string) (rows []Row) {
	for cursor, more := "", true; more; more = cursor != "" {
		p := decode[struct {
			Items []Row
			Next  string `json:"next_cursor"`
		}](f.admin("GET "+path+"&limit=1&cursor="+strings.ReplaceAll(cursor, " ", "%20"), "").is(200))
		rows, cursor = append(rows, p.Items...), p.Next
	}
	return rows
}

const movementColumns = "date currency status opening_mrr new_mrr imported_mrr expansion_mrr contraction_mrr churned_mrr mrr arr cancelled_mrr paying_orgs"

func TestMRRAddsUpFromDayToDay(t *testing.T) {
	f := newFirm(startSite(t, financeSetup))
	for _, org := range []string{"ann", "seats", "trial", "up", "yen"} {
		f.join(org)
	}
	annual := f.buy("ann", "basic_year")
	seats := f.buy("seats", "basic", "items[1][price]", f.stripe.PriceID("seat"), "items[1][quantity]", "3", "items[2][price]", f.stripe.PriceID("basic_calls"))
	f.buy("trial", "pro", "trial_period_days", "2")
	f.buy("up", "basic")
	yen := f.buy("yen", "basic_yen")
	f.hear()

	f.goTo("2027-02-28T00:00:00Z")
	f.swap("up", "pro")
	f.edit("POST /v1/subscriptions/"+annual, "cancel_at_period_end", "true")
	f.edit("POST /v1/subscriptions/"+seats, "pause_collection[behavior]", "void")
	f.edit("DELETE /v1/subscriptions/" + yen)
	f.hear()

	f.goTo("2027-03-01T00:00:00Z")
	f.edit("DELETE /v1/subscriptions/" + annual)
	f.clock.Advance(-time.Second) // a node whose clock is behind cannot alter a closed day
	f.hear()
	f.shows("/v1/billing/mrr?from=2027-02-01&to=2027-04-01", movementColumns,
		"2027-02-27 jpy final 0 3000 0 0 0 0 3000 36000 0 1",
		"2027-02-27 usd final 0.00 73.33 0.00 0.00 0.00 0.00 73.33 880.00 0.00 3",
		"2027-02-28 jpy final 3000 0 0 0 0 3000 0 0 3000 0",
		"2027-02-28 usd final 73.33 0.00 0.00 30.00 45.00 0.00 58.33 700.00 8.33 3",
		"2027-03-01 jpy open 0 0 0 0 0 0 0 0 0 0",
		"2027-03-01 usd open 58.33 50.00 0.00 0.00 0.00 8.33 100.00 1200.00 0.00 3")
	f.shows("/v1/billing/mrr/movements?from=2027-02-01&to=2027-04-01&org=ann", "date kind from_mrr to_mrr cancelled",
		"2027-02-27 new 0.00 8.33 false", "2027-02-28 unchanged 8.33 8.33 true", "2027-03-01 churned 8.33 0.00 false")
	Equal(t, "movements over pages", len(everyPage[finance.Movement](f, "/v1/billing/mrr/movements?from=2027-02-01&to=2027-04-01")), 10)
}

func TestDaysWithoutANodeAreMarkedAndClosedOnce(t *testing.T) {
	with := financeSetup
	with.fleet = true
	f := newFirm(startSite(t, with))
	f.join("stays")
	f.join("leaves")
	f.buy("stays", "basic")
	leaving := f.buy("leaves", "pro")
	f.stripe.SetCard("cus_old", stripetest.GoodCard)
	f.buy("old", "basic_year")
	f.hear()
	f.stop()
	f.clock.Set("2027-02-28T12:00:00Z")
	f.edit("DELETE /v1/subscriptions/" + leaving)
	f.clock.Set("2027-03-01T09:00:00Z")

	nodes := []firm{{f.startNode()}, {f.startNode()}}
	nodes[0].join("old")
	nodes[1].hear()
	for _, node := range nodes {
		Eventually(t, "both nodes' work", func() bool { return strings.Contains(node.admin("GET /v1/billing/mrr", "").body, `"mrr":"28.33"`) })
		node.quiet()
		node.shows("/v1/billing/mrr?from=2027-02-01", movementColumns,
			"2027-02-27 usd late 0.00 70.00 0.00 0.00 0.00 0.00 70.00 840.00 0.00 2",
			"2027-02-28 usd late 70.00 0.00 0.00 0.00 0.00 0.00 70.00 840.00 0.00 2",
			"2027-03-01 usd open 70.00 0.00 8.33 0.00 0.00 50.00 28.33 340.00 50.00 2")
	}

	f = nodes[0]
	nodes[1].stop()
	f.admin("PUT /v1/orgs/stays", `{"stripe_customer": ""}`).is(200)
	f.goTo("2027-03-02T00:00:00Z")
	f.shows("/v1/billing/mrr/movements?from=2027-03-02", "org kind from_mrr", "stays churned 20.00")
}

func TestDiscountsAreListedAndLowerMRRWhileTheyRecur(t *testing.T) {
	f := newFirm(startSite(t, financeSetup))
	f.edit("POST /v1/coupons", "id", "spring", "name", "=HYPERLINK(1)", "percent_off", "25.5", "duration", "repeating", "duration_in_months", "1")
	f.edit("POST /v1/coupons", "id", "friend", "amount_off", "500", "currency", "jpy", "duration", "forever")
	f.join("acme")
	f.join("yen")
	f.buy("acme", "pro", "coupon", "spring")
	f.edit("POST /v1/customers/cus_yen", "coupon", "friend")
	f.buy("yen", "basic_yen")
	f.hear()
	const columns = "org coupon name percent_off amount_off currency duration months ends_at"
	f.shows("/v1/billing/discounts", columns, "acme spring '=HYPERLINK(1) 25.5   repeating 1 2027-03-27T00:00:00Z", "yen friend   500 jpy forever 0")
	f.shows("/v1/billing/discounts?org=yen", "coupon", "friend")
	f.shows("/v1/billing/mrr", "currency mrr", "jpy 2500", "usd 37.25")

	f.goTo("2027-03-27T00:00:00Z")
	f.shows("/v1/billing/discounts", "coupon", "friend")
	f.shows("/v1/billing/mrr?from=2027-03-27", "currency expansion_mrr mrr", "jpy 0 2500", "usd 12.75 50.00")
}

func TestPaymentsReadTheSameInEitherVersionAndAnyOrder(t *testing.T) {
	t.Parallel()
	for _, version := range []stripetest.Version{stripetest.OldVersion, stripetest.NewVersion} {
		t.Run(string(version), func(t *testing.T) {
			with := financeSetup
			with.fleet = version == stripetest.NewVersion
			f := newFirm(startSite(t, with))
			f.stripe.SetEventVersion(version)
			f.stripe.SetCard("cus_yen", stripetest.GoodCard)
			f.buy("yen", "basic_yen")
			f.clock.Advance(time.Minute)
			f.join("acme")
			f.buy("acme", "pro")
			invoice, inYen := f.stripe.Invoices("cus_acme")[0], f.stripe.Invoices("cus_yen")[0]
			for _, cents := range []int64{1050, 200} {
				f.clock.Advance(time.Minute)
				Must(f.stripe.Refund(invoice.Charge, cents))(t)
			}
			f.clock.Advance(time.Minute)
			f.join("poor")
			f.stripe.SetCard("cus_poor", stripetest.FailingCard)
			f.buy("poor", "basic")
			f.hear()
			f.join("yen") // after it has paid
			f.shows("/v1/billing/payments", "org type status currency amount net refunded reason",
				"yen payment succeeded jpy 3000 3000 0",
				"acme payment succeeded usd 50.00 50.00 12.50",
				"acme refund succeeded usd 10.50 -10.50",
				"acme refund succeeded usd 2.00 -2.00",
				"poor payment failed usd 20.00 0.00 0.00 card_declined")
			f.shows("/v1/billing/payments?org=acme", "invoice refund_of", invoice.ID, invoice.ID+" "+invoice.Charge, invoice.ID+" "+invoice.Charge)

			if !with.fleet {
				return
			}
			// More refunds than a charge embeds, heard of while Stripe is away.
			for range 12 {
				Must(f.stripe.Refund(inYen.Charge, 100))(t)
			}
			f.stripe.SetDown(true)
			f.hear()
			f.stripe.SetDown(false)
			f.clock.Advance(time.Minute)
			f.quiet()
			rows := everyPage[finance.Payment](f, "/v1/billing/payments?org=yen")
			Equal(t, "rows", len(rows), 13)
			Equal(t, "refunded", rows[0].Refunded, "1200")
		})
	}
}

func TestFiguresByRouteAndAsMetrics(t *testing.T) {
	onEachStore(t, financeSetup, func(t *testing.T, s *site) {
		f := newFirm(s)
		for _, org := range []string{"up", "pays", "owes", "idle"} {
			f.join(org)
		}
		for _, org := range []string{"up", "pays", "owes"} {
			f.buy(org, "basic", "items[1][price]", f.stripe.PriceID("basic_calls"))
		}
		f.hear()
		for org, calls := range map[string]int{"up": 1, "pays": 11, "owes": 10, "idle": 1} {
			f.admin("POST /v1/consume", fmt.Sprintf(`{"org": %q, "meter": "calls", "quantity": %d}`, org, calls)).is(200)
		}
		f.admin("POST /v1/billing/report", "").is(200)
		f.swap("up", "pro")
		f.hear()
		figures := func(query string) finance.Figures {
			return decode[finance.Figures](f.admin("GET /v1/billing/figures"+query, "").is(200))
		}
		got := figures("")
		Equal(t, "trials", got.Trials, finance.Ratio{Count: 3, Of: 3, Undecided: 1, Rate: "1.0000"})
		Equal(t, "upgrades", got.Upgrades, finance.Ratio{Count: 1, Of: 3, Rate: "0.3333"})
		Equal(t, "overage", got.Overage, finance.Ratio{Count: 1, Of: 4, Rate: "0.2500"})
		f.shows("/v1/orgs/up/billing/plan_history", "kind from to", "trial_start  pro", "trial_end pro basic", "upgrade basic pro")

		f.stripe.SetCard("cus_pays", stripetest.FailingCard)
		f.stripe.SetCard("cus_owes", stripetest.NoCard)
		f.goTo("2027-03-27T02:00:00Z")
		Equal(t, "recovery", figures("").Recovery, finance.Ratio{Undecided: 2})
		Check(t, f.stripe.PayInvoice(f.stripe.Subscriptions("cus_pays")[0].LatestInvoice))
		f.edit("DELETE /v1/subscriptions/" + f.stripe.Subscriptions("cus_owes")[0].ID)
		f.hear()
		f.shows("/v1/billing/failed_invoices?org=pays", "outcome failed_at recovered_at", "recovered 2027-03-27T01:00:00Z 2027-03-27T02:00:00Z")
		f.shows("/v1/billing/figures?from=2027-02-01", "trial_conversion.rate payment_recovery.count payment_recovery.of", "0.7500 1 2")
		Equal(t, "another month's", figures("?from=2027-01-01&to=2027-02-01"), finance.Figures{From: Time("2027-01-01T00:00:00Z"), To: Time("2027-02-01T00:00:00Z")})

		f.clock.Advance(time.Hour)
		Eventually(t, "the gauges", func() bool {
			return strings.Contains(f.admin("GET /metrics", "").body, `tollgate_finance_ratio{figure="payment_recovery"} 0.5`)
		})
		Contains(t, f.admin("GET /metrics", "").body, `tollgate_finance_cases{figure="trial_conversion",outcome="no"} 1`,
			`tollgate_finance_ratio{figure="overage_frequency"} 0.25`, `tollgate_webhook_to_entitlement_seconds_count{since="received"}`)
	})
}

func TestTheTimeToEntitlementIncludesWaitingForStripe(t *testing.T) {
	f := newFirm(startSite(t, financeSetup))
	f.join("acme")
	f.buy("acme", "pro")
	f.stripe.SetDown(true)
	f.clock.Advance(time.Minute)
	f.hear()
	f.stripe.SetDown(false)
	f.clock.Advance(2 * time.Minute)
	f.quiet()
	got := decode[finance.Figures](f.admin("GET /v1/billing/figures", "").is(200))
	Equal(t, "since received", got.Webhooks, finance.Timing{Count: 1, Within15m: 1, TotalMs: 120_000, MeanMs: 120_000, MaxMs: 120_000})
	Equal(t, "since created", got.Events.MaxMs, 180_000)
}

func TestRawEventsOutliveTheStoresCopy(t *testing.T) {
	onEachStore(t, financeSetup, func(t *testing.T, s *site) {
		f := newFirm(s)
		f.join("acme")
		f.join("other")
		f.buy("acme", "pro")
		f.buy("other", "pro")
		var sent stripetest.Delivery
		for _, d := range f.stripe.TakeDeliveries() {
			Must(d.Post(t.Context(), f.proxy+"/_tollgate/stripe"))(t)
			if d.Type == "invoice.paid" {
				sent = d
			}
		}
		for _, now := range []string{"2027-02-27T00:00:00Z", "2027-04-10T00:00:00Z"} {
			f.goTo(now)
			const february = "/v1/billing/stripe_events?from=2027-02-01&to=2027-03-01"
			events := everyPage[finance.Event](f, february+"&type=invoice.paid")
			Equal(t, "events", len(events), 2)
			Equal(t, "orgs", []string{events[0].Org, events[1].Org}, []string{"acme", "other"})
			f.shows(february+"&type=invoice.paid&org=other", "id", sent.EventID)
			for _, query := range []string{"", "?created=2027-02-27T00:00:00Z"} {
				Equal(t, "the body", f.admin("GET /v1/billing/stripe_events/"+sent.EventID+query, "").is(200).body, string(sent.Body))
			}
		}
		f.admin("GET /v1/billing/stripe_events/evt_none", "").isProblem(404, "unknown_event")
	})
}

func TestFinanceCallsRefuseBadQuestions(t *testing.T) {
	f := newFirm(startSite(t, financeSetup))
	f.admin("GET /v1/billing/payments?org=nobody", "").isProblem(404, "unknown_org")
	f.admin("GET /v1/orgs/nobody/billing/plan_history", "").isProblem(404, "unknown_org")
	f.admin("GET /v1/billing/mrr?from=2027-02-01T10:00:00Z", "").isProblem(400, "invalid_request", "from", "not a day")
	f.admin("GET /v1/billing/figures?from=2027-03-01&to=2027-02-01", "").isProblem(400, "invalid_request", "later than from")
	f.with(f.makeToken("shop", "app"), "GET /v1/billing/mrr", "").isProblem(403, "forbidden")
	Equal(t, "no rows", f.with(f.makeToken("books", "finance"), "GET /v1/billing/mrr", "").is(200).body, `{"items":[],"next_cursor":""}`+"\n")
}

func TestPlanHistoryNeedsNoStripe(t *testing.T) {
	f := firm{startSite(t, setup{catalog: financeSetup.catalog})}
	for _, plan := range []string{"basic", "standard", "pro", "basic"} {
		f.signUp("acme", plan)
	}
	f.shows("/v1/orgs/acme/billing/plan_history", "kind from to actor", "start  basic admin", "upgrade basic pro admin", "downgrade pro basic admin")
	f.admin("GET /v1/billing/payments", "").isProblem(409, "stripe_not_configured")
}
