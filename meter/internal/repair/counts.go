package repair

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/rollup"
)

// clockSlack takes in the windows that another node's clock may be in.
const clockSlack = time.Minute

// ledgerCounts are some orgs' live counters as the ledger has them.
type ledgerCounts struct {
	now      time.Time
	orgs     []string
	counters map[counter.Counter]*usage
	lots     map[counter.Counter][]account.Lot // by the window of their grant
	// credited are the grants that paid in place of a rolling counter.
	credited map[counter.Counter][]string
	main     map[[2]string]counter.Counter // by org and meter: the rolling counter that credits add to

	catalog   *catalog.Catalog
	uncounted map[string]bool // meters with usage in a kind of window that the catalog lacks
}

// readCounts leaves the rolling counters empty, since tallies do not say when.
func readCounts(ctx context.Context, ledger rollup.Ledger, cat *catalog.Catalog, accounts []docstore.Versioned[account.Account], now time.Time) (*ledgerCounts, error) {
	lc := &ledgerCounts{now: now, counters: map[counter.Counter]*usage{}, catalog: cat}
	for i := range accounts {
		lc.open(account.Entitle(cat, &accounts[i].Value, now))
	}
	return lc, ledger.TalliesOfAll(ctx, lc.orgs, lc.add)
}

// open takes in meters that the plan lacks too, since a change of plan keeps their counts.
func (lc *ledgerCounts) open(rights *account.Entitlements) {
	org := rights.Account.Org
	lc.orgs = append(lc.orgs, org)
	for _, right := range rights.Meters {
		meter := right.Meter
		if meter.Kind == catalog.Gauge {
			continue
		}
		for _, per := range meter.Windows {
			for _, at := range []time.Time{lc.now.Add(-clockSlack), lc.now, lc.now.Add(clockSlack)} {
				q := account.Quota{Quota: catalog.Quota{Per: per}, Window: per.At(at, account.Cycle(&rights.Account.Subscription))}
				c := counter.Counter{Org: org, Meter: meter.Name, Window: account.WindowName(&q)}
				lc.counters[c] = &usage{Lifetime: counter.Lifetime{Ends: q.Window.End, Span: per.Span()}}
				if per.Span() > 0 && per == account.MainWindow(rights, meter) {
					lc.main = nilmap.With(lc.main, [2]string{org, meter.Name}, c)
				}
			}
		}
		for i := range rights.Account.Grants {
			grant := &rights.Account.Grants[i]
			for _, lot := range grant.Lots(meter.Name) {
				c, whole := counter.Counter{Org: org, Meter: meter.Name, Window: lot.Window}, counter.Counter{Org: org, Meter: meter.Name, Window: grant.Window()}
				lc.counters[c] = &usage{Lifetime: counter.Lifetime{Ends: account.ForgottenAt(&lot)}}
				lc.lots = nilmap.With(lc.lots, whole, append(lc.lots[whole], lot))
			}
		}
	}
}

// add takes an org's tallies in the order of their terms.
func (lc *ledgerCounts) add(t rollup.Tally) {
	for window := range strings.SplitSeq(t.Terms.Counted, ",") {
		c, units := counter.Counter{Org: t.Org, Meter: t.Meter, Window: window}, t.Quantity
		allowance := counter.Allowance{Revision: t.Terms.Revision, SinceMilli: t.Terms.SinceMilli, Units: catalog.Unlimited}
		if t.Terms.BillAs != "" && t.Terms.Window == window {
			allowance.Units = t.Terms.Allowance
		}
		if strings.HasPrefix(window, account.CreditWindow) {
			lc.noteCredit(t, window)
		} else if !counts(lc.catalog.Meter(t.Meter), window) {
			lc.uncounted = nilmap.With(lc.uncounted, t.Meter, true)
		}
		// Events name the grant. Its first lot paid while it lasted and had room.
		if lots := lc.lots[c]; len(lots) > 0 {
			if first := lots[0]; len(lots) > 1 && (first.ExpiresAt.IsZero() || t.Terms.SinceMilli < first.ExpiresAt.UnixMilli()) {
				paid := min(units, first.Units-lc.counters[c].total)
				lc.counters[c].append(allowance, paid)
				units -= paid
			}
			c.Window = lots[len(lots)-1].Window
		}
		if u := lc.counters[c]; u != nil {
			u.append(allowance, units)
		}
	}
}

// counts reports whether a meter, which may be nil, has the named window's kind.
func counts(meter *catalog.Meter, window string) bool {
	kind, _, _ := strings.Cut(window, ":")
	return meter != nil && (kind == "" || slices.Contains(meter.Windows, catalog.Per(kind)))
}

// noteCredit passes over a grant that last paid long before the window, since each costs a query.
func (lc *ledgerCounts) noteCredit(t rollup.Tally, grant string) {
	rolling, found := lc.main[[2]string{t.Org, t.Meter}]
	if found && lc.now.Sub(time.Unix(t.Last, 0)) < 2*lc.counters[rolling].Span+clockSlack && !slices.Contains(lc.credited[rolling], grant) {
		lc.credited = nilmap.With(lc.credited, rolling, append(lc.credited[rolling], grant))
	}
}

// A usage is all that one counter has counted.
type usage struct {
	counter.Lifetime
	spent []counter.Spending
	total int64
}

func (u *usage) add(allowance counter.Allowance, units int64) {
	if units == 0 {
		return
	}
	i := slices.IndexFunc(u.spent, func(s counter.Spending) bool { return s.Allowance == allowance })
	if i < 0 {
		i, u.spent = len(u.spent), append(u.spent, counter.Spending{Allowance: allowance})
	}
	u.spent[i].Total += units
	u.total += units
}

// claim states it as the one lease that would have spent it all.
func (u *usage) claim(c counter.Counter, now time.Time) counter.Claim {
	claim := counter.Claim{Counter: c, Holder: ledgerHolder, Lease: 1, Seq: 1, Spent: u.spent}
	u.Stamp(&claim, now)
	return claim
}

// append merges runs under the same allowance, as a counter does.
func (u *usage) append(allowance counter.Allowance, units int64) {
	if last := len(u.spent) - 1; last >= 0 && u.spent[last].Allowance.Units == allowance.Units {
		allowance = u.spent[last].Allowance
	}
	u.add(allowance, units)
}

// addRolling fills the rolling counters from rollups. Each unit leaves its window
// at the end of its step, so never early.
func (lc *ledgerCounts) addRolling(ctx context.Context, ledger rollup.Ledger) error {
	spans := map[counter.Counter]time.Duration{}
	for c, u := range lc.counters {
		if c.Org = ""; u.Span > 0 {
			spans[c] = u.Span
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
		lc.counters[counter.Counter{Org: sum.Group, Meter: c.Meter, Window: c.Window}].add(leaving(sum.Start), sum.Quantity)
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
					lc.counters[c].add(leaving(floor(event.Time).Unix()), -event.Quantity)
				}
			}
		}
	}
	return nil
}
