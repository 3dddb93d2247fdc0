package billing

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

// ReportOrg sends one org's overage now, and fails unless all of it has reached
// Stripe. It covers all that this node has served, and what other nodes have
// shipped. It does not wait for a round: the outbox keeps the two apart.
// A [ConflictError] needs a person; any other may pass.
func (r *Reporter) ReportOrg(ctx context.Context, org string) error {
	tallies, err := r.talliesOf(ctx, org, r.cfg.Now().Add(-lookBack))
	if err != nil {
		return err
	}
	done, err := r.reportAll(ctx, [][]line{linesOf(replayByMeter(tallies))})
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

// talliesOf reads an org's usage since a time, and as much before it as
// decides what of that usage is billable.
func (r *Reporter) talliesOf(ctx context.Context, org string, since time.Time) ([]rollup.Tally, error) {
	ctx, cancel := context.WithTimeout(ctx, ledgerTimeout)
	defer cancel()
	if err := r.cfg.Shipper.Flush(ctx); err != nil {
		return nil, err
	}
	tallies, err := r.cfg.Ledger.TalliesOf(ctx, org, since)
	earliest := since.Unix()
	for _, t := range tallies {
		if t.Terms.BillAs != "" {
			earliest = min(earliest, max(0, t.Terms.WindowStart))
		}
	}
	if earliest < since.Unix() {
		tallies, err = r.cfg.Ledger.TalliesOf(ctx, org, time.Unix(earliest, 0))
	}
	if err != nil {
		return nil, fmt.Errorf("read overage from the ledger: %w", err)
	}
	return tallies, nil
}
