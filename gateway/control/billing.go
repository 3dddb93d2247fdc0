package control

import (
	"context"
	"net/http"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
)

func (s *server) addBillingRoutes() {
	register(s, operation{
		id: "report-overage", pattern: "POST /v1/billing/report", needs: finance, summary: "Report pending overage to Stripe now", timeout: 15 * time.Minute,
	}, s.report)
	register(s, operation{id: "list-reports", pattern: "GET /v1/billing/reports", needs: seeBilling, summary: "List an org's reports, newest first"}, s.reports)
	register(s, operation{
		id: "list-meter-errors", pattern: "GET /v1/billing/meter_errors", needs: seeBilling, summary: "List the meter events that Stripe has dropped, newest first",
	}, s.meterErrors)
	s.addReconciliationRoutes()
}

func noStripeKey() error {
	return problem.New(http.StatusConflict, "stripe_not_configured", "This node has no Stripe key; set STRIPE_SECRET_KEY and restart it.")
}

func (s *server) report(ctx context.Context, _ *struct{}) (*reply[billing.Round], error) {
	if s.Reporter == nil {
		return nil, noStripeKey()
	}
	round, err := s.Reporter.Report(ctx)
	return &reply[billing.Round]{round}, err
}

func (s *server) reports(ctx context.Context, in *orgPageInput) (*reply[page[billing.Report]], error) {
	if _, err := s.Engine.Account(ctx, in.Org); err != nil {
		return nil, err
	}
	return pageOf(billing.Reports(ctx, s.Engine.Documents().Store, in.Org, in.Cursor, in.Limit))
}

func (s *server) meterErrors(ctx context.Context, in *Paging) (*reply[page[billing.MeterError]], error) {
	return pageOf(billing.MeterErrors(ctx, s.Engine.Documents().Store, in.Cursor, in.Limit))
}
