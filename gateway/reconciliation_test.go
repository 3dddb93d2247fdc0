package gateway_test

import (
	"encoding/csv"
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

const (
	meteredPlans = `
version: 1
upstreams: {api: {urls: ["$API"]}}
meters: {calls: {}}
routes: [{match: /, upstream: api, charge: {calls: 1}}]
plans:
  pro:
    stripe_prices: [pro_monthly]
    quotas: {calls: {limit: 100, per: billing_month, over: bill, stripe_meter: extra}}
`
	firstLine = "/v1/orgs/acme/billing/reconciliation/1803686400-extra"
)

var metered = setup{catalog: meteredPlans, stripe: &stripetest.Config{}}

// subscribeMetered has orgs subscribe now, and use 50 calls too many an hour later.
func (s *site) subscribeMetered(orgs ...string) {
	items := []stripetest.Item{
		{Price: Must(s.stripe.AddPrice(stripetest.Price{LookupKey: "pro_monthly", Interval: "month", Amount: "900"}))(s.t)},
		{Price: Must(s.stripe.AddPrice(stripetest.Price{Interval: "month", Amount: "2", Meter: "extra"}))(s.t)},
	}
	for _, org := range orgs {
		s.stripe.SetCard("cus_"+org, stripetest.GoodCard)
		Must(s.stripe.Subscribe("cus_"+org, items))(s.t)
		s.admin("PUT /v1/orgs/"+org, `{"stripe_customer": "cus_`+org+`"}`).is(200)
	}
	s.hearStripe()
	s.clock.Advance(time.Hour)
	s.catchUp()
	for _, org := range orgs {
		s.useCalls(org, 150)
	}
}

func (s *site) useCalls(org string, calls int) {
	s.admin("POST /v1/consume", fmt.Sprintf(`{"org": %q, "meter": "calls", "quantity": %d}`, org, calls)).is(200)
}

func (s *site) lineStatuses(path string) (statuses []string) {
	for _, l := range decode[struct{ Items []client.Line }](s.admin("GET "+path, "").is(200)).Items {
		statuses = append(statuses, l.Org+" "+l.Status)
	}
	return statuses
}

// The clock stops short of the first report that the agenda would make.
func TestADraftInvoiceHasItsOrgReportedAtOnce(t *testing.T) {
	onEachStore(t, metered, func(t *testing.T, s *site) {
		s.subscribeMetered("acme")
		s.clock.Set("2027-03-27T00:00:05Z")
		s.hearStripe()
		Equal(t, "units that Stripe holds", s.stripe.Total("cus_acme", "extra"), 50)
		s.clock.Advance(time.Hour)
		Equal(t, "lines", s.lineStatuses("/v1/billing/reconciliation"), []string{"acme matched", "acme pending"})
	})
}

func TestFinanceFindsAndResolvesUnbilledUsageByAPI(t *testing.T) {
	s := startSite(t, metered)
	s.subscribeMetered("acme", "beta")
	s.admin("POST /v1/billing/report", "").is(200)
	s.stripe.LoseMeterEvents(1)
	s.useCalls("acme", 7)
	s.admin("POST /v1/billing/report", "").is(200)
	s.clock.Set("2027-03-27T02:00:00Z")
	s.hearStripe()

	Equal(t, "closed lines", s.lineStatuses("/v1/billing/reconciliation?from=2027-03-01&to=2027-03-02"), []string{"acme difference", "beta matched"})
	Equal(t, "unbilled lines", s.lineStatuses("/v1/billing/unbilled"), []string{"acme difference"})
	cursor := s.admin("GET /v1/billing/reconciliation?limit=1&format=csv", "").is(200).header.Get("X-Next-Cursor")
	Equal(t, "the second page", s.lineStatuses("/v1/billing/reconciliation?limit=1&cursor="+cursor), []string{"beta matched", "beta pending"})
	Contains(t, s.admin("GET "+firstLine+"/events", "").is(200).body, `"quantity":150,"included":100,"credited":0,"billable":50`)

	resolve := "POST " + firstLine + "/resolutions"
	s.admin(resolve, `{"action": "bill", "quantity": 8}`).isProblem(409, "unbilled_changed", "has 7")
	s.admin(resolve, `{"action": "write_off", "quantity": 7}`).isProblem(400, "invalid_request", "reason")
	for _, amount := range []string{"0.001", "-1", "0", "1e999999999", "1,50", "1000000"} {
		s.admin(resolve, `{"action": "bill", "quantity": 7, "amount": {"amount": "`+amount+`", "currency": "usd"}}`).isProblem(400, "invalid_request", "0.01 to 999999.99")
	}
	s.admin("GET "+firstLine+"/events?cursor=what", "").isProblem(400, "invalid_request", "cursor")
	s.admin("GET /v1/orgs/acme/billing/reconciliation/1803686401-extra/events", "").isProblem(404, "unknown_line")
	s.admin("GET /v1/billing/reconciliation?org=nobody", "").isProblem(404, "unknown_org")
	s.admin("GET /v1/billing/reconciliation?from=2027-04-01&to=2027-03-01", "").isProblem(400, "invalid_request", "later than from")

	s.with(s.makeToken("books", "finance"), resolve, `{"action": "write_off", "quantity": 7, "reason": "our fault"}`).is(200)
	Contains(t, s.admin("GET /v1/audit?org=acme&limit=1", "").body, "books", "overage.write_off", "our fault", "7 units (0.14 usd)")
	Equal(t, "unbilled lines", s.lineStatuses("/v1/billing/unbilled"), nil)

	s.stripe.SetDown(true)
	s.admin("GET /v1/billing/reconciliation", "").isProblem(502, "stripe_unavailable")
}

func TestNoFormulaRunsInAReconciliation(t *testing.T) {
	s := startSite(t, setup{catalog: strings.Replace(meteredPlans, "extra", `"=cmd"`, 1), stripe: metered.stripe})
	s.signUp("acme", "pro")
	s.useCalls("acme", 150)
	records := Must(csv.NewReader(strings.NewReader(s.admin("GET /v1/billing/reconciliation?format=csv", "").is(200).body)).ReadAll())(t)
	Equal(t, "the line", strings.Join(records[1][:23], ","),
		"acme,1801440000-=cmd,calls,'=cmd,2027-02-01T00:00:00Z,2027-03-01T00:00:00Z,difference,,,150,100,0,50,0,0,,,50,,,,,unknown_customer")
}

func TestReconciliationNeedsAStripeKey(t *testing.T) {
	newSite(t, "starter", ok).admin("GET /v1/billing/reconciliation", "").isProblem(409, "stripe_not_configured")
}

func TestAReportThatStripeDropsLaterIsRejectedAndUnbilled(t *testing.T) {
	s := startSite(t, metered)
	s.subscribeMetered("acme")
	s.stripe.RejectMeterEvents(1)
	s.admin("POST /v1/billing/report", "").is(200)
	s.stripe.AddMeterEvent(stripetest.MeterEvent{EventName: "another", Customer: "cus_acme", Value: 1})
	s.clock.Advance(stripetest.ErrorReportLag)
	s.hearStripe()

	report := decode[struct{ Items []billing.Report }](s.admin("GET /v1/billing/reports?org=acme", "").is(200)).Items[0]
	Equal(t, "the report", string(report.Status)+": "+report.Problem, "rejected: Stripe dropped it: Customer cus_acme was not found.")
	named := map[string]string{}
	for _, e := range decode[struct{ Items []billing.MeterError }](s.admin("GET /v1/billing/meter_errors", "").is(200)).Items {
		named[e.Samples[0].Code] = e.Samples[0].Org
	}
	Equal(t, "errors and their orgs", named, map[string]string{"meter_event_customer_not_found": "acme", "no_meter": ""})
	Contains(t, s.admin("GET /metrics", "").body, "tollgate_meter_events_dropped_total 2")

	s.clock.Set("2027-03-27T02:00:00Z")
	Contains(t, s.admin("GET /v1/billing/unbilled", "").is(200).body, `"cause":"rejected_report","quantity":50`, `"unbilled":50`)
}

// reconciles checks that no invoice differs from the ledger.
func (s *site) reconciles() {
	s.t.Helper()
	for _, l := range decode[struct{ Items []client.Line }](s.admin("GET /v1/billing/reconciliation?from=2027-01-01", "").is(200)).Items {
		Equal(s.t, "differences of "+l.ID, l.Differences, []client.Difference{})
	}
}
