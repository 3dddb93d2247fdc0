package rollup_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

// events reads every page.
func (n *node) events(q rollup.EventQuery) (all []rollup.EventRow) {
	n.t.Helper()
	for {
		rows, next, err := n.ledger.Events(n.t.Context(), q)
		Check(n.t, err)
		if all = append(all, rows...); next == "" {
			return all
		}
		Equal(n.t, "rows of a page before the last", len(rows), q.Limit)
		q.Cursor = next
	}
}

func TestPagesHoldEachEventOnceInOrder(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		var want []rollup.Event
		for i := range 600 { // several segments, with many events in each microsecond
			e := event("2026-06-15T12:00:00Z", int64(i))
			e.Time = e.Time.Add(time.Duration(i%3) * time.Microsecond)
			e.Request, e.Metadata, e.Terms.Revision = fmt.Sprint("req_", i), `{"a":"b"}`, int64(i%5)
			want = append(want, e)
		}
		other := event("2026-06-15T12:00:00Z", 1)
		other.Org = "globex"
		n.append(append(want, other)...)
		replay := n.crashed()
		n.flush()
		before := n.events(rollup.EventQuery{Org: "acme"})
		replay.start()
		replay.flush()

		rows := n.events(rollup.EventQuery{Org: "acme", From: june.From, To: june.To, Limit: 100})
		Equal(t, "rows after a replay", rows, before)
		Equal(t, "oldest first", slices.IsSortedFunc(rows, func(a, b rollup.EventRow) int { return a.Time.Compare(b.Time) }), true)
		got, ids := make([]rollup.Event, len(want)), map[string]bool{}
		for _, row := range rows {
			got[row.Quantity], ids[row.ID()] = row.Event, true
		}
		Equal(t, "events", got, want)
		Equal(t, "rows and ids", [2]int{len(rows), len(ids)}, [2]int{600, 600})
	})
}

func TestEventsAreFiltered(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		with := func(e rollup.Event, meter, counted string) rollup.Event {
			e.Meter, e.Terms.Counted = meter, counted
			return e
		}
		n.append(
			with(event("2026-05-31T23:59:59.999999Z", 1), "calls", "month"),
			with(event("2026-06-01T00:00:00Z", 2), "calls", "day,month"),
			with(event("2026-06-02T00:00:00Z", 3), "calls", "billing_month"),
			with(event("2026-06-03T00:00:00Z", 4), "chars", "month,year"),
			with(event("2026-07-01T00:00:00Z", 5), "calls", ""),
		)
		n.flush()
		for want, q := range map[string]rollup.EventQuery{
			"12345": {},
			"234":   {From: june.From, To: june.To},
			"1235":  {Meter: "calls"},
			"124":   {Counted: "month"},
			"":      {Counted: "day,month"},
		} {
			q.Org, q.Limit = "acme", 1
			got := ""
			for _, row := range n.events(q) {
				got += fmt.Sprint(row.Quantity)
			}
			Equal(t, fmt.Sprintf("quantities of %+v", q), got, want)
		}
		for field, q := range map[string]rollup.EventQuery{
			"org": {}, "cursor": {Org: "acme", Cursor: "nonsense"}, "limit": {Org: "acme", Limit: -1},
		} {
			_, _, err := n.ledger.Events(t.Context(), q)
			if bad, ok := errors.AsType[*rollup.QueryError](err); !ok || bad.Field != field {
				t.Errorf("a bad %s gave %v", field, err)
			}
		}
	})
}

func TestAnOrgsTalliesAreWholeAcrossSegments(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		old, free, other := event("2026-05-20T00:00:00Z", 1), event("2026-06-15T12:00:00Z", 7), event("2026-06-15T12:00:00Z", 1)
		old.Terms, free.Meter, free.Terms, other.Org = rollup.Terms{Revision: 1}, "logins", rollup.Terms{}, "globex"
		n.append(old, free, other)
		n.append(slices.Repeat([]rollup.Event{event("2026-06-02T00:00:00Z", 1)}, 600)...) // segments that end before from
		n.append(calls(1)...)
		replay := n.crashed()
		n.flush()
		replay.start()
		replay.flush()

		now, rows := n.clock.Now(), n.events(rollup.EventQuery{Org: "acme", From: n.clock.Now()})
		slices.SortFunc(rows, func(a, b rollup.EventRow) int { return int(a.Quantity - b.Quantity) })
		Equal(t, "tallies", Must(n.ledger.TalliesOf(t.Context(), "acme", now))(t), []rollup.Tally{
			{Org: "acme", Meter: "calls", Terms: billed, TermsID: rows[0].TermsID, Events: 601, Quantity: 601, Last: now.Unix()},
			{Org: "acme", Meter: "logins", TermsID: rows[1].TermsID, Events: 1, Quantity: 7, Last: now.Unix()},
		})
		Equal(t, "later tallies", Must(n.ledger.TalliesOf(t.Context(), "acme", now.Add(time.Second)))(t), nil)
	})
}
