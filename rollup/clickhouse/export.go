package clickhouse

import (
	"context"
	"fmt"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/internal/sqlrows"
)

// Export yields every row.
func (l *Ledger) Export(ctx context.Context, yield func(*rollup.Batch) error) error {
	query := func(sql string) (sqlrows.Rows, error) { return l.conn.Query(ctx, sql) }
	return sqlrows.Exporter{Query: query, Whole: "toInt64", Documents: "documents"}.Export(yield)
}

// Kinds lists the kinds of document.
func (l *Ledger) Kinds(ctx context.Context) ([]string, error) {
	rows, err := l.conn.Query(ctx, `SELECT DISTINCT kind FROM documents`)
	if err != nil {
		return nil, fmt.Errorf("read documents: %w", err)
	}
	return sqlrows.Kinds(rows)
}
