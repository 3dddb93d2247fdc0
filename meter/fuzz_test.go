package meter

import (
	"testing"
	"time"

	"github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Whatever notes a journal holds, each is refused or leaves work that can be
// stated to the store, or noted again unchanged.
func FuzzNotes(f *testing.F) {
	now := time.Unix(1_800_000_000, 0)
	events := []rollup.Event{{Time: now, Org: "acme", Meter: "calls", Quantity: 1}}
	f.Add(append(startNote(nil, tagOpened, [5]int64{1, 0, 60_000}), "holder acme calls rolling"...), startNote(nil, tagSpent, [5]int64{1, 2, 3, 4, 5}))
	f.Add((&intent{attempt: "a", events: events, leases: []intentLease{{1, Allowance{}, 1}}}).note(), startNote(nil, tagClosed, [5]int64{1}))
	f.Add((&batch{attempt: "a", received: now, events: events, marks: []Mark{{Keep: true}}}).note(), append(startNote(nil, tagCounted, [5]int64{}), "a acme"...))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		left := newLeftovers()
		if left.read(first) != nil {
			return
		}
		_ = left.read(second) // what the first left must hold either way
		again := newLeftovers()
		for _, l := range left.leases {
			testbed.Equal(t, "counter", l.statement(l.holder, now).Counter, l.counter)
		}
		for attempt, in := range left.intents {
			testbed.Check(t, again.read(in.note()))
			testbed.Equal(t, "intent", again.intents[attempt].note(), in.note())
		}
		for attempt, b := range left.batches {
			testbed.Check(t, again.read(b.note()))
			testbed.Equal(t, "batch", again.batches[attempt].note(), b.note())
		}
	})
}
