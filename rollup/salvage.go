package rollup

import (
	"context"
	"slices"
	"time"
)

// salvageTimeout is long because no index of a ledger leads to a segment.
const salvageTimeout = 10 * time.Minute

// A gap is a range of a segment in which no record can be read.
type gap struct{ from, to int }

func (r *reading) hasRead(position int) bool {
	return position < r.intact && !slices.ContainsFunc(r.gaps, func(g gap) bool { return g.from <= position && position < g.to })
}

// missesRecords reports whether the ledger may have had records that are no longer there.
func (r *reading) missesRecords() bool {
	return !r.salvaged && (r.damage != "" || r.torn > 0 || r.shipped > r.read)
}

// salvage adds to the totals the events that were shipped before their records
// were damaged. Totals are rebuilt from the segment and replace the ledger's, so
// they would otherwise drop those events from reports and bills.
func (s *Shipper) salvage(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, salvageTimeout)
	defer cancel()
	r := s.reading
	events, err := s.cfg.Ledger.EventsOfSegment(ctx, r.name.ID)
	if err != nil {
		return err
	}
	events = slices.DeleteFunc(events, func(e EventRow) bool { return r.hasRead(int(e.Position)) })
	terms, err := termsOf(ctx, s.cfg.Ledger, events)
	if err != nil {
		return err
	}
	for _, e := range events {
		var known bool // as it is unless the event's batch was never finished
		if e.Terms, known = terms[e.TermsID]; known {
			r.totals.addEvent(int(e.Position), &e.Event)
			r.unsent = true
		}
	}
	r.salvaged, s.batch = true, Batch{Segment: r.name.ID}
	r.totals.flush(&s.batch)
	return nil
}

func termsOf(ctx context.Context, ledger Ledger, events []EventRow) (map[int64]Terms, error) {
	terms, asked := map[int64]Terms{}, map[string]bool{}
	for _, e := range events {
		if asked[e.Org] {
			continue
		}
		asked[e.Org] = true
		tallies, err := ledger.TalliesOf(ctx, e.Org, time.Time{})
		if err != nil {
			return nil, err
		}
		for _, t := range tallies {
			terms[t.TermsID] = t.Terms
		}
	}
	return terms, nil
}
