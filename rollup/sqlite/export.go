package sqlite

import (
	"context"
	"fmt"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/internal/sqlrows"
)

// Export yields every row.
func (l *Ledger) Export(ctx context.Context, yield func(*rollup.Batch) error) error {
	query := func(sql string) (sqlrows.Rows, error) { return l.query(ctx, sql) }
	return sqlrows.Exporter{Query: query, Documents: "document_versions"}.Export(yield)
}

// Kinds lists the kinds of document.
func (l *Ledger) Kinds(ctx context.Context) ([]string, error) {
	rows, err := l.query(ctx, `SELECT DISTINCT kind FROM document_versions`)
	if err != nil {
		return nil, fmt.Errorf("read documents: %w", err)
	}
	return sqlrows.Kinds(rows)
}
