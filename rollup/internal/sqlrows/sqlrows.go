// Package sqlrows holds what the two SQL ledgers have in common: the shape of
// their queries, and the order of the columns that those return.
package sqlrows

import (
	"errors"
	"slices"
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
const TermsColumns = "terms_id, revision, since_milli, counted, bill_as, allowance, window_name, window_start, period_start, " +
	"has_cap_units, cap_units, cap_amount, unit_price, lots, lot, late"

// Each calls scan for every row, then closes rows.
func Each(rows Rows, scan func() error) error {
	for rows.Next() {
		if err := scan(); err != nil {
			return errors.Join(err, rows.Close())
		}
	}
	return errors.Join(rows.Err(), rows.Close())
}

// Tallies reads rows of org, meter, TermsColumns, events, quantity and last.
func Tallies(rows Rows, yield func(rollup.Tally)) error {
	var t rollup.Tally
	fields := tallyFields(&t)
	return Each(rows, func() error {
		err := rows.Scan(fields...)
		if err == nil {
			yield(t)
		}
		return err
	})
}

func tallyFields(t *rollup.Tally) []any {
	return slices.Concat([]any{&t.Org, &t.Meter}, termsFields(&t.TermsID, &t.Terms), []any{&t.Events, &t.Quantity, &t.Last})
}

// termsFields are where TermsColumns go.
func termsFields(id *int64, t *rollup.Terms) []any {
	return []any{id, &t.Revision, &t.SinceMilli, &t.Counted, &t.BillAs, &t.Allowance, &t.Window, &t.WindowStart, &t.PeriodStart,
		&t.Cap.HasUnits, &t.Cap.Units, &t.Cap.Amount, &t.Cap.UnitPrice, (*string)(&t.Lots), &t.Lot, &t.Late}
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

// Micros is the first whole Unix microsecond that is not before t.
func Micros(t time.Time) int64 { return t.Add(time.Microsecond - 1).UnixMicro() }
