package counter_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/rollup"
)

func lotsOf(lots ...rollup.Lot) (all rollup.Lots) {
	for _, lot := range lots {
		all = all.With(lot)
	}
	return all
}

// inMay is a tally that bills past an allowance, in the order of since.
func inMay(since, allowance, quantity int64, changes ...func(*rollup.Terms)) rollup.Tally {
	t := rollup.Tally{Quantity: quantity, Terms: rollup.Terms{SinceMilli: since, Counted: "may", BillAs: "extra", Window: "may", Allowance: allowance}}
	for _, change := range changes {
		change(&t.Terms)
	}
	return t
}

func withLots(lots ...rollup.Lot) func(*rollup.Terms) {
	return func(t *rollup.Terms) { t.Lots = lotsOf(lots...) }
}

func takenByLot(t *rollup.Terms) { t.Lot, t.Counted = "grant:a", "grant:a" }

// onGrant is a tally of format 1 that a grant paid for.
func onGrant(since, quantity int64) rollup.Tally {
	return rollup.Tally{Quantity: quantity, Terms: rollup.Terms{SinceMilli: since, Counted: "grant:a"}}
}

func TestReplay(t *testing.T) {
	var (
		grant    = withLots(rollup.Lot{Name: "grant:a", Units: 1000})
		rollover = rollup.Lot{Name: "grant:a:rollover", Units: 30, AfterUnits: 70, AfterMilli: 5}
		capped   = func(t *rollup.Terms) { t.Cap = capOfUnits(60) }
		inJune   = func(t *rollup.Terms) { t.Counted, t.Window = "june", "june" }
		late     = func(t *rollup.Terms) { t.Late = true }
		prefixed = func(t *rollup.Terms) { t.Counted, t.Window = "late:may", "late:may" }
		rolling  = func(t *rollup.Terms) { t.BillAs, t.Window = "", "" }
	)
	ofOther := func(t rollup.Tally) rollup.Tally {
		t.Org = "other"
		return t
	}
	for name, c := range map[string]struct {
		tallies []rollup.Tally
		want    []parts
	}{
		"a slow request on a larger plan": {
			[]rollup.Tally{inMay(1, 100, 50, capped), inMay(2, 1000, 40), inMay(3, 100, 110, capped)},
			[]parts{{50}, {40}, {10, 0, 60, 40}}},
		"a lot that took too much": {[]rollup.Tally{inMay(1, 0, 2000, grant, takenByLot)}, []parts{{0, 1000, 1000}}},
		"a lot that took too little": {
			[]rollup.Tally{inMay(1, 10, 500, grant), inMay(1, 10, 600, grant, takenByLot)},
			[]parts{{10, 400, 90}, {0, 600}}},
		"a lot that took what was included": {[]rollup.Tally{inMay(1, 10, 12, grant, takenByLot)}, []parts{{10, 2}}},
		"a lot outlives a window": {
			[]rollup.Tally{inMay(1, 10, 910, grant), inMay(2, 10, 200, grant, inJune)},
			[]parts{{10, 900}, {10, 100, 90}}},
		"a lot on a rolling quota": {[]rollup.Tally{inMay(1, 0, 1005, grant, takenByLot, rolling)}, []parts{{5, 1000}}},
		"orgs share nothing": {
			[]rollup.Tally{inMay(1, 10, 1010, grant), ofOther(inMay(1, 10, 1010, grant))},
			[]parts{{10, 1000}, {10, 1000}}},
		"late usage has an allowance of its own, in either format": {
			[]rollup.Tally{inMay(1, 10, 7, prefixed), inMay(2, 10, 7, late), inMay(3, 10, 12)},
			[]parts{{7}, {3, 0, 4}, {10, 0, 2}}},
		"credits of format 1 are final, and are spent": {
			[]rollup.Tally{onGrant(1, 1200), inMay(2, 0, 5, grant)},
			[]parts{{0, 1200}, {0, 0, 5}}},
		"even for earlier usage that came after them": {
			[]rollup.Tally{inMay(1, 0, 300, grant), onGrant(2, 900)},
			[]parts{{0, 100, 200}, {0, 900}}},
		"format 1 spent part of the first lot": {
			[]rollup.Tally{onGrant(1, 50), inMay(2, 0, 60, withLots(rollup.Lot{Name: "grant:a", Units: 70}, rollover))},
			[]parts{{0, 50}, {0, 50, 10}}},
		"format 1 spent into the rollover": {
			[]rollup.Tally{onGrant(1, 80), inMay(6, 0, 60, withLots(rollover))},
			[]parts{{0, 80}, {0, 20, 40}}},
		"format 1 spent the rollover once the first lot had expired": {
			[]rollup.Tally{onGrant(1, 10), onGrant(5, 12), inMay(6, 0, 60, withLots(rollover))},
			[]parts{{0, 10}, {0, 12}, {0, 18, 42}}},
	} {
		t.Run(name, func(t *testing.T) {
			slices.Reverse(c.tallies)
			var got []parts
			for _, p := range counter.Replay(c.tallies) {
				got = append(got, partsOf(p.Placement))
			}
			Equal(t, "placements", got, c.want)
		})
	}
}

// A unitModel judges one unit at a time, as it is used. Money is in cents.
type unitModel struct {
	included, billed, cents map[string]int64 // by window
	lotUsed                 map[string]int64
}

// A term is what the model knows of a set of terms. A cap below 0 is none.
type term struct {
	window, other             string
	bills                     bool
	allowance                 int64
	capUnits, capCents, cents int64
	lots                      []rollup.Lot
}

// use returns the unit's place in parts.
func (m *unitModel) use(t term) int {
	m.included[t.other]++
	if m.included[t.window] < t.allowance {
		m.included[t.window]++
		return 0
	}
	for _, lot := range t.lots {
		if m.lotUsed[lot.Name] < lot.Units {
			m.lotUsed[lot.Name]++
			return 1
		}
	}
	if !t.bills {
		m.included[t.window]++
		return 0
	}
	if (t.capUnits >= 0 && m.billed[t.window] >= t.capUnits) || (t.capCents >= 0 && m.cents[t.window]+t.cents > t.capCents) {
		return 3
	}
	m.billed[t.window]++
	m.cents[t.window] += t.cents
	return 2
}

func (t term) stored(since int64) rollup.Terms {
	terms := rollup.Terms{Revision: since / 3, SinceMilli: since, Counted: t.other + "," + t.window, Lots: lotsOf(t.lots...)}
	if t.bills || len(t.lots) > 0 {
		terms.Window, terms.Allowance = t.window, t.allowance
	}
	if t.bills {
		terms.BillAs, terms.Cap = "extra", rollup.Cap{HasUnits: t.capUnits >= 0, Units: max(0, t.capUnits), UnitPrice: fmt.Sprintf("0.%02d", t.cents)}
		if t.capCents >= 0 {
			terms.Cap.Amount = fmt.Sprintf("%d.%02d", t.capCents/100, t.capCents%100)
		}
	}
	return terms
}

// Whichever counters the nodes guessed, and in whatever order the tallies come,
// each set of terms and each lot gets what judging every unit gives.
func TestReplayAgreesWithJudgingEachUnit(t *testing.T) {
	var seen parts
	for seed := range uint64(2000) {
		random := rand.New(rand.NewPCG(seed, 0))
		orNone := func(below int64) int64 { return []int64{-1, random.Int64N(below)}[random.IntN(2)] }
		model := unitModel{map[string]int64{}, map[string]int64{}, map[string]int64{}, map[string]int64{}}
		lots := []rollup.Lot{{Name: "grant:a", Units: random.Int64N(40)}, {Name: "grant:b", Units: random.Int64N(40)}, {Name: "grant:c", Units: random.Int64N(9)}}
		var (
			tallies    []rollup.Tally
			day, month int
		)
		want := map[int64]parts{}
		for since := range random.Int64N(12) + 1 {
			if random.IntN(3) == 0 {
				day, month = day+1, month+random.IntN(2)
			}
			next := term{
				window: fmt.Sprint("month:", month), other: fmt.Sprint("day:", day), bills: random.IntN(4) > 0, allowance: random.Int64N(50),
				capUnits: orNone(60), capCents: orNone(200), cents: 1 + random.Int64N(5),
				lots: slices.DeleteFunc(slices.Clone(lots), func(rollup.Lot) bool { return random.IntN(3) > 0 }),
			}
			if random.IntN(4) == 0 {
				next.window, next.other = next.other, next.window
			}
			var placed parts
			for guess := range len(next.lots) + 1 {
				tally := rollup.Tally{Terms: next.stored(since), TermsID: random.Int64(), Quantity: random.Int64N(30)}
				if guess > 0 {
					tally.Terms.Lot = next.lots[guess-1].Name
					tally.Terms.Counted = next.other + "," + tally.Terms.Lot
				}
				for range tally.Quantity {
					placed[model.use(next)]++
				}
				tallies = append(tallies, tally)
			}
			want[since], seen = placed, seen.plus(placed)
		}

		random.Shuffle(len(tallies), func(i, j int) { tallies[i], tallies[j] = tallies[j], tallies[i] })
		got, lotUsed := map[int64]parts{}, map[string]int64{}
		for _, p := range counter.Replay(tallies) {
			got[p.Terms.SinceMilli] = got[p.Terms.SinceMilli].plus(partsOf(p.Placement))
			var credited int64
			for _, c := range p.Credits {
				credited, lotUsed[c.Lot] = credited+c.Units, lotUsed[c.Lot]+c.Units
			}
			if credited != p.Credited || p.Included+p.Credited+p.Billable+p.OverCap != p.Quantity {
				t.Fatalf("seed %d: %+v does not add up", seed, p)
			}
		}
		if !maps.Equal(got, want) || !maps.Equal(lotUsed, model.lotUsed) {
			t.Fatalf("seed %d: got %v and lots %v, want %v and %v", seed, got, lotUsed, want, model.lotUsed)
		}
	}
	Equal(t, "a part that no story reached", slices.Contains(seen[:], 0), false)
}
