package align_test

import (
	"slices"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/internal/align"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

func named(names ...string) func(counter.Holder) bool {
	return func(h counter.Holder) bool { return slices.Contains(names, h.Name) }
}

// The holders a and b have 50 units each, and the ledger has 30 that the counter has not heard of.
func TestUnsettledUnitsAreContendedUntilTheOtherHolderSettlesOrRetiresToo(t *testing.T) {
	var (
		state   counter.State
		figures align.Figures
		now     = time.Unix(1_800_000_000, 0)
		f       = &align.Figure{Taken: []counter.Spending{{Allowance: counter.Unordered, Total: 30}}}
	)
	for _, holder := range []string{"a", "b"} {
		state.Apply(&counter.Claim{Holder: holder, Lease: 1, Seq: 1, Bound: counter.Bound{Limit: 1000}, Need: 50, Want: 50}, now)
	}
	r := state.Reading()
	Equal(t, "with a alone", figures.Contenders(f, &r, named("a")), []string{"b"})
	Equal(t, "with both", len(figures.Contenders(f, &r, named("a", "b"))), 0)
	Equal(t, "with one that holds nothing here", len(figures.Contenders(f, &r, named("c"))), 0)
	Equal(t, "with nothing missing", len(figures.Contenders(&align.Figure{}, &r, named("a"))), 0)
	_, freed := figures.Retire(f, &r, named("a", "b"))
	Equal(t, "freed by retiring both", freed, 70)

	state.Apply(&counter.Claim{Holder: "b", Lease: 1, Seq: 2, Spent: f.Taken, Keep: 20}, now)
	r = state.Reading()
	Equal(t, "once b has settled", len(figures.Contenders(f, &r, named("a"))), 0)
	claims, freed := figures.Retire(f, &r, named("a"))
	for _, c := range claims {
		state.Apply(&c, now)
	}
	Equal(t, "freed, and used", [2]int64{freed, state.Reading().Count.Used}, [2]int64{50, 30})
}
