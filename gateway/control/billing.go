package control

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
)

func (s *server) addBillingRoutes() {
	register(s, operation{
		id: "report-overage", pattern: "POST /v1/billing/report", needs: finance, stripe: needsStripe, timeout: 15 * time.Minute,
		summary: "Report pending overage to Stripe now",
	}, s.report)
	register(s, operation{id: "list-reports", pattern: "GET /v1/billing/reports", needs: seeBilling, summary: "List an org's reports, newest first"}, s.reports)
	register(s, operation{
		id: "list-meter-errors", pattern: "GET /v1/billing/meter_errors", needs: seeBilling, summary: "List the meter events that Stripe has dropped, newest first",
	}, s.meterErrors)
}

func (s *server) report(ctx context.Context, _ *struct{}) (*reply[billing.Round], error) {
	round, err := s.Reporter.Report(ctx)
	return &reply[billing.Round]{round}, err
}

func (s *server) reports(ctx context.Context, in *orgPageInput) (*reply[page[billing.Report]], error) {
	if _, err := s.Engine.Account(ctx, in.Org); err != nil {
		return nil, err
	}
	return pageOf(billing.Reports(ctx, s.Engine.Documents().Store, in.Org, in.Cursor, in.Limit))
}

func (s *server) meterErrors(ctx context.Context, in *input.Paging) (*reply[page[billing.MeterError]], error) {
	return pageOf(billing.MeterErrors(ctx, s.Engine.Documents().Store, in.Cursor, in.Limit))
}
