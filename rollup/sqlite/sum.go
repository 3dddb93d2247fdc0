package sqlite

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"slices"
	"strings"
	"time"

	modernc "modernc.org/sqlite"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/internal/sqlrows"
)

var dialect = sqlrows.Dialect{
	Text: "CAST(%s AS TEXT)", Integer: "%s", Divide: "%s / %d", StatusClass: "(status / 100) || 'xx'",
	Metadata: "metadata_value(metadata, ?)",
	// Padded to one width and lifted above zero, a pair sorts as text.
	Latest: "CAST(substr(max(printf('%%019d%%019d', %s, %s + (1 << 62))), 20) AS INTEGER) - (1 << 62)",
}

// The driver keeps functions in a package variable.
func init() {
	modernc.MustRegisterDeterministicScalarFunction("metadata_value", 2, func(_ *modernc.FunctionContext, args []driver.Value) (driver.Value, error) {
		metadata, _ := args[0].(string)
		key, _ := args[1].(string)
		return rollup.MetadataValues(metadata)[key], nil
	})
}

// Sum adds up one grain.
func (l *Ledger) Sum(ctx context.Context, q rollup.SumQuery) ([]rollup.Sum, error) {
	query, args := dialect.Sum(q, sourceOf(q))
	rows, err := l.query(ctx, query, args...)
	if err != nil {
		return nil, fmt.Errorf("sum usage: %w", err)
	}
	return sqlrows.Sums(q, rows)
}

// ScanGroups makes the ledger a [rollup.GroupScanner].
func (l *Ledger) ScanGroups(ctx context.Context, queries []rollup.SumQuery, yield func(rollup.Sum) error) error {
	query, args := dialect.Groups(queries, sourceOf)
	rows, err := l.query(ctx, query, args...)
	if err != nil {
		return fmt.Errorf("sum usage by group: %w", err)
	}
	return sqlrows.EachSum(queries[0], rows, yield)
}

func sourceOf(q rollup.SumQuery) sqlrows.Source {
	table, at, second, number := "rollups", "start", "start", time.Time.Unix
	if q.Grain == rollup.Raw {
		table, at, second, number = "events", "micros", "micros / 1000000", sqlrows.Micros
	}
	ranges := make([]string, len(q.Ranges))
	for i, r := range q.Ranges {
		ranges[i] = fmt.Sprintf("(%d, %d)", number(r.From), number(r.To))
	}
	// A cross join keeps its order, so each range is one seek.
	from := "(VALUES " + strings.Join(ranges, ", ") + ") CROSS JOIN " + table
	if slices.ContainsFunc(q.Filters, func(f rollup.Filter) bool { return f.Dimension == rollup.ByOrg }) {
		from += " INDEXED BY " + table + "_by_org"
	}
	return sqlrows.Source{From: from, Where: at + " >= column1 AND " + at + " < column2", Second: second}
}

// Drop deletes in short transactions. The file reuses the space, and does not shrink.
func (l *Ledger) Drop(ctx context.Context, grain rollup.Grain, before time.Time) error {
	return l.DropExcept(ctx, grain, before, nil)
}

// DropExcept is Drop, but leaves some orgs their rows.
func (l *Ledger) DropExcept(ctx context.Context, grain rollup.Grain, before time.Time, kept map[string]time.Time) error {
	table, key, ofGrain := "rollups", "grain, measure, start, org, meter, route, key_id, status, label, origin", fmt.Sprint("grain = ", grain)
	at, count := "start", time.Time.Unix
	if grain == rollup.Raw {
		table, key, ofGrain, at, count = "events", "micros, segment, position", "1", "micros", time.Time.UnixMicro
	}
	isKept, args := sqlrows.Kept(kept, func(from time.Time) string { return fmt.Sprintf("%s >= %d", at, count(from)) })
	return l.deleteRows(ctx, table, key, fmt.Sprintf("%s AND %s < %d AND NOT (%s)", ofGrain, at, count(before), isKept), args...)
}

// DropDocuments removes those of one kind.
func (l *Ledger) DropDocuments(ctx context.Context, kind string) error {
	return l.deleteRows(ctx, "document_versions", "rowid", "kind = ?", kind)
}

func (l *Ledger) deleteRows(ctx context.Context, table, key, old string, args ...any) error {
	query := fmt.Sprintf("DELETE FROM %[1]s WHERE (%[2]s) IN (SELECT %[2]s FROM %[1]s WHERE %[3]s LIMIT %[4]d)", table, key, old, rowsPerTransaction)
	for deleted := int64(rowsPerTransaction); deleted == rowsPerTransaction; {
		err := l.db.Write(ctx, func(tx *sql.Tx) error {
			result, err := tx.ExecContext(ctx, query, args...)
			if err == nil {
				deleted, err = result.RowsAffected()
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("drop old %s: %w", table, err)
		}
	}
	return nil
}
