package control

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/billing/reconcile"
)

type reconciliationInput struct {
	Org    string `query:"org" maxLength:"128" doc:"All orgs by default."`
	From   string `query:"from" doc:"Periods that end after this RFC 3339 time or UTC date. By default the start of last month, or of an org's earliest period that is not settled."`
	To     string `query:"to" doc:"Periods that start before this. No end by default."`
	Format string `query:"format" enum:"json,csv" default:"json"`
	Cursor string `query:"cursor" maxLength:"256"`
	Limit  int    `query:"limit" minimum:"1" maximum:"1000" doc:"How many orgs a page covers. All by default."`
}

type reconciliationReply struct {
	ContentType string `header:"Content-Type" hidden:"true"`
	NextCursor  string `header:"X-Next-Cursor" doc:"The body's next_cursor, which CSV has no place for."`
	Body        []byte
}

func (s *server) addReconciliationRoutes() {
	const line = "/v1/orgs/{org}/billing/reconciliation/{line}"
	register(s, operation{
		id: "reconcile", pattern: "GET /v1/billing/reconciliation", needs: seeBilling, stripe: needsStripe, timeout: 15 * time.Minute,
		summary: "Set usage against Stripe's invoices", gives: jsonOrCSV[page[reconcile.Line]](), headers: []replyHeader{completeHeader},
	}, s.reconciliation(func(reconcile.Line) bool { return false }))
	register(s, operation{
		id: "list-unbilled", pattern: "GET /v1/billing/unbilled", needs: seeBilling, stripe: needsStripe, timeout: 15 * time.Minute,
		summary: "List the lines with overage that no invoice has", gives: jsonOrCSV[page[reconcile.Line]](), headers: []replyHeader{completeHeader},
	}, s.reconciliation(func(l reconcile.Line) bool { return l.Unbilled == 0 }))
	register(s, operation{
		id: "list-line-events", pattern: "GET " + line + "/events", needs: seeBilling, stripe: needsStripe,
		summary: "List the events behind a line", headers: []replyHeader{completeHeader},
	}, s.lineEvents)
	register(s, operation{
		id: "resolve-line", pattern: "POST " + line + "/resolutions", needs: finance, stripe: needsStripe, timeout: 2 * time.Minute,
		summary: "Bill or write off a line's unbilled units, or accept its other differences",
	}, s.resolveLine)
}

func (s *server) reconciliation(leaveOut func(reconcile.Line) bool) func(context.Context, *reconciliationInput) (*reconciliationReply, error) {
	return func(ctx context.Context, in *reconciliationInput) (*reconciliationReply, error) {
		from, fromErr := optionalInstant("from", in.From)
		to, toErr := optionalInstant("to", in.To)
		if err := cmp.Or(fromErr, toErr); err != nil {
			return nil, err
		}
		s.catchUp(ctx)
		lines, next, err := s.Reconciler.Lines(ctx, reconcile.Query{Org: in.Org, From: from, To: to, Cursor: in.Cursor, Limit: in.Limit})
		if err != nil {
			return nil, err
		}
		var body *document
		if lines = slices.DeleteFunc(append([]reconcile.Line{}, lines...), leaveOut); in.Format == formatCSV {
			body, err = csvDocument(reconciliationRecords(lines))
		} else {
			body, err = jsonDocument(page[reconcile.Line]{lines, next})
		}
		return &reconciliationReply{body.ContentType, next, body.Body}, err
	}
}

func (s *server) lineEvents(ctx context.Context, in *struct {
	Org    string `path:"org"`
	Line   string `path:"line"`
	Cursor string `query:"cursor" maxLength:"8192"`
	Limit  int    `query:"limit" default:"1000" minimum:"1" maximum:"10000"`
}) (*reply[page[reconcile.LineEvent]], error) {
	s.catchUp(ctx)
	return pageOf(s.Reconciler.Events(ctx, in.Org, in.Line, in.Cursor, in.Limit))
}

type lineDecision struct {
	reconcile.Decision
	Reason string `json:"reason,omitempty" maxLength:"500" doc:"Required to write off or accept."`
}

func (s *server) resolveLine(ctx context.Context, in *struct {
	Org  string `path:"org"`
	Line string `path:"line"`
	Body lineDecision
}) (*reply[reconcile.Resolution], error) {
	resolution, err := s.Reconciler.Resolve(ctx, origin(ctx, in.Body.Reason), in.Org, in.Line, in.Body.Decision)
	return &reply[reconcile.Resolution]{resolution}, err
}
