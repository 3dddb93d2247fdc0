package meter

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/rollup"
)

// clockSlack takes in the windows that another node's clock may be in.
const clockSlack = time.Minute

// books are some orgs' live counters as the ledger has them. Each is written as
// the one lease that would have spent it all.
type books struct {
	now    time.Time
	orgs   []string
	leases map[Counter]*lease
	lots   map[Counter][]Lot // by the window of their grant
	// credited are the grants that paid in place of a rolling counter.
	credited map[Counter][]string
	main     map[[2]string]Counter // by org and meter: the rolling counter that credits add to

	catalog   *catalog.Catalog
	uncounted map[string]bool // meters with usage in a kind of window that the catalog lacks
}

// readBooks leaves the rolling counters empty, since tallies do not say when.
func readBooks(ctx context.Context, ledger rollup.Ledger, cat *catalog.Catalog, accounts []Versioned[Account], now time.Time) (*books, error) {
	b := &books{now: now, leases: map[Counter]*lease{}, catalog: cat}
	for i := range accounts {
		b.open(Entitle(cat, &accounts[i].Value, now))
	}
	return b, ledger.TalliesOfAll(ctx, b.orgs, b.add)
}

// open takes in meters that the plan lacks too, since a change of plan keeps their counts.
func (b *books) open(rights *Entitlements) {
	org := rights.Account.Org
	b.orgs = append(b.orgs, org)
	for _, right := range rights.Meters {
		meter := right.Meter
		if meter.Kind == catalog.Gauge {
			continue
		}
		for _, per := range meter.Windows {
			for _, at := range []time.Time{b.now.Add(-clockSlack), b.now, b.now.Add(clockSlack)} {
				q := Quota{Quota: catalog.Quota{Per: per}, Window: per.At(at, account.Cycle(&rights.Account.Subscription))}
				counter := Counter{org, meter.Name, account.WindowName(&q)}
				b.leases[counter] = &lease{counter: counter, ends: q.Window.End, span: per.Span()}
				if per.Span() > 0 && per == account.MainWindow(rights, meter) {
					b.main = nilmap.With(b.main, [2]string{org, meter.Name}, counter)
				}
			}
		}
		for i := range rights.Account.Grants {
			grant := &rights.Account.Grants[i]
			for _, lot := range grant.Lots(meter.Name) {
				counter, whole := Counter{org, meter.Name, lot.Window}, Counter{org, meter.Name, grant.Window()}
				b.leases[counter] = &lease{counter: counter, ends: account.ForgottenAt(&lot)}
				b.lots = nilmap.With(b.lots, whole, append(b.lots[whole], lot))
			}
		}
	}
}

// add takes an org's tallies in the order of their terms.
func (b *books) add(t rollup.Tally) {
	for window := range strings.SplitSeq(t.Terms.Counted, ",") {
		counter, units := Counter{t.Org, t.Meter, window}, t.Quantity
		allowance := Allowance{Revision: t.Terms.Revision, SinceMilli: t.Terms.SinceMilli, Units: catalog.Unlimited}
		if t.Terms.BillAs != "" && t.Terms.Window == window {
			allowance.Units = t.Terms.Allowance
		}
		if strings.HasPrefix(window, CreditWindow) {
			b.noteCredit(t, window)
		} else if !counts(b.catalog.Meter(t.Meter), window) {
			b.uncounted = nilmap.With(b.uncounted, t.Meter, true)
		}
		// Events name the grant. Its first lot paid while it lasted and had room.
		if lots := b.lots[counter]; len(lots) > 0 {
			if first := lots[0]; len(lots) > 1 && (first.ExpiresAt.IsZero() || t.Terms.SinceMilli < first.ExpiresAt.UnixMilli()) {
				paid := min(units, first.Units-b.leases[counter].total)
				b.leases[counter].append(allowance, paid)
				units -= paid
			}
			counter.Window = lots[len(lots)-1].Window
		}
		if l := b.leases[counter]; l != nil {
			l.append(allowance, units)
		}
	}
}

// counts reports whether a meter, which may be nil, has the named window's kind.
func counts(meter *catalog.Meter, window string) bool {
	kind, _, _ := strings.Cut(window, ":")
	return meter != nil && (kind == "" || slices.Contains(meter.Windows, catalog.Per(kind)))
}

// noteCredit passes over a grant that last paid long before the window, since each costs a query.
func (b *books) noteCredit(t rollup.Tally, grant string) {
	rolling, found := b.main[[2]string{t.Org, t.Meter}]
	if found && b.now.Sub(time.Unix(t.Last, 0)) < 2*b.leases[rolling].span+clockSlack && !slices.Contains(b.credited[rolling], grant) {
		b.credited = nilmap.With(b.credited, rolling, append(b.credited[rolling], grant))
	}
}

// append merges runs under the same allowance, as a counter does.
func (l *lease) append(allowance Allowance, units int64) {
	if last := len(l.spent) - 1; last >= 0 && l.spent[last].Allowance.Units == allowance.Units {
		allowance = l.spent[last].Allowance
	}
	l.spend(units, allowance)
}

// addRolling fills the rolling counters from rollups. Each unit leaves its window
// at the end of its step, so never early.
func (b *books) addRolling(ctx context.Context, ledger rollup.Ledger) error {
	spans := map[Counter]time.Duration{}
	for counter, l := range b.leases {
		if counter.Org = ""; l.span > 0 {
			spans[counter] = l.span
		}
	}
	for counter, span := range spans {
		if err := b.addSpan(ctx, ledger, counter, span); err != nil {
			return err
		}
	}
	return nil
}

func (b *books) addSpan(ctx context.Context, ledger rollup.Ledger, counter Counter, span time.Duration) error {
	step, grain := max(1, int64(span.Seconds())/rollingSlots), rollup.Raw
	for _, coarser := range []rollup.Grain{rollup.Minute, rollup.Hour} {
		if step >= int64(coarser) {
			step, grain = step-step%int64(coarser), coarser
		}
	}
	floor := func(t time.Time) time.Time { return time.Unix(t.Unix()-t.Unix()%step, 0) }
	leaving := func(start int64) Allowance { return leavingAt(time.Unix(start+step, 0).Add(span).UnixMilli()) }
	covered := rollup.Range{From: floor(b.now.Add(-span)), To: floor(b.now.Add(clockSlack + time.Duration(step)*time.Second))}
	sums, err := ledger.Sum(ctx, rollup.SumQuery{
		Measure: rollup.Used, Grain: grain, Ranges: []rollup.Range{covered}, GroupBy: rollup.ByOrg, Origin: covered.From.Unix(), Step: step,
		Filters: []rollup.Filter{{Dimension: rollup.ByMeter, Values: []string{counter.Meter}}, {Dimension: rollup.ByOrg, Values: b.orgs}},
		MaxRows: len(b.orgs) * int((covered.To.Unix()-covered.From.Unix())/step),
	})
	if err != nil {
		return err
	}
	for _, sum := range sums {
		b.leases[Counter{sum.Group, counter.Meter, counter.Window}].spending(leaving(sum.Start)).Total += sum.Quantity
	}
	for _, counter.Org = range b.orgs {
		for _, grant := range b.credited[counter] {
			q := rollup.EventQuery{Org: counter.Org, Meter: counter.Meter, From: covered.From, To: covered.To, Counted: grant, Limit: rollup.MaxPageSize}
			for more := true; more; more = q.Cursor != "" {
				var events []rollup.EventRow
				if events, q.Cursor, err = ledger.Events(ctx, q); err != nil {
					return err
				}
				for _, event := range events {
					b.leases[counter].spending(leaving(floor(event.Time).Unix())).Total -= event.Quantity
				}
			}
		}
	}
	return nil
}
