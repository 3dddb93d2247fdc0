package repair_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestLateCostsThatOverdrawAGrantAreMovedToOverage(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		first, key := f.CreditNode("billed")
		id := first.Credit("calls", 1000, time.Time{})
		ledger, store := NewLedger(t), &InterruptedStore{Store: f.Store}
		a, b := f.NodeOn(store, ledger), f.NodeOn(store, ledger)
		a.Spend(100)
		a.Quota("calls") // which settles the allowance
		onA, onB := a.Admitted(key, "/stream"), b.Admitted(key, "/stream")
		store.Claimless.Store(true) // neither hears of the other's cost
		a.Settle(onA, 1000)
		b.Settle(onB, 1000)
		store.Claimless.Store(false)

		Equal(t, "the ledger", Placed(ledger, a, b), meter.Placement{Included: 100, Credited: 1000, Billable: 1000})
		var taken int64
		for _, tally := range Must(ledger.TalliesOf(t.Context(), "acme", time.Unix(0, 0)))(t) {
			if tally.Terms.Lot != "" {
				taken += tally.Quantity
			}
		}
		Equal(t, "what the nodes put on the grant's counter", taken, 2000)

		lot := []meter.Counter{{Org: "acme", Meter: "calls", Window: meter.CreditWindow + id}}
		Eventually(t, "the counters are the ledger's", func() bool {
			return a.Quiet() && b.Quiet() && !a.Away() && !b.Away() &&
				first.Quota("calls").Overage == 1000 && Must(f.Store.Counts(t.Context(), lot))(t)[0].Count.Used == 1000
		})
		Equal(t, "used", first.Quota("calls").Used, 1100)
	})
}

// A reviewCounter counts the visits to orgs, which each end with a review.
type reviewCounter struct {
	meter.Listener
	atomic.Int64
}

func (r *reviewCounter) Review(context.Context, string) (time.Time, error) {
	r.Add(1)
	return time.Time{}, nil
}

func TestASpentGrantIsRetiredOnlyOnceTheLedgerAgrees(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		spender, _ := f.CreditNode("blocked")
		id := spender.Credit("calls", 20, time.Time{})
		spender.Spend(120)
		Equal(t, "by its counter", spender.GrantStatus(id).State, "spent")

		ledger, reviews := NewLedger(t), &reviewCounter{}
		n := f.NodeOn(f.Store, ledger)
		ctx, cancel := context.WithCancel(t.Context())
		var tending sync.WaitGroup
		tending.Go(func() { n.Tend(ctx, reviews) })
		defer tending.Wait()
		defer cancel()
		grants := func() int { return len(Must(n.Account(ctx, "acme"))(t).Grants) }
		Eventually(t, "the org is visited", func() bool { return reviews.Load() > 0 })
		Equal(t, "grants while the ledger lacks their use", grants(), 1)

		Check(t, rollup.NewShipper(rollup.ShipperConfig{Journal: spender.Journal, Ledger: ledger, Now: f.Clock.Now}).Flush(ctx))
		Eventually(t, "it is retired", func() bool {
			f.Clock.Advance(time.Second)
			return grants() == 0
		})
		Equal(t, "by its record", n.GrantStatus(id).State, "spent")
	})
}
