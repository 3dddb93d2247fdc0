package once

import (
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestARestartCountsOnlyTheRestOfABatch(t *testing.T) {
	var all []Occurrence
	for _, id := range []string{"a", "b", "c"} {
		all = append(all, Occurrence{ID: id, Org: "acme", Meter: "calls", Quantity: 1})
	}
	b := newBatch(append(all, Occurrence{ID: "d", Org: "other"}), time.Now(), false)
	event := func(i int) marked { return marked{&b.events[i], b.marks[i]} }

	left := NewLeftovers()
	for _, text := range [][]byte{b.note(), b.countedNote([]marked{event(2), event(0)}, false), b.countedNote([]marked{event(3)}, true)} {
		Check(t, left.Read(text))
	}
	again := NewLeftovers()
	Check(t, again.Read(left.batches[b.attempt].note()))
	rest := again.batches[b.attempt].events
	Equal(t, "left to count", []any{len(rest), rest[0].Request}, []any{1, "b"})
}
