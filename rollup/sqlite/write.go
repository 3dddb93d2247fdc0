package sqlite

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/internal/sqlrows"
	"github.com/tollgate-gw/tollgate/rollup/internal/yield"
)

const (
	// rowsPerTransaction keeps each write short, because leases wait behind it.
	rowsPerTransaction = 2048
	// The rows of one statement share its cursors, and so its place in each index.
	rowsPerStatement = 32
)

// Write stores a batch, raw events first, so that a total never counts an
// event that cannot be looked up.
func (l *Ledger) Write(ctx context.Context, b *rollup.Batch) error {
	err := insert(ctx, l.db, `INSERT OR IGNORE INTO events VALUES %s`,
		b.Events, func(args []any, e *rollup.EventRow) []any {
			return append(args, e.Time.UnixMicro(), cmp.Or(e.Segment, b.Segment), int64(e.Position),
				e.Org, e.Meter, e.Quantity, e.Route, e.Key, int64(e.Status), e.Request, e.Metadata, e.TermsID)
		})
	if err != nil {
		return fmt.Errorf("insert events: %w", err)
	}
	err = insert(ctx, l.db, `INSERT INTO rollups VALUES %s
		ON CONFLICT DO UPDATE SET events = excluded.events, quantity = excluded.quantity, least = excluded.least, most = excluded.most,
			latest = excluded.latest, sequence = excluded.sequence
		WHERE excluded.events > events`,
		b.Rollups, func(args []any, r *rollup.Rollup) []any {
			return append(args, int64(r.Grain), string(r.Measure), r.Start, r.Org, r.Meter, r.Route, r.Key, int64(r.Status), r.Label, r.Origin,
				r.Events, r.Quantity, r.Min, r.Max, r.Latest, r.Sequence)
		})
	if err != nil {
		return fmt.Errorf("insert rollups: %w", err)
	}
	err = insert(ctx, l.db, `INSERT INTO tallies (org, meter, `+sqlrows.TermsColumns+`, segment, events, quantity, last, written) VALUES %s
		ON CONFLICT DO UPDATE SET events = excluded.events, quantity = excluded.quantity, last = excluded.last, written = excluded.written
		WHERE excluded.events >= events`,
		b.Tallies, func(args []any, t *rollup.Tally) []any {
			return append(args, t.Org, t.Meter, t.TermsID, t.Terms.Revision, t.Terms.SinceMilli, t.Terms.Counted, t.Terms.BillAs,
				t.Terms.Allowance, t.Terms.Window, t.Terms.WindowStart, t.Terms.PeriodStart,
				t.Terms.Cap.HasUnits, t.Terms.Cap.Units, t.Terms.Cap.Amount, t.Terms.Cap.UnitPrice, string(t.Terms.Lots), t.Terms.Lot, t.Terms.Late,
				cmp.Or(t.Segment, b.Segment), t.Events, t.Quantity, t.Last, cmp.Or(t.Written, b.Written.Unix()))
		})
	if err != nil {
		return fmt.Errorf("insert tallies: %w", err)
	}
	err = insert(ctx, l.db, `INSERT OR IGNORE INTO document_versions VALUES %s`,
		b.Documents, func(args []any, d *rollup.Document) []any {
			return append(args, d.Kind, d.Scope, d.ID, d.Version, d.Body, b.Written.Unix())
		})
	if err != nil {
		return fmt.Errorf("insert documents: %w", err)
	}
	return nil
}

// insert takes a query with %s where the rows go.
func insert[Row any](ctx context.Context, db *DB, query string, rows []Row, appendValues func([]any, *Row) []any) error {
	var args []any
	slicer := yield.Slicer{Behind: true} // it holds the write lock
	// A transaction is seen through, and the driver would watch ctx with a goroutine for each statement.
	unwatched := context.WithoutCancel(ctx)
	for chunk := range slices.Chunk(rows, rowsPerTransaction) {
		err := db.Write(ctx, func(tx *sql.Tx) (err error) {
			var statement *sql.Stmt
			for group := range slices.Chunk(chunk, rowsPerStatement) {
				args = args[:0]
				for i := range group {
					args = appendValues(args, &group[i])
				}
				if statement == nil || len(group) < rowsPerStatement {
					//nolint:sqlclosecheck // it ends with the transaction
					if statement, err = tx.PrepareContext(unwatched, fmt.Sprintf(query, placeholders(len(group), len(args)/len(group)))); err != nil {
						return err
					}
				}
				if _, err := statement.ExecContext(unwatched, args...); err != nil {
					return err
				}
				slicer.Yield()
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func placeholders(rows, columns int) string {
	row := "(?" + strings.Repeat(", ?", columns-1) + ")"
	return row + strings.Repeat(", "+row, rows-1)
}
