package sqlrows

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/rollup"
)

// EventColumns are what [EventReader.Page] reads of an event.
const EventColumns = "micros, segment, position, org, meter, quantity, route, key_id, status, request_id, metadata, terms_id"

// An EventReader is the two queries behind a page of events.
type EventReader struct {
	// Events returns EventColumns of the first events after a place, in order.
	// It may return an event more than once.
	Events func(q rollup.EventQuery, after rollup.Place, limit int) (Rows, error)
	// Terms returns TermsColumns of the org's tallies that have one of the ids.
	Terms func(org, ids string) (Rows, error)
}

// Page answers [rollup.Ledger.Events].
func (r EventReader) Page(q rollup.EventQuery) (page []rollup.EventRow, next string, err error) {
	after, err := q.Resolve()
	if err != nil {
		return nil, "", err
	}
	// One event more than the page tells whether there is another page.
	for limit := q.Limit + 1; len(page) <= q.Limit; limit = min(4*limit, rollup.MaxPageSize+1) {
		events, err := r.events(q, after, limit)
		if err != nil {
			return nil, "", fmt.Errorf("read events: %w", err)
		}
		if len(events) == 0 {
			return page, "", nil
		}
		more := len(events) == limit
		after = events[len(events)-1].Place()
		events = slices.CompactFunc(events, func(a, b rollup.EventRow) bool { return a.Place() == b.Place() })
		terms, err := r.terms(q.Org, events)
		if err != nil {
			return nil, "", fmt.Errorf("read the terms of events: %w", err)
		}
		for _, e := range events {
			// An event without its terms is of a batch that is still being written.
			var known bool
			if e.Terms, known = terms[e.TermsID]; known && (q.Counted == "" || slices.Contains(strings.Split(e.Terms.Counted, ","), q.Counted)) {
				page = append(page, e)
			}
		}
		if !more && len(page) <= q.Limit {
			return page, "", nil
		}
	}
	return page[:q.Limit], page[q.Limit-1].Place().Cursor(), nil
}

func (r EventReader) events(q rollup.EventQuery, after rollup.Place, limit int) ([]rollup.EventRow, error) {
	return AllEvents(r.Events(q, after, limit))
}

// AllEvents reads the outcome of a query for EventColumns.
func AllEvents(rows Rows, failure error) (events []rollup.EventRow, err error) {
	if failure != nil {
		return nil, failure
	}
	err = Each(rows, func() error {
		e, err := scanEvent(rows)
		events = append(events, e)
		return err
	})
	return events, err
}

func (r EventReader) terms(org string, events []rollup.EventRow) (map[int64]rollup.Terms, error) {
	const idsPerQuery = 5_000 // ClickHouse limits a query's length
	ids := make([]int64, len(events))
	for i := range events {
		ids[i] = events[i].TermsID
	}
	slices.Sort(ids)
	terms := map[int64]rollup.Terms{}
	for chunk := range slices.Chunk(slices.Compact(ids), idsPerQuery) {
		rows, err := r.Terms(org, List(chunk))
		if err != nil {
			return nil, err
		}
		err = Each(rows, func() error {
			var id int64
			var t rollup.Terms
			err := rows.Scan(termsFields(&id, &t)...)
			terms[id] = t
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return terms, nil
}

// EventFilter is the condition for the events of q that come after a place.
func EventFilter(q rollup.EventQuery, after rollup.Place) (sql string, args []any) {
	sql, args = "org = ?", []any{q.Org}
	if q.Meter != "" {
		sql, args = sql+" AND meter = ?", append(args, q.Meter)
	}
	return sql + fmt.Sprintf(
		" AND micros >= %d AND micros < %d AND (micros > %[3]d OR segment > %[4]d OR (segment = %[4]d AND position > %[5]d))",
		max(Micros(q.From), after.Micros), Micros(q.To), after.Micros, after.Segment, after.Position), args
}

// List writes numbers with commas between them.
func List(numbers []int64) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(numbers), "[]"), " ", ",")
}
