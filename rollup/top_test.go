package rollup_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/shopspring/decimal"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

// plainLedger has no method but those that every ledger must have.
type plainLedger struct{ rollup.Ledger }

// frugalLedger fails a test that takes many rows into memory at once.
type frugalLedger struct {
	rollup.Ledger
	rollup.GroupScanner
	t *testing.T
}

func (l frugalLedger) Sum(ctx context.Context, q rollup.SumQuery) ([]rollup.Sum, error) {
	sums, err := l.Ledger.Sum(ctx, q)
	Equal(l.t, "few rows are kept", len(sums) < 100, true)
	return sums, err
}

func TestTheTopIsFoundAmongMoreGroupsThanAReportMayHave(t *testing.T) {
	const users = 100_001
	eachLedger(t, func(t *testing.T, n *node) {
		b := rollup.Batch{Segment: 1, Written: n.clock.Now()}
		for i := range int64(users) {
			e := event("2026-06-02T12:00:00Z", 1+i*7%users)
			e.Metadata = fmt.Sprintf(`{"user":"u%d"}`, e.Quantity)
			b.Events = append(b.Events, rollup.EventRow{Event: e, Segment: 1, Position: uint32(i)})
			b.Rollups = append(b.Rollups, rollup.Rollup{
				Series: rollup.Series{Measure: rollup.Levels, Org: fmt.Sprint("o", e.Quantity), Meter: "seats"}, Grain: rollup.Month, Start: june.From.Unix(),
				Stats: rollup.Stats{Events: 1, Min: e.Quantity, Max: e.Quantity, Latest: e.Quantity, Sequence: 1},
			})
		}
		Check(t, n.ledger.Write(t.Context(), &b))
		Equal(t, "gauges", n.figures(rollup.UsageQuery{Range: june, Measure: rollup.Levels, Meter: "seats", GroupBy: rollup.ByOrg, Top: 1}), "5000150001: o100001=100001")

		n.ledger = frugalLedger{n.ledger, n.ledger.(rollup.GroupScanner), t}
		q := rollup.UsageQuery{Range: june, GroupBy: rollup.ByMetadata("user"), Top: 5}
		Equal(t, "users", n.figures(q), "5000150001: u100001=100001 u100000=100000 u99999=99999 u99998=99998 u99997=99997")
	})
}

// The range's edges make it of every grain, and of raw events.
func TestTheTopIsTheLargestOfTheWholeReport(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	events := make([]rollup.Event, 400)
	for i := range events {
		e := event(pick(random, "2026-04-28T21:58:00Z", "2026-04-28T22:30:00Z", "2026-04-30T00:00:00Z", "2026-05-20T00:00:00Z"), random.Int64N(9)+1)
		e.Time = e.Time.Add(time.Duration(random.IntN(120)) * time.Second)
		e.Org, e.Metadata = fmt.Sprint("o", random.IntN(12)), fmt.Sprintf(`{"user":"%s","cost":0.%d}`, pick(random, "", "a", "b", "c", "d", "É"), random.IntN(30))
		events[i] = e
	}
	eachLedger(t, func(t *testing.T, n *node) {
		n.append(events...)
		n.flush()
		user, cost := rollup.ByMetadata("user"), rollup.ByMetadata("cost")
		for _, q := range []rollup.UsageQuery{
			{}, {Aggregate: rollup.Count}, {Aggregate: rollup.Average}, {Aggregate: rollup.Minimum}, {Aggregate: rollup.Latest},
			{Aggregate: rollup.Distinct, Of: cost}, {Aggregate: rollup.Distinct, Of: rollup.ByOrg}, {Of: cost}, {Aggregate: rollup.P90, Of: cost},
			{Aggregate: rollup.Latest, Of: cost}, {Filters: where(rollup.ByOrg, "o1", "o2")}, {Org: "nobody"},
		} {
			for _, q.GroupBy = range []rollup.Dimension{rollup.ByOrg, user} {
				q.Range, q.Top = between("2026-04-28T21:58:30Z", "2026-06-01T00:00:00Z"), 0
				whole := Must(rollup.Figures(t.Context(), n.ledger, q))(t)
				slices.SortStableFunc(whole.Rows, func(a, b rollup.Row[decimal.Decimal]) int { return b.Value.Cmp(a.Value) })
				q.Top, whole.Rows = 3, whole.Rows[:min(3, len(whole.Rows))]
				for _, ledger := range []rollup.Ledger{n.ledger, plainLedger{n.ledger}} {
					Equal(t, fmt.Sprintf("%+v", q), fmt.Sprint(Must(rollup.Figures(t.Context(), ledger, q))(t)), fmt.Sprint(whole))
				}
			}
		}
	})
}
