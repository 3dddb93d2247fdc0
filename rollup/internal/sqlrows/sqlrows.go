// Package sqlrows holds what the two SQL ledgers have in common: the filters
// of a sum, and the order of the columns that their queries return.
package sqlrows

import (
	"errors"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

// Rows is the part of a result that both drivers offer.
type Rows interface {
	Next() bool
	Scan(dest ...any) error
	Err() error
	Close() error
}

// TermsColumns are the columns of a tally that follow from its terms.
const TermsColumns = "terms_id, revision, since_milli, counted, bill_as, allowance, window_name, window_start, period_start"

// Each calls scan for every row, then closes rows.
func Each(rows Rows, scan func() error) error {
	for rows.Next() {
		if err := scan(); err != nil {
			return errors.Join(err, rows.Close())
		}
	}
	return errors.Join(rows.Err(), rows.Close())
}

// Sums reads rows of start, group and quantity.
func Sums(rows Rows) ([]rollup.Sum, error) {
	var sums []rollup.Sum
	err := Each(rows, func() error {
		var s rollup.Sum
		err := rows.Scan(&s.Start, &s.Group, &s.Quantity)
		sums = append(sums, s)
		return err
	})
	return sums, err
}

// Tallies reads rows of org, meter, TermsColumns, events, quantity and last.
func Tallies(rows Rows, yield func(rollup.Tally)) error {
	return Each(rows, func() error {
		var t rollup.Tally
		terms := &t.Terms
		err := rows.Scan(&t.Org, &t.Meter, &t.TermsID, &terms.Revision, &terms.SinceMilli, &terms.Counted, &terms.BillAs,
			&terms.Allowance, &terms.Window, &terms.WindowStart, &terms.PeriodStart, &t.Events, &t.Quantity, &t.Last)
		if err == nil {
			yield(t)
		}
		return err
	})
}

// Documents reads rows of scope, id, version and body.
func Documents(rows Rows, kind string, yield func(rollup.Document)) error {
	return Each(rows, func() error {
		d := rollup.Document{Kind: kind}
		err := rows.Scan(&d.Scope, &d.ID, &d.Version, &d.Body)
		if err == nil {
			yield(d)
		}
		return err
	})
}

// GroupColumn is the column behind a dimension, or an empty string literal.
func GroupColumn(d rollup.Dimension) string {
	switch d {
	case rollup.ByOrg, rollup.ByMeter, rollup.ByRoute, rollup.ByStatus:
		return string(d)
	case rollup.ByKey:
		return "key_id"
	default:
		return "''"
	}
}

// Filter is the condition on org and meter, ending in AND, with its arguments.
func Filter(q rollup.SumQuery) (sql string, args []any) {
	if q.Org != "" {
		sql, args = "org = ? AND ", append(args, q.Org)
	}
	if q.Meter != "" {
		sql, args = sql+"meter = ? AND ", append(args, q.Meter)
	}
	return sql, args
}

// Within is the condition that a column of integers lies in one of the sorted
// ranges. It is nested by halves, since both engines limit how deep an
// expression goes.
func Within(column string, ranges []rollup.Range, number func(time.Time) int64) string {
	if half := len(ranges) / 2; half > 0 {
		return "(" + Within(column, ranges[:half], number) + " OR " + Within(column, ranges[half:], number) + ")"
	}
	return fmt.Sprintf("(%[1]s >= %[2]d AND %[1]s < %[3]d)", column, number(ranges[0].From), number(ranges[0].To))
}

// Span is the one range that holds all of the sorted ranges. An index can use
// it where it cannot use a long list.
func Span(ranges []rollup.Range) rollup.Range {
	return rollup.Range{From: ranges[0].From, To: ranges[len(ranges)-1].To}
}

// Micros is the first whole Unix microsecond that is not before t.
func Micros(t time.Time) int64 { return t.Add(time.Microsecond - 1).UnixMicro() }
