package rollup

import (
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
