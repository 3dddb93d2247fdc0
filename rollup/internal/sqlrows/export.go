package sqlrows

import (
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

// rowsPerExport bounds the memory of an export, and of the restore that reads it.
const rowsPerExport = 10_000

// An Exporter is what differs between the ledgers' exports.
type Exporter struct {
	Query func(sql string) (Rows, error)
	// Whole is the function that makes a signed integer of a number or a time.
	Whole     string
	Documents string // the table
}

// Export answers [rollup.Ledger.Export]. Totals come before the events that they
// count, and those before the documents that report them, so that a copy of a
// ledger in use never has a total without its events or a bill it knows nothing of.
func (x Exporter) Export(yield func(*rollup.Batch) error) error {
	var b rollup.Batch
	tables := []struct {
		name, columns string
		scan          func(Rows) error
	}{
		{"tallies", "org, meter, " + TermsColumns + ", " + x.Whole + "(events), quantity, last, segment, written", func(rows Rows) error {
			var t rollup.Tally
			err := rows.Scan(append(tallyFields(&t), &t.Segment, &t.Written)...)
			b.Tallies = append(b.Tallies, t)
			return err
		}},
		{"rollups", fmt.Sprintf("%[1]s(grain), measure, %[1]s(start), org, meter, route, key_id, status, label, origin, %[1]s(events), quantity, least, most, latest, sequence", x.Whole), func(rows Rows) error {
			var r rollup.Rollup
			var status uint16
			err := rows.Scan((*int64)(&r.Grain), (*string)(&r.Measure), &r.Start, &r.Org, &r.Meter, &r.Route, &r.Key, &status, &r.Label, &r.Origin,
				&r.Events, &r.Quantity, &r.Min, &r.Max, &r.Latest, &r.Sequence)
			r.Status = int(status)
			b.Rollups = append(b.Rollups, r)
			return err
		}},
		{"events", EventColumns, func(rows Rows) error {
			e, err := scanEvent(rows)
			b.Events = append(b.Events, e)
			return err
		}},
		{x.Documents, documentColumns, func(rows Rows) error {
			d, err := scanDocument(rows)
			b.Documents = append(b.Documents, d)
			return err
		}},
	}
	for _, table := range tables {
		rows, err := x.Query("SELECT " + table.columns + " FROM " + table.name)
		if err == nil {
			err = inBatches(rows, &b, table.scan, yield)
		}
		if err != nil {
			return fmt.Errorf("export %s: %w", table.name, err)
		}
	}
	return nil
}

func inBatches(rows Rows, b *rollup.Batch, scan func(Rows) error, yield func(*rollup.Batch) error) error {
	n := 0
	pass := func() error {
		defer func() { *b, n = rollup.Batch{}, 0 }()
		return yield(b)
	}
	err := Each(rows, func() error {
		n++
		if err := scan(rows); err != nil || n < rowsPerExport {
			return err
		}
		return pass()
	})
	if err != nil || n == 0 {
		return err
	}
	return pass()
}

const documentColumns = "kind, scope, id, version, body"

func scanDocument(rows Rows) (d rollup.Document, err error) {
	err = rows.Scan(&d.Kind, &d.Scope, &d.ID, &d.Version, &d.Body)
	return d, err
}

// Kinds reads rows of one string.
func Kinds(rows Rows) (kinds []string, err error) {
	err = Each(rows, func() error {
		kinds = append(kinds, "")
		return rows.Scan(&kinds[len(kinds)-1])
	})
	return kinds, err
}

func scanEvent(rows Rows) (e rollup.EventRow, err error) {
	var micros int64
	var status uint16
	err = rows.Scan(&micros, &e.Segment, &e.Position, &e.Org, &e.Meter, &e.Quantity, &e.Route, &e.Key, &status, &e.Request, &e.Metadata, &e.TermsID)
	e.Time, e.Status = time.UnixMicro(micros).UTC(), int(status)
	return e, err
}

// Among is the condition that a column has one of some values, with its arguments.
func Among(column string, values []string) (sql string, args []any) {
	sql = column + " IN (?"
	for i, value := range values {
		if args = append(args, value); i > 0 {
			sql += ", ?"
		}
	}
	return sql + ")", args
}
