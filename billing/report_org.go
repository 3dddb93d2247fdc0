package billing

import (
	"context"
	"errors"
	"fmt"

	"github.com/tollgate-gw/tollgate/meter"
)

// ReportOrg sends one org's overage now, and fails unless all of it has reached
// Stripe. It covers all that this node has served, and what other nodes have
// shipped. It does not wait for a round: the outbox keeps the two apart.
// A [ConflictError] needs a person; any other may pass.
func (r *Reporter) ReportOrg(ctx context.Context, org string) error {
	placed, err := r.placeOrg(ctx, org)
	if err != nil {
		return err
	}
	since := r.cfg.Now().Add(-lookBack).Unix()
	done, err := r.reportAll(ctx, [][]overage{overagesInUse(placed, func(p *meter.Placed) bool { return p.Last >= since })})
	if err != nil || len(done.Setbacks) == 0 {
		return err
	}
	s := done.Setbacks[0]
	what := fmt.Sprintf("%d units of overage on %s have not reached Stripe", s.Quantity, s.Meter)
	if s.Quantity == 0 { // the outbox could not be read
		what = "overage on " + s.Meter + " may not have reached Stripe"
	}
	if _, fromStripe := errors.AsType[*StripeError](done.cause); fromStripe || (done.cause != nil && !isBlocked(done.cause)) {
		return fmt.Errorf("%s: %w", what, done.cause)
	}
	return &ConflictError{"overage_not_reported", what + ": " + s.Detail}
}
