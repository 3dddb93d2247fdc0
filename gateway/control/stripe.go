package control

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
)

func (s *server) addStripeRoutes() {
	register(s, operation{
		id: "refresh-org", pattern: "POST /v1/orgs/{org}/billing/refresh", needs: changeBilling, stripe: needsStripe,
		summary: "Read an org's subscriptions and purchases from Stripe now",
	}, s.refreshOrg)
	register(s, operation{
		id: "sweep-stripe", pattern: "POST /v1/billing/sweep", needs: operate, stripe: needsStripe,
		summary: "Fetch the events that no webhook has brought", timeout: 15 * time.Minute,
	}, s.sweepStripe)
	register(s, operation{
		id: "list-stripe-problems", pattern: "GET /v1/billing/problems", needs: seeBilling, stripe: needsStripe,
		summary: "List what in Stripe cannot be put in force",
	}, s.stripeProblems)
}

func (s *server) refreshOrg(ctx context.Context, in *orgInput) (*reply[org], error) {
	if err := s.Follower.Refresh(ctx, in.Org); err != nil {
		return nil, err
	}
	return s.orgReply(s.Engine.Account(ctx, in.Org))
}

func (s *server) sweepStripe(ctx context.Context, _ *struct{}) (*struct{}, error) {
	return nil, s.Follower.Sweep(ctx)
}

func (s *server) stripeProblems(ctx context.Context, in *input.Paging) (*reply[page[follow.Problem]], error) {
	return pageOf(s.Follower.Problems(ctx, in.Cursor, in.Limit))
}
