package rollup

import (
	"errors"
	"testing"
	"time"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

var seedEvent = Event{
	Time: time.Unix(1_800_000_000, 0), Org: "acme", Meter: "calls", Quantity: 3, Route: "/v1/", Status: 200, Metadata: `{"a":1}`,
	Terms: Terms{Revision: 2, Counted: "month", BillAs: "extra", Allowance: 100},
}

// Whatever a record holds, the shipper takes it or calls it damage, and what it
// takes is written and read back unchanged.
func FuzzRecord(f *testing.F) {
	var seed Record
	seed.AddEvent(&seedEvent)
	seed.AddDocument(Document{Scope: "acme", Kind: "account", ID: "account", Version: 1, Body: "{}"})
	seed.AddLevel(seedEvent.Time, "acme", "seats", 3, 1)
	seed.AddNote([]byte("note"))
	f.Add(seed.payload)
	f.Add([]byte("E\xff\xff\xff\xff"))
	read := func(payload []byte) (b Batch, t *totals, err error) {
		r := reading{totals: newTotals(1)}
		err = eachItem(payload, func(it item) error { return r.add(&b, 0, it) })
		r.totals.flush(&b)
		return b, r.totals, err
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		first, totals, _ := read(payload)
		var again Record
		for _, e := range first.Events {
			again.AddEvent(&e.Event)
		}
		for _, d := range first.Documents {
			again.AddDocument(d)
		}
		second, _, err := read(again.payload)
		testbed.Check(t, err)
		testbed.Equal(t, "documents", second.Documents, first.Documents)
		for i, e := range first.Events {
			testbed.Equal(t, "event", second.Events[i].Event, e.Event)
		}
		totals.endSegment(2)
		opening := testbed.Must(readOpening(totals.marshalOpening()))(t)
		testbed.Equal(t, "series handed on", len(opening.tracks), len(totals.tracks))
	})
}

// Opening totals that can be read can be added to and handed on.
func FuzzOpening(f *testing.F) {
	seed := newTotals(1)
	seed.addEvent(0, &seedEvent)
	f.Add(seed.marshalOpening())
	f.Fuzz(func(t *testing.T, opening []byte) {
		totals, err := readOpening(opening)
		if err != nil {
			return
		}
		var b Batch
		totals.addEvent(totals.from, &seedEvent)
		totals.flush(&b)
		testbed.Equal(t, "rollups", len(b.Rollups), len(grains))
		totals.endSegment(2)
		testbed.Must(readOpening(totals.marshalOpening()))(t)
	})
}

func FuzzCursor(f *testing.F) {
	f.Add(Place{seedEvent.Time.UnixMicro(), -5, 40}.Cursor())
	f.Add(Place{Micros: -1}.Cursor())
	f.Fuzz(func(t *testing.T, cursor string) {
		after, err := (&EventQuery{Org: "acme", Cursor: cursor}).Resolve()
		if _, refused := errors.AsType[*QueryError](err); refused || cursor == "" {
			return
		}
		testbed.Check(t, err)
		testbed.Equal(t, "it is in the ledger's years", clamp(time.UnixMicro(after.Micros)).UnixMicro(), after.Micros)
		testbed.Equal(t, "place", testbed.Must((&EventQuery{Org: "acme", Cursor: after.Cursor()}).Resolve())(t), after)
	})
}
