package billing

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/rollup"
)

const readAttempts = 5

// Books are Tollgate's own side of an org's bills.
type Books struct {
	Uses       []Use    // all that it ever used, by meter and then in the order of its terms
	Reports    []Report // oldest first
	Unreported []Unreported
}

// A Use is usage under one set of terms, and what paid for it. The four parts add up to its quantity.
type Use struct {
	rollup.Tally
	Billable                    int64
	Included, Credited, OverCap int64
}

// Unreported is overage that is in no report yet. Its quantity is negative where
// reports hold more than the ledger does.
type Unreported struct {
	StripeMeter string
	Quantity    int64
	Timestamp   time.Time // that a report would get now
}

// Books reads an org's usage, and its reports since a time. Each billable unit
// is in one report or unreported, even if a round runs meanwhile.
func (r *Reporter) Books(ctx context.Context, org string, since time.Time) (Books, error) {
	for attempt := 1; ; attempt++ {
		placed, err := r.placeOrg(ctx, org)
		if err != nil {
			return Books{}, err
		}
		var ours Books
		for _, p := range placed {
			ours.Uses = append(ours.Uses, Use{Tally: p.Tally, Included: p.Included, Credited: p.Credited, Billable: p.Billable, OverCap: p.OverCap})
		}
		overages := slices.DeleteFunc(overagesOf(placed), func(o overage) bool { return o.last < since.Unix() })
		var before []Unreported
		if before, err = r.unreported(ctx, overages); err == nil {
			ours.Reports, err = scan.Values[Report](ctx, r.documents.Store, reportsFrom(org, since))
		}
		if err == nil {
			ours.Unreported, err = r.unreported(ctx, overages)
		}
		// Reports can be ahead of the tallies for good, or only of this reading.
		ahead := slices.ContainsFunc(before, func(u Unreported) bool { return u.Quantity < 0 })
		switch steady := slices.Equal(before, ours.Unreported); {
		case err != nil || (steady && (!ahead || attempt > 1)):
			return ours, err
		case attempt == readAttempts:
			return Books{}, errors.New("the org's reports kept changing while they were read")
		}
	}
}

func (r *Reporter) unreported(ctx context.Context, overages []overage) (rest []Unreported, err error) {
	reported, err := readReported(ctx, r.documents.Store, overages)
	if err != nil {
		return nil, err
	}
	for _, o := range overages {
		if quantity := o.unreported(reported); quantity != 0 {
			rest = append(rest, Unreported{o.stripeMeter, quantity, time.Unix(o.last, 0).UTC()})
		}
	}
	return rest, nil
}
