package rollup_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

var (
	refused  = rollup.Request{Org: "acme", Route: "/v1/", Status: 429}
	answered = rollup.Request{Org: "acme", Route: "/v1/", Status: 200}
)

func TestAFloodOfRefusalsIsCountedExactlyAndTakesLittleRoom(t *testing.T) {
	ledger := countRows(t)
	n := newNode(t, ledger)
	traffic := rollup.NewTraffic(n.journal, n.clock.Now)
	var clients sync.WaitGroup
	for range 8 {
		clients.Go(func() {
			for i := range 25_000 {
				if traffic.Refused(refused, "rate_limited"); i%5_000 == 0 {
					traffic.Flush()
				}
			}
		})
	}
	clients.Wait()
	traffic.Flush()
	n.flush()
	Equal(t, "refusals", n.figures(rollup.UsageQuery{Range: june, Measure: rollup.Refusals, GroupBy: rollup.ByCause}), "200000: rate_limited=200000")
	Equal(t, "segments and rows", [2]int{int(n.journal.Segment()), len(ledger.rows)}, [2]int{1, 4})
	Equal(t, "allocations", testing.AllocsPerRun(100, func() {
		traffic.Refused(refused, "rate_limited")
		traffic.Answered(answered, time.Millisecond)
	}), 0)
}

// dayOnly spares a test the writing of rollups that it does not read.
type dayOnly struct{ rollup.Ledger }

func (d dayOnly) Write(ctx context.Context, b *rollup.Batch) error {
	b.Rollups = slices.DeleteFunc(b.Rollups, func(r rollup.Rollup) bool { return r.Grain != rollup.Day })
	return d.Ledger.Write(ctx, b)
}

func TestTooManyOrgsAtOnceAreCountedWithoutTheirNames(t *testing.T) {
	n := newNode(t, dayOnly{sqliteLedger(t)})
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: t.TempDir(), SegmentSize: 4 << 20}))(t)
	defer journal.Close()
	traffic := rollup.NewTraffic(journal, n.clock.Now)
	for org := range 40_000 {
		traffic.Refused(rollup.Request{Org: fmt.Sprint(org), Status: 429}, "rate_limited")
	}
	traffic.Flush()
	Check(t, rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: n.ledger, Now: n.clock.Now}).Flush(t.Context()))
	day := between("2026-06-15T00:00:00Z", "2026-06-16T00:00:00Z")
	Equal(t, "all, and the nameless", n.figures(rollup.UsageQuery{Range: day, Measure: rollup.Refusals, GroupBy: rollup.ByOrg, Top: 1}), "40000: 15424")
}

func TestLatencyPercentilesAddUpAcrossNodes(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		for i, n := range []*node{n, newNode(t, n.ledger)} {
			traffic := rollup.NewTraffic(n.journal, n.clock.Now)
			for ms := range 50 { // 1 to 100 ms in all
				traffic.Answered(answered, time.Duration(50*i+ms+1)*time.Millisecond)
			}
			traffic.Answered(rollup.Request{Org: "globex", Status: 503}, time.Duration(i)*time.Hour)
			traffic.Flush()
			n.flush()
		}
		q := rollup.UsageQuery{Range: between("2026-06-15T12:00:10Z", "2026-06-15T12:00:20Z"), Measure: rollup.Latency, GroupBy: rollup.ByOrg}
		for aggregate, want := range map[rollup.Aggregate]string{
			rollup.P50: "50: acme=50 globex=0.1", rollup.P99: "100: acme=100 globex=800000", rollup.Count: "102: acme=100 globex=2",
		} {
			q.Aggregate = aggregate
			Equal(t, string(aggregate), n.figures(q), want)
		}
		Equal(t, "errors", n.figures(rollup.UsageQuery{Range: june, Measure: rollup.UpstreamErrors, GroupBy: rollup.ByCause}), "2: upstream_5xx=2")
	})
}
