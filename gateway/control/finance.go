package control

import (
	"context"
	"time"

	records "github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
)

type daysInput struct {
	input.Days
	input.Formatted
}

type recordsInput struct {
	input.Days
	input.Listing
}

type stripeEventsInput struct {
	input.Days
	input.Listing
	Type string `query:"type" maxLength:"100" doc:"What the type starts with, such as invoice. or charge.failed."`
}

type stripeEventInput struct {
	ID      string    `path:"id" maxLength:"255"`
	Created time.Time `query:"created" doc:"The event's own, from the list. Without it the whole ledger of events is searched."`
}

type planHistoryInput struct {
	Org string `path:"org" maxLength:"128"`
	input.Formatted
}

func financeCall(id, path, summary string, gives formats, headers ...replyHeader) operation {
	return operation{
		id: id, pattern: "GET /v1/billing/" + path, needs: finance, stripe: needsStripe, summary: summary, timeout: 2 * time.Minute, gives: gives, headers: headers,
	}
}

func (s *server) addFinanceRoutes() {
	register(s, financeCall("list-stripe-events", "stripe_events", "List Stripe's events", jsonOrCSV[page[records.Event]](), completeHeader), s.stripeEvents)
	register(s, financeCall("get-stripe-event", "stripe_events/{id}", "Read one of Stripe's events as it came", formats{jsonType: anyObject}, completeHeader), s.stripeEvent)
	register(s, financeCall("list-discounts", "discounts", "List the discounts in force", jsonOrCSV[page[records.Discount]]()), s.discounts)
	register(s, financeCall("list-mrr", "mrr", "List MRR and ARR by day and currency", jsonOrCSV[page[records.Snapshot]]()), s.snapshots)
	register(s, financeCall("get-billing-figures", "figures", "Work out conversion, overage and recovery", jsonOrCSV[records.Figures](), completeHeader), s.figures)
	registerRecords(s, "list-payments", "payments", "List payments and refunds", (*records.Records).Payments)
	registerRecords(s, "list-failed-invoices", "failed_invoices", "List invoices whose payment failed", (*records.Records).FailedInvoices)
	registerRecords(s, "list-mrr-movements", "mrr/movements", "List each org's part in the changes of MRR", (*records.Records).Movements)
	register(s, operation{
		id: "list-plan-history", pattern: "GET /v1/orgs/{org}/billing/plan_history", needs: finance, timeout: 2 * time.Minute,
		summary: "List an org's changes of plan", gives: jsonOrCSV[page[records.PlanChange]](),
	}, s.planHistory)
}

func registerRecords[Row any](s *server, id, path, summary string, list func(*records.Records, context.Context, records.Query) ([]Row, string, error)) {
	register(s, financeCall(id, path, summary, jsonOrCSV[page[Row]]()), func(ctx context.Context, in *recordsInput) (*document, error) {
		q, err := s.recordsQuery(ctx, in.Days, in.Listing)
		if err != nil {
			return nil, err
		}
		return tableOf[Row](in.Formatted)(list(s.Finance, ctx, q))
	})
}

func (s *server) recordsQuery(ctx context.Context, days input.Days, in input.Listing) (q records.Query, err error) {
	q = records.Query{Org: in.Org, Cursor: in.Cursor, Limit: in.Limit}
	if in.Format == formatCSV {
		q.Limit = maxTableRows
	}
	if q.Range, err = parseDays(days, s.Now()); err != nil {
		return q, err
	}
	return q, s.checkNames(ctx, in.Org, "")
}

func (s *server) stripeEvents(ctx context.Context, in *stripeEventsInput) (*document, error) {
	q, err := s.recordsQuery(ctx, in.Days, in.Listing)
	if err != nil {
		return nil, err
	}
	s.catchUp(ctx)
	return tableOf[records.Event](in.Formatted)(s.Finance.Events(ctx, q, in.Type))
}

func (s *server) stripeEvent(ctx context.Context, in *stripeEventInput) (*document, error) {
	s.catchUp(ctx)
	raw, err := s.Finance.RawEvent(ctx, in.ID, in.Created)
	return &document{jsonType, raw}, err
}

func (s *server) planHistory(ctx context.Context, in *planHistoryInput) (*document, error) {
	changes, err := records.PlanHistory(ctx, s.Engine, in.Org)
	return tableOf[records.PlanChange](in.Formatted)(changes, "", err)
}

func (s *server) discounts(ctx context.Context, in *input.Listing) (*document, error) {
	q, err := s.recordsQuery(ctx, input.Days{}, *in)
	if err != nil {
		return nil, err
	}
	return tableOf[records.Discount](in.Formatted)(s.Finance.Discounts(ctx, q))
}

func (s *server) snapshots(ctx context.Context, in *daysInput) (*document, error) {
	days, err := parseDays(in.Days, s.Now())
	if err != nil {
		return nil, err
	}
	rows, err := s.Finance.Snapshots(ctx, days)
	return tableOf[records.Snapshot](in.Formatted)(rows, "", err)
}

func (s *server) figures(ctx context.Context, in *daysInput) (*document, error) {
	days, err := parseDays(in.Days, s.Now())
	if err != nil {
		return nil, err
	}
	s.catchUp(ctx)
	switch f, err := s.Finance.Figures(ctx, days); {
	case err != nil:
		return nil, err
	case in.Format == formatCSV:
		return csvDocument(recordsOf([]records.Figures{f}))
	default:
		return jsonDocument(f)
	}
}
