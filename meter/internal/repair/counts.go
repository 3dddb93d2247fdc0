package repair

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/align"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/rollup"
)

// clockSlack takes in the windows that another node's clock may be in.
const clockSlack = time.Minute

// ledgerCounts are some orgs' live counters as the ledger has them.
type ledgerCounts struct {
	now     time.Time
	orgs    []string
	figures map[string]*align.Figures // by org
	// credited are the grants that paid in place of a rolling counter.
	credited  map[counter.Counter][]string
	uncounted map[string]bool // meters with usage in a kind of window that the catalog lacks
}

// readCounts leaves the rolling counters empty, since tallies do not say when.
func readCounts(ctx context.Context, ledger rollup.Ledger, cat *catalog.Catalog, accounts []docstore.Versioned[account.Account], now time.Time) (*ledgerCounts, error) {
	lc, tallies := &ledgerCounts{now: now, figures: map[string]*align.Figures{}}, map[string][]rollup.Tally{}
	for i := range accounts {
		lc.orgs = append(lc.orgs, accounts[i].Value.Org)
	}
	if err := ledger.TalliesOfAll(ctx, lc.orgs, func(t rollup.Tally) { tallies[t.Org] = append(tallies[t.Org], t) }); err != nil {
		return nil, err
	}
	for i, org := range lc.orgs {
		rights := account.Entitle(cat, &accounts[i].Value, now)
		lc.figures[org] = align.Read(rights, tallies[org])
		for _, t := range tallies[org] {
			for window := range strings.SplitSeq(t.Terms.Counted, ",") {
				if meter := cat.Meter(t.Meter); strings.HasPrefix(window, counter.LotPrefix) {
					lc.noteCredit(rights, meter, &t, window)
				} else if !counts(meter, strings.TrimPrefix(window, counter.LatePrefix)) {
					lc.uncounted = nilmap.With(lc.uncounted, t.Meter, true)
				}
			}
		}
	}
	return lc, nil
}

func (lc *ledgerCounts) of(c counter.Counter) *align.Figure { return lc.figures[c.Org].Of(c) }

// counters lists all of them, or all but the rolling ones.
func (lc *ledgerCounts) counters(rolling bool) (all []counter.Counter) {
	for _, org := range lc.orgs {
		for _, f := range lc.figures[org].All {
			if rolling || f.Span == 0 {
				all = append(all, f.Counter)
			}
		}
	}
	return all
}

// counts reports whether a meter, which may be nil, has the named window's kind.
func counts(meter *catalog.Meter, window string) bool {
	kind, _, _ := strings.Cut(window, ":")
	return meter != nil && (kind == "" || slices.Contains(meter.Windows, catalog.Per(kind)))
}

// noteCredit passes over a grant that last paid long before the window, since each costs a query.
func (lc *ledgerCounts) noteCredit(rights *account.Entitlements, meter *catalog.Meter, t *rollup.Tally, grant string) {
	if meter == nil || meter.Kind == catalog.Gauge || len(meter.Windows) == 0 {
		return
	}
	main := account.Quota{Quota: catalog.Quota{Per: account.MainWindow(rights, meter)}}
	rolling, span := counter.Counter{Org: t.Org, Meter: t.Meter, Window: account.WindowName(&main)}, main.Per.Span()
	if span > 0 && lc.now.Sub(time.Unix(t.Last, 0)) < 2*span+clockSlack && !slices.Contains(lc.credited[rolling], grant) {
		lc.credited = nilmap.With(lc.credited, rolling, append(lc.credited[rolling], grant))
	}
}

func (lc *ledgerCounts) add(c counter.Counter, leaving counter.Allowance, units int64) {
	f := lc.of(c)
	f.Taken = counter.AddRun(f.Taken, counter.Spending{Allowance: leaving, Total: units})
}

// addRolling fills the rolling counters from rollups. Each unit leaves its window
// at the end of its step, so never early.
func (lc *ledgerCounts) addRolling(ctx context.Context, ledger rollup.Ledger) error {
	spans := map[counter.Counter]time.Duration{}
	for _, c := range lc.counters(true) {
		if span := lc.of(c).Span; span > 0 {
			spans[counter.Counter{Meter: c.Meter, Window: c.Window}] = span
		}
	}
	for c, span := range spans {
		if err := lc.addSpan(ctx, ledger, c, span); err != nil {
			return err
		}
	}
	return nil
}

func (lc *ledgerCounts) addSpan(ctx context.Context, ledger rollup.Ledger, c counter.Counter, span time.Duration) error {
	step, grain := max(1, int64(span.Seconds())/counter.RollingSlots), rollup.Raw
	for _, coarser := range []rollup.Grain{rollup.Minute, rollup.Hour} {
		if step >= int64(coarser) {
			step, grain = step-step%int64(coarser), coarser
		}
	}
	floor := func(t time.Time) time.Time { return time.Unix(t.Unix()-t.Unix()%step, 0) }
	leaving := func(start int64) counter.Allowance { return counter.Leaving(time.Unix(start+step, 0), span, true) }
	period := rollup.Range{From: floor(lc.now.Add(-span)), To: floor(lc.now.Add(clockSlack + time.Duration(step)*time.Second))}
	sums, err := ledger.Sum(ctx, rollup.SumQuery{
		Measure: rollup.Used, Grain: grain, Ranges: []rollup.Range{period}, GroupBy: rollup.ByOrg, Origin: period.From.Unix(), Step: step,
		Filters: []rollup.Filter{{Dimension: rollup.ByMeter, Values: []string{c.Meter}}, {Dimension: rollup.ByOrg, Values: lc.orgs}},
		MaxRows: len(lc.orgs) * int((period.To.Unix()-period.From.Unix())/step),
	})
	if err != nil {
		return err
	}
	for _, sum := range sums {
		lc.add(counter.Counter{Org: sum.Group, Meter: c.Meter, Window: c.Window}, leaving(sum.Start), sum.Quantity)
	}
	for _, c.Org = range lc.orgs {
		for _, grant := range lc.credited[c] {
			q := rollup.EventQuery{Org: c.Org, Meter: c.Meter, From: period.From, To: period.To, Counted: grant, Limit: rollup.MaxPageSize}
			for more := true; more; more = q.Cursor != "" {
				var events []rollup.EventRow
				if events, q.Cursor, err = ledger.Events(ctx, q); err != nil {
					return err
				}
				for _, event := range events {
					lc.add(c, leaving(floor(event.Time).Unix()), -event.Quantity)
				}
			}
		}
	}
	return nil
}
