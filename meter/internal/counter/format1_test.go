package counter_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// placedByFormat1 is the rule by which reports of format 1 were sent, by terms id.
func placedByFormat1(tallies []rollup.Tally) map[int64]parts {
	placed, unbilled := map[int64]parts{}, map[string]int64{}
	for _, t := range slices.SortedFunc(slices.Values(tallies), func(a, b rollup.Tally) int {
		x, y := a.Terms, b.Terms
		return cmp.Or(cmp.Compare(x.Revision, y.Revision), cmp.Compare(x.SinceMilli, y.SinceMilli), cmp.Compare(x.Allowance, y.Allowance), cmp.Compare(a.TermsID, b.TermsID))
	}) {
		var billable int64
		for range t.Quantity {
			for window := range strings.SplitSeq(t.Terms.Counted, ",") {
				if window == t.Terms.Window && unbilled[window] >= t.Terms.Allowance {
					billable++
				} else {
					unbilled[window]++
				}
			}
		}
		if placed[t.TermsID] = (parts{t.Quantity - billable, 0, billable}); strings.Contains(t.Terms.Counted, "grant:") {
			placed[t.TermsID] = parts{0, t.Quantity}
		}
	}
	return placed
}

// A unit that moved to another tally could be reported a second time. Terms often
// tie here, as they do when usage is ingested after a change of catalog.
func TestFormat1IsPlacedAsItWasBilled(t *testing.T) {
	for seed := range uint64(2000) {
		random := rand.New(rand.NewPCG(seed, 1))
		tallies := make([]rollup.Tally, 1+random.IntN(12))
		for i := range tallies {
			since := random.Int64N(6)
			main, other := fmt.Sprint("month:", since/4), fmt.Sprint("day:", since/2)
			if random.IntN(4) == 0 {
				main, other = other, main
			}
			terms := rollup.Terms{Revision: random.Int64N(2), SinceMilli: since}
			switch random.IntN(6) {
			case 0: // nothing is billed
			case 1:
				main = "grant:a"
			case 2:
				main = "late:" + main
				fallthrough
			default:
				terms.BillAs, terms.Window, terms.Allowance = fmt.Sprint("extra", random.IntN(2)), main, 20*random.Int64N(3)
			}
			terms.Counted = other + "," + main
			tallies[i] = rollup.Tally{Terms: terms, TermsID: random.Int64(), Quantity: random.Int64N(30)}
		}
		want := placedByFormat1(tallies)
		for _, p := range counter.Replay(tallies) {
			if got := partsOf(p.Placement); got != want[p.TermsID] {
				t.Fatalf("seed %d: %+v is placed as %v, and was billed as %v", seed, p.Tally, got, want[p.TermsID])
			}
		}
	}
}
