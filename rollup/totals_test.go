package rollup

import (
	"maps"
	"strconv"
	"testing"
	"time"
)

// A node that dies after shipping a segment and before handing it on replays
// it with nothing to send, and so with no flush.
func TestTotalsHandedOnWithoutAFlushAreStillSent(t *testing.T) {
	event := Event{Time: time.Unix(1_800_000_000, 0), Org: "acme", Meter: "calls", Quantity: 1}
	totals := newTotals(2)
	totals.addEvent(0, &event)
	totals.endSegment(3)
	totals.addEvent(0, &event)
	var b Batch
	totals.flush(&b)
	if len(b.Rollups) != len(grains) {
		t.Fatalf("%d rollups were sent, want one of each grain", len(b.Rollups))
	}
	for _, r := range b.Rollups {
		if r.Quantity != 2 {
			t.Errorf("a rollup has %d, want 2", r.Quantity)
		}
	}
}

func TestPastTheirBoundOpeningTotalsKeepTheBusiestSeries(t *testing.T) {
	totals := newTotals(2)
	use := func(org string, times int) {
		for range times {
			totals.roll(0, &Series{Measure: Used, Org: org}, 1_800_000_000, statsOf(1, 0))
		}
	}
	use("busy", 2)
	for i := range maxOpeningSeries {
		use(strconv.Itoa(i), 1)
	}
	totals.endSegment(3)
	if len(totals.tracks) != 1 {
		t.Fatalf("%d series were handed on, want 1", len(totals.tracks))
	}
	use("busy", 1)
	use("7", 1)
	var b Batch
	totals.flush(&b)
	got := map[string][2]int64{}
	for _, r := range b.Rollups {
		got[r.Org] = [2]int64{r.Origin, r.Quantity}
	}
	if want := map[string][2]int64{"busy": {2, 3}, "7": {3, 1}}; !maps.Equal(got, want) {
		t.Errorf("origins and totals are %v, want %v", got, want)
	}
}
