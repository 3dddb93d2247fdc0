package billing

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const booksAttempts = 5

// Books are Tollgate's own side of an org's bills.
type Books struct {
	Uses       []Use    // all that it ever used, by meter and then in the order of its terms
	Reports    []Report // oldest first
	Unreported []Unreported
}

// A Use is usage under one set of terms, of which the last units may be billable.
type Use struct {
	rollup.Tally
	Billable int64
}

// Unreported is overage that is in no report yet. Its quantity is negative where
// reports hold more than the ledger does.
type Unreported struct {
	StripeMeter string
	Quantity    int64
	Timestamp   time.Time // that a report would get now
}

// Books reads an org's books, with the reports since a time. Each billable unit
// is in one report or unreported, even if a round runs meanwhile.
func (r *Reporter) Books(ctx context.Context, org string, since time.Time) (Books, error) {
	for attempt := 1; ; attempt++ {
		tallies, err := r.talliesOf(ctx, org, time.Unix(0, 0))
		if err != nil {
			return Books{}, err
		}
		books := Books{Uses: replayByMeter(tallies)}
		lines := slices.DeleteFunc(linesOf(books.Uses), func(l line) bool { return l.last < since.Unix() })
		var before []Unreported
		if before, err = r.unreported(ctx, lines); err == nil {
			books.Reports, err = scan.Values[Report](ctx, r.documents.Store, reportsFrom(org, since))
		}
		if err == nil {
			books.Unreported, err = r.unreported(ctx, lines)
		}
		// Reports can be ahead of the tallies for good, or only of this reading.
		ahead := slices.ContainsFunc(before, func(u Unreported) bool { return u.Quantity < 0 })
		switch steady := slices.Equal(before, books.Unreported); {
		case err != nil || (steady && (!ahead || attempt > 1)):
			return books, err
		case attempt == booksAttempts:
			return Books{}, errors.New("the org's reports kept changing while they were read")
		}
	}
}

func (r *Reporter) unreported(ctx context.Context, lines []line) (rest []Unreported, err error) {
	for chunk := range slices.Chunk(lines, scan.PageSize) {
		refs := make([]meter.Ref, len(chunk))
		for i, l := range chunk {
			refs[i] = l.ref()
		}
		docs, err := r.documents.Store.Get(ctx, refs...)
		if err != nil {
			return nil, err
		}
		for i, l := range chunk {
			p, err := meter.Decode[progress](docs[i])
			if err != nil {
				return nil, err
			}
			if quantity := l.billable - p.Value.Reported; quantity != 0 {
				rest = append(rest, Unreported{l.stripeMeter, quantity, time.Unix(l.last, 0).UTC()})
			}
		}
	}
	return rest, nil
}
