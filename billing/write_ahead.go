package billing

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"
)

// The ledger has a report before Stripe does. An outbox that was rebuilt without
// it would give its identifier to a larger one, which Stripe would take for a
// repeat and not count; or, a day later, count on top of it.
//
// The node that first sends a report sees to that, since the one that opened it
// may have died or had a full disk.

// ProgressKind is the kind of the documents that say how much has been reported.
// A repair that brought back a stale one would have a report sent again.
const ProgressKind = "overage"

// inLedger has the identifiers of the reports that a round has shipped.
type inLedger map[string]bool

// writeAhead opens a round's reports together, so that one insert ships them all.
func (r *Reporter) writeAhead(ctx context.Context, orgs [][]overage) (inLedger, error) {
	var (
		workers errgroup.Group
		mu      sync.Mutex
		unsent  []*entry
	)
	workers.SetLimit(reportWorkers)
	for _, overages := range orgs {
		workers.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, overageTimeout)
			defer cancel()
			for _, o := range overages {
				// An overage that fails here is tried again in its turn.
				if e, err := openEntry(ctx, r.documents, o); err == nil && e != nil && e.report.Value.Attempts == 0 {
					mu.Lock()
					unsent = append(unsent, e)
					mu.Unlock()
				}
			}
			return nil
		})
	}
	if err := workers.Wait(); err != nil || len(unsent) == 0 {
		return nil, err
	}
	shipped := inLedger{}
	for _, e := range unsent {
		shipped[e.report.Value.Identifier] = true
	}
	return shipped, r.shipReports(ctx, unsent...)
}

// lacks reports whether the ledger may not have an entry's report.
func (shipped inLedger) lacks(e *entry) bool {
	return e.report.Value.Attempts == 0 && (e.isNew || !shipped[e.report.Value.Identifier])
}

func (r *Reporter) shipReports(ctx context.Context, entries ...*entry) (err error) {
	ctx, cancel := context.WithTimeout(ctx, ledgerTimeout)
	defer cancel()
	for i := 0; i < len(entries) && err == nil; i++ {
		err = r.documents.Copy(entries[i].progress.Stored(), entries[i].report.Stored())
	}
	if err = errors.Join(err, r.cfg.Shipper.Flush(ctx)); err != nil {
		return blocked{fmt.Errorf("copy new reports to the ledger: %w", err)}
	}
	return nil
}
