package billing

import (
	"context"
	"fmt"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// writeAhead opens a round's reports together, so that one insert ships them all.
func (r *Reporter) writeAhead(ctx context.Context, orgs [][]line) error {
	var (
		workers errgroup.Group
		opened  atomic.Bool
	)
	workers.SetLimit(reportWorkers)
	for _, lines := range orgs {
		workers.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, lineTimeout)
			defer cancel()
			for _, l := range lines {
				// A line that fails here is tried again in its turn.
				if e, err := openEntry(ctx, r.documents, l); err == nil && e != nil && e.isNew {
					opened.Store(true)
				}
			}
			return nil
		})
	}
	if err := workers.Wait(); err != nil || !opened.Load() {
		return err
	}
	return r.shipReports(ctx)
}

// shipReports comes between writing a report and sending it. An outbox that was
// rebuilt without the report would give its identifier to a larger one, which
// Stripe would take for a repeat and not count.
func (r *Reporter) shipReports(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, ledgerTimeout)
	defer cancel()
	if err := r.cfg.Shipper.Flush(ctx); err != nil {
		return blocked{fmt.Errorf("copy new reports to the ledger: %w", err)}
	}
	return nil
}
