package control

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	records "github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Days are a range of whole UTC days. Like [Listing], it is exported for the
// same reason as [Paging].
type Days struct {
	From string `query:"from" doc:"The first UTC day, as 2027-03-01. By default the start of the month."`
	To   string `query:"to" doc:"The day after the last. By default the end of the current month."`
}

// A Listing selects a page of records, or all of them as CSV.
type Listing struct {
	Org string `query:"org" maxLength:"128" doc:"All orgs by default."`
	Paging
	Formatted
}

type daysInput struct {
	Days
	Formatted
}

type recordsInput struct {
	Days
	Listing
}

type stripeEventsInput struct {
	Days
	Listing
	Type string `query:"type" maxLength:"100" doc:"What the type starts with, such as invoice. or charge.failed."`
}

type stripeEventInput struct {
	ID      string    `path:"id" maxLength:"255"`
	Created time.Time `query:"created" doc:"The event's own, from the list. Without it the whole ledger of events is searched."`
}

type planHistoryInput struct {
	Org string `path:"org" maxLength:"128"`
	Formatted
}

func (s *server) addFinanceRoutes() {
	call := func(id, path, summary string) operation {
		return operation{id: id, pattern: "GET " + path, needs: finance, summary: summary, timeout: 2 * time.Minute}
	}
	registerTable[page[records.Event]](s, call("list-stripe-events", "/v1/billing/stripe_events", "List Stripe's events"), withFollower(s, s.stripeEvents))
	register(s, call("get-stripe-event", "/v1/billing/stripe_events/{id}", "Read one of Stripe's events as it came"), withFollower(s, s.stripeEvent))
	registerTable[page[records.PlanChange]](s, call("list-plan-history", "/v1/orgs/{org}/billing/plan_history", "List an org's changes of plan"), s.planHistory)
	registerTable[page[records.Discount]](s, call("list-discounts", "/v1/billing/discounts", "List the discounts in force"), withFollower(s, s.discounts))
	registerTable[page[records.Snapshot]](s, call("list-mrr", "/v1/billing/mrr", "List MRR and ARR by day and currency"), withFollower(s, s.snapshots))
	registerTable[records.Figures](s, call("get-billing-figures", "/v1/billing/figures", "Work out conversion, overage and recovery"), withFollower(s, s.figures))
	registerRecords(s, call("list-payments", "/v1/billing/payments", "List payments and refunds"), (*records.Records).Payments)
	registerRecords(s, call("list-failed-invoices", "/v1/billing/failed_invoices", "List invoices whose payment failed"), (*records.Records).FailedInvoices)
	registerRecords(s, call("list-mrr-movements", "/v1/billing/mrr/movements", "List each org's part in the changes of MRR"), (*records.Records).Movements)
}

func registerRecords[Row any](s *server, op operation, list func(*records.Records, context.Context, records.Query) ([]Row, string, error)) {
	registerTable[page[Row]](s, op, withFollower(s, func(ctx context.Context, in *recordsInput) (*document, error) {
		q, err := s.recordsQuery(ctx, in.Days, in.Listing)
		if err != nil {
			return nil, err
		}
		return tableOf[Row](in.Formatted)(list(s.Finance, ctx, q))
	}))
}

func (d Days) parse(now time.Time) (rollup.Range, error) {
	for _, given := range [][2]string{{"from", d.From}, {"to", d.To}} {
		if date, err := time.Parse(time.DateOnly, given[1]); given[1] != "" && (err != nil || date.Year() < 2000 || date.Year() > 2100) {
			return rollup.Range{}, badField(given[0], fmt.Sprintf("%.64q is not a day from 2000 to 2100; write one like 2027-03-01", given[1]))
		}
	}
	r, _, err := parseRange(d.From, d.To, "UTC", now)
	if err == nil && !r.From.Before(r.To) {
		err = badField("to", "must be later than from; give both")
	}
	return r, err
}

func (s *server) recordsQuery(ctx context.Context, days Days, in Listing) (q records.Query, err error) {
	q = records.Query{Org: in.Org, Cursor: in.Cursor, Limit: in.Limit}
	if in.Format == formatCSV {
		q.Limit = maxTableRows
	}
	if q.Range, err = days.parse(s.Now()); err != nil {
		return q, err
	}
	return q, s.checkNames(ctx, in.Org, "")
}

func (s *server) stripeEvents(ctx context.Context, in *stripeEventsInput) (*document, error) {
	q, err := s.recordsQuery(ctx, in.Days, in.Listing)
	if err != nil {
		return nil, err
	}
	s.Shipper.CatchUp(ctx, catchUpPatience)
	return tableOf[records.Event](in.Formatted)(s.Finance.Events(ctx, q, in.Type))
}

func (s *server) stripeEvent(ctx context.Context, in *stripeEventInput) (*document, error) {
	s.Shipper.CatchUp(ctx, catchUpPatience)
	raw, err := s.Finance.RawEvent(ctx, in.ID, in.Created)
	if errors.Is(err, records.ErrUnknownEvent) {
		err = problem.New(http.StatusNotFound, "unknown_event", "id: no such event has come from Stripe; GET /v1/billing/stripe_events lists them")
	}
	return &document{"application/json", raw}, err
}

func (s *server) planHistory(ctx context.Context, in *planHistoryInput) (*document, error) {
	changes, err := records.PlanHistory(ctx, s.Engine, in.Org)
	return tableOf[records.PlanChange](in.Formatted)(changes, "", err)
}

func (s *server) discounts(ctx context.Context, in *Listing) (*document, error) {
	q, err := s.recordsQuery(ctx, Days{}, *in)
	if err != nil {
		return nil, err
	}
	return tableOf[records.Discount](in.Formatted)(s.Finance.Discounts(ctx, q))
}

func (s *server) snapshots(ctx context.Context, in *daysInput) (*document, error) {
	days, err := in.parse(s.Now())
	if err != nil {
		return nil, err
	}
	rows, err := s.Finance.Snapshots(ctx, days)
	return tableOf[records.Snapshot](in.Formatted)(rows, "", err)
}

func (s *server) figures(ctx context.Context, in *daysInput) (*document, error) {
	days, err := in.parse(s.Now())
	if err != nil {
		return nil, err
	}
	s.Shipper.CatchUp(ctx, catchUpPatience)
	switch f, err := s.Finance.Figures(ctx, days); {
	case err != nil:
		return nil, err
	case in.Format == formatCSV:
		return csvDocument([]records.Figures{f})
	default:
		return jsonDocument(f)
	}
}
