package billing

import (
	"fmt"
	"math/rand/v2"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

func billable(tallies []rollup.Tally) (total int64) {
	for _, o := range overagesOf(meter.Place(tallies)) {
		total += o.billable
	}
	return total
}

// The reference judges each unit as it is used. The ledger's answer must agree
// with it, and must never fall as late events arrive.
func TestOverageAgreesWithJudgingEachUnit(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		var (
			tallies                []rollup.Tally
			window, included, want int64
		)
		for revision := range random.Int64N(8) + 1 {
			if random.IntN(4) == 0 {
				window, included = window+100, 0
			}
			terms := rollup.Terms{Revision: revision, SinceMilli: (window + revision) * 1000, Counted: fmt.Sprint("day,month:", window)}
			if random.IntN(4) > 0 {
				terms.BillAs, terms.Allowance, terms.Window = "extra", random.Int64N(60), fmt.Sprint("month:", window)
			}
			tally := rollup.Tally{Terms: terms, Quantity: random.Int64N(40)}
			for range tally.Quantity {
				if terms.BillAs != "" && included >= terms.Allowance {
					want++
				} else {
					included++
				}
			}
			tallies = append(tallies, tally)
		}
		random.Shuffle(len(tallies), func(i, j int) { tallies[i], tallies[j] = tallies[j], tallies[i] })
		Equal(t, "billable", billable(tallies), want)

		tallies[random.IntN(len(tallies))].Quantity += 5
		if after := billable(tallies); after < want || after > want+5 {
			t.Fatalf("5 late units moved the overage from %d to %d", want, after)
		}
	}
}
