package billing

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A line is one org's overage on one meter that belongs on one invoice: it
// lies in a single quota window and a single billing month.
type line struct {
	lineKey
	billable int64
	last     int64 // Unix seconds of the latest use
}

type lineKey struct {
	org, meter, stripeMeter  string
	window                   string
	windowStart, periodStart int64
}

func (k lineKey) id() string {
	return fmt.Sprintf("%s/%s/%d/%s", k.meter, k.window, k.periodStart, k.stripeMeter)
}

// readOverage returns each org's lines, for the meters on which billed usage
// has reached the ledger since a time.
func readOverage(ctx context.Context, ledger rollup.Ledger, since time.Time) ([][]line, error) {
	var (
		orgs    [][]line
		tallies []rollup.Tally // of one org's meter
	)
	finish := func() {
		for _, l := range overage(tallies) {
			if n := len(orgs); n == 0 || orgs[n-1][0].org != l.org {
				orgs = append(orgs, nil)
			}
			orgs[len(orgs)-1] = append(orgs[len(orgs)-1], l)
		}
		tallies = tallies[:0]
	}
	err := ledger.Tallies(ctx, since, func(t rollup.Tally) {
		if len(tallies) > 0 && (tallies[0].Org != t.Org || tallies[0].Meter != t.Meter) {
			finish()
		}
		tallies = append(tallies, t)
	})
	if err != nil {
		return nil, fmt.Errorf("read overage from the ledger: %w", err)
	}
	finish()
	return orgs, nil
}

func (k lineKey) ref() meter.Ref { return meter.Ref{Scope: k.org, Kind: kindLine, ID: k.id()} }

func overage(tallies []rollup.Tally) []line { return linesOf(replay(tallies)) }

// replayByMeter takes one org's tallies, sorted by meter.
func replayByMeter(tallies []rollup.Tally) (uses []Use) {
	for len(tallies) > 0 {
		n := slices.IndexFunc(tallies, func(t rollup.Tally) bool { return t.Meter != tallies[0].Meter })
		if n < 0 {
			n = len(tallies)
		}
		uses, tallies = append(uses, replay(tallies[:n])...), tallies[n:]
	}
	return uses
}

// replay goes through one org's meter in the order of its terms. A unit is billable
// if the allowance in force was already used up by units that were not. More
// events can only raise a line, so what was reported early is never too much.
//
// Each window is replayed by itself, as its counter is: a unit that was billed
// in another kind of window is, to this one, just a unit used.
func replay(tallies []rollup.Tally) []Use {
	slices.SortFunc(tallies, func(a, b rollup.Tally) int {
		return cmp.Or(
			cmp.Compare(a.Terms.Revision, b.Terms.Revision),
			cmp.Compare(a.Terms.SinceMilli, b.Terms.SinceMilli),
			cmp.Compare(a.Terms.Allowance, b.Terms.Allowance),
			cmp.Compare(a.TermsID, b.TermsID),
		)
	})
	uses := make([]Use, len(tallies))
	var windows []string
	for i, t := range tallies {
		uses[i].Tally = t
		if w := t.Terms.Window; t.Terms.BillAs != "" && !slices.Contains(windows, w) {
			windows = append(windows, w)
		}
	}
	for _, w := range windows {
		var count meter.Count
		for i, t := range tallies {
			if !slices.Contains(strings.Split(t.Terms.Counted, ","), w) {
				continue
			}
			before, allowance := count.Overage, catalog.Unlimited
			if t.Terms.Window == w {
				allowance = t.Terms.Allowance
			}
			count.Add(t.Quantity, allowance)
			uses[i].Billable += count.Overage - before
		}
	}
	return uses
}

func linesOf(uses []Use) (lines []line) {
	places := map[lineKey]int{}
	for _, u := range uses {
		if u.Billable == 0 {
			continue
		}
		key := lineKey{u.Org, u.Meter, u.Terms.BillAs, u.Terms.Window, u.Terms.WindowStart, u.Terms.PeriodStart}
		at, known := places[key]
		if !known {
			at, lines = len(lines), append(lines, line{lineKey: key})
			places[key] = at
		}
		lines[at].billable += u.Billable
		lines[at].last = max(lines[at].last, u.Last)
	}
	return lines
}
