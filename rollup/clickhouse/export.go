package clickhouse

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/internal/sqlrows"
)

// Export yields every row.
func (l *Ledger) Export(ctx context.Context, yield func(*rollup.Batch) error) error {
	query := func(sql string) (sqlrows.Rows, error) {
		return l.conn.Query(ctx, strings.Replace(sql, "FROM tallies", "FROM "+cmp.Or(l.exportedTallies, "tallies"), 1))
	}
	return sqlrows.Exporter{Query: query, Whole: "toInt64", Documents: "documents"}.Export(yield)
}

// talliesWith is the table, with any columns that it lacks filled in as empty.
func talliesWith(lacking []string) string {
	if len(lacking) == 0 {
		return "tallies"
	}
	columns := "*"
	for _, column := range lacking {
		if name, kind, _ := strings.Cut(column, " "); kind == "String" {
			columns += ", '' AS " + name
		} else {
			columns += ", to" + kind + "(0) AS " + name
		}
	}
	return "(SELECT " + columns + " FROM tallies)"
}

// Kinds lists the kinds of document.
func (l *Ledger) Kinds(ctx context.Context) ([]string, error) {
	rows, err := l.conn.Query(ctx, `SELECT DISTINCT kind FROM documents`)
	if err != nil {
		return nil, fmt.Errorf("read documents: %w", err)
	}
	return sqlrows.Kinds(rows)
}
