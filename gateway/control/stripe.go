package control

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
)

func (s *server) addStripeRoutes() {
	register(s, operation{
		id: "refresh-org", pattern: "POST /v1/orgs/{org}/billing/refresh", needs: changeBilling, summary: "Read an org's subscriptions and purchases from Stripe now",
	}, withFollower(s, s.refreshOrg))
	register(s, operation{
		id: "sweep-stripe", pattern: "POST /v1/billing/sweep", needs: operate, summary: "Fetch the events that no webhook has brought", timeout: 15 * time.Minute,
	}, withFollower(s, s.sweepStripe))
	register(s, operation{
		id: "list-stripe-problems", pattern: "GET /v1/billing/problems", needs: seeBilling, summary: "List what in Stripe cannot be put in force",
	}, withFollower(s, s.stripeProblems))
}

// withFollower guards a call that needs Stripe.
func withFollower[In, Out any](s *server, handle func(context.Context, *In) (*Out, error)) func(context.Context, *In) (*Out, error) {
	return func(ctx context.Context, in *In) (*Out, error) {
		if s.Follower == nil {
			return nil, noStripeKey()
		}
		out, err := handle(ctx, in)
		if errors.Is(err, follow.ErrNotLinked) {
			err = problem.New(http.StatusConflict, "no_stripe_customer", "The org has no Stripe customer; PUT /v1/orgs/{org} sets stripe_customer.")
		}
		return out, err
	}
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

func (s *server) stripeProblems(ctx context.Context, in *struct{ Paging }) (*reply[page[follow.Problem]], error) {
	return pageOf(s.Follower.Problems(ctx, in.Cursor, in.Limit))
}
