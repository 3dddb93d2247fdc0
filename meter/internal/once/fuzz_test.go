package once

import (
	"testing"
	"time"

	"github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/note"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Whatever notes a journal holds, each is refused or leaves work that can be
// stated to the store, or noted again unchanged.
func FuzzNotes(f *testing.F) {
	now := time.Unix(1_800_000_000, 0)
	events := []rollup.Event{{Time: now, Org: "acme", Meter: "calls", Quantity: 1}}
	opened := append(note.Start(nil, 'O', note.Head{1, 0, 60_000}), "holder acme calls rolling"...)
	intent := note.Start(nil, 'I', note.Head{1, 1, 1})
	for _, text := range [][]byte{[]byte("a"), nil, nil, nil, testbed.Must(events[0].MarshalBinary())(f)} {
		intent = note.AppendText(intent, text)
	}
	f.Add(opened, append(note.Start(nil, 'S', note.Head{1, 2, 3, 4, 5}), "0.002 20"...))
	f.Add(opened, note.AppendNumbers(intent, 1, 2, 3, 4, 5))
	f.Add(opened, note.Start(nil, 'C', note.Head{1}))
	f.Add((&batch{attempt: "a", received: now, events: events, marks: []memo.Mark{{Keep: true}}}).note(), append(note.Start(nil, tagCounted, note.Head{}), "a acme"...))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		left, again := NewLeftovers(), NewLeftovers()
		if left.Read(first) != nil {
			return
		}
		_ = left.Read(second) // what the first left must hold either way
		var notes lease.Notes
		for _, in := range left.Intents {
			left.Leases.Spend(in.Debits, &notes)
		}
		for text := range notes.All() {
			testbed.Check(t, again.Read(text))
		}
		if len(again.Leases) == len(left.Leases) {
			testbed.Equal(t, "claims", again.Leases.Claims(now), left.Leases.Claims(now))
		}
		for attempt, b := range left.batches {
			testbed.Check(t, again.Read(b.note()))
			testbed.Equal(t, "batch", again.batches[attempt].note(), b.note())
		}
	})
}
