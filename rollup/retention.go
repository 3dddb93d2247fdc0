package rollup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"time"
)

const pruneEvery = time.Hour

// Retention drops a ledger's fine detail by whole UTC months. Rollups by day
// and month, tallies and documents stay for good. Memos go once they have expired.
type Retention struct {
	Ledger Ledger
	// How long raw events, and rollups by minute and by hour, are kept at least.
	// Zero is for ever.
	Events, Minutes, Hours time.Duration
	// Needed gives the start of the earliest period whose invoice is open or not
	// reconciled, or the zero time if there is none. Nothing from then on is
	// dropped, and on an error nothing at all. It is nil where nothing is billed.
	Needed func(context.Context) (time.Time, error)
	// NeededByOrg is asked in place of Needed, if it is set.
	NeededByOrg func(context.Context) (Needs, error)
	Now         func() time.Time
	Log         *slog.Logger
}

// Needs say from when on detail must be kept.
type Needs struct {
	All  time.Time            // for every org; the zero time if there is no such need
	Orgs map[string]time.Time // for those that need more
}

// A SelectiveDropper is a [Ledger] that can drop a month for some orgs and keep it for others.
type SelectiveDropper interface {
	// DropExcept is Drop, but leaves each org in kept its rows from that time on.
	DropExcept(ctx context.Context, grain Grain, before time.Time, kept map[string]time.Time) error
}

// maxKeptOrgs bounds the statement that names them.
const maxKeptOrgs = 1000

// limit moves a horizon back to the start of a month that meets every need but
// those of at most a number of orgs, and gives those orgs' own.
func (n Needs) limit(from time.Time, most int) (horizon time.Time, kept map[string]time.Time) {
	month := func(t time.Time) time.Time { return time.Unix(Month.Floor(max(t.Unix(), 0)), 0).UTC() }
	if !n.All.IsZero() && n.All.Before(from) {
		from = n.All
	}
	orgs := slices.SortedFunc(maps.Keys(n.Orgs), func(a, b string) int { return n.Orgs[a].Compare(n.Orgs[b]) })
	if len(orgs) > most && n.Orgs[orgs[most]].Before(from) {
		from = n.Orgs[orgs[most]]
	}
	horizon, kept = month(from), map[string]time.Time{}
	for org, needed := range n.Orgs {
		if month(needed).Before(horizon) {
			kept[org] = month(needed)
		}
	}
	return horizon, kept
}

// Run prunes now and then every hour, until ctx ends. Every node may do so.
func (r Retention) Run(ctx context.Context) {
	for {
		round, cancel := context.WithTimeout(ctx, pruneEvery)
		if err := r.Prune(round); err != nil && ctx.Err() == nil {
			cmp.Or(r.Log, slog.Default()).Warn("old usage stays in the ledger for now", "error", err)
		}
		cancel()
		select {
		case <-ctx.Done():
			return
		case <-time.After(pruneEvery):
		}
	}
}

// Prune drops what is past its time.
func (r Retention) Prune(ctx context.Context) error {
	return errors.Join(r.pruneUsage(ctx), dropOldMemos(ctx, r.Ledger, r.Now()))
}

func (r Retention) pruneUsage(ctx context.Context) (err error) {
	if r.Events == 0 && r.Minutes == 0 && r.Hours == 0 {
		return nil
	}
	var needs Needs
	if r.NeededByOrg != nil {
		needs, err = r.NeededByOrg(ctx)
	} else if r.Needed != nil {
		needs.All, err = r.Needed(ctx)
	}
	if err != nil {
		return fmt.Errorf("ask what invoices need: %w", err)
	}
	for grain, keep := range map[Grain]time.Duration{Raw: r.Events, Minute: r.Minutes, Hour: r.Hours} {
		if keep > 0 {
			err = errors.Join(err, r.drop(ctx, grain, r.Now().Add(-keep), needs))
		}
	}
	return err
}

func (r Retention) drop(ctx context.Context, grain Grain, before time.Time, needs Needs) error {
	selective, able := r.Ledger.(SelectiveDropper)
	most := 0
	if able {
		most = maxKeptOrgs
	}
	horizon, kept := needs.limit(before, most)
	if horizon.Unix() <= 0 {
		return nil
	}
	// The horizon goes first, so that no report is answered from what is half gone.
	noted := Document{Kind: HorizonKind, ID: horizonID(grain), Version: horizon.Unix(), Body: "{}"}
	if err := r.Ledger.Write(ctx, &Batch{Written: r.Now(), Documents: []Document{noted}}); err != nil {
		return err
	}
	if len(kept) > 0 {
		return selective.DropExcept(ctx, grain, horizon, kept)
	}
	return r.Ledger.Drop(ctx, grain, horizon)
}

func horizonID(g Grain) string { return strconv.FormatInt(int64(g), 10) }

// checkKept refuses a question that needs what has been dropped, since its
// answer would be too low and look right. It follows the reads, since a drop may begin during them.
func (q *UsageQuery) checkKept(ctx context.Context, ledger Ledger, queries []SumQuery) error {
	byGrain := map[Grain][]Range{}
	for _, query := range queries {
		byGrain[query.Grain] = query.Ranges
	}
	if len(byGrain[Raw])+len(byGrain[Minute])+len(byGrain[Hour]) == 0 {
		return nil
	}
	horizons := map[string]int64{}
	if err := ledger.Documents(ctx, HorizonKind, func(d Document) { horizons[d.ID] = d.Version }); err != nil {
		return err
	}
	for _, detail := range []struct {
		grain         Grain
		name, instead string
	}{
		{Hour, "rollups by hour", "whole UTC days"},
		{Minute, "rollups by minute", "whole UTC hours"},
		{Raw, "raw events", "whole minutes and no metadata"},
	} {
		ranges, horizon := byGrain[detail.grain], time.Unix(horizons[horizonID(detail.grain)], 0).UTC()
		if len(ranges) == 0 || !ranges[0].From.Before(horizon) {
			continue
		}
		months := Range{time.Unix(Month.Floor(ranges[0].From.Unix()), 0), horizon}
		if whole, err := q.isWhole(ctx, ledger, detail.grain, months); err != nil {
			return err
		} else if !whole {
			return &QueryError{"from", fmt.Sprintf("%s are kept from %s on; before that, ask for %s",
				detail.name, horizon.Format(time.DateOnly), detail.instead)}
		}
	}
	return nil
}

// isWhole reports whether a grain still has all the events of the question's orgs that
// the rollups by month count. It does where an invoice needs them, or the drop has failed.
func (q *UsageQuery) isWhole(ctx context.Context, ledger Ledger, grain Grain, months Range) (bool, error) {
	orgs := slices.DeleteFunc(slices.Clone(q.Filters), func(f Filter) bool { return f.Dimension != ByOrg })
	count := func(grain Grain) (events int64, err error) {
		sums, err := ledger.Sum(ctx, SumQuery{
			Measure: q.Measure, Grain: grain, Ranges: []Range{months}, Filters: orgs,
			Origin: months.From.Unix(), Step: months.To.Unix() - months.From.Unix(), MaxRows: 1,
		})
		for _, sum := range sums {
			events += sum.Events
		}
		return events, err
	}
	all, err := count(Month)
	if err != nil {
		return false, err
	}
	left, err := count(grain)
	return left >= all, err
}
