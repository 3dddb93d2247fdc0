package clickhouse

import (
	"context"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/internal/sqlrows"
)

// Drop drops whole partitions.
func (l *Ledger) Drop(ctx context.Context, grain rollup.Grain, before time.Time) error {
	return l.DropExcept(ctx, grain, before, nil)
}

// DropExcept drops the partitions in which nothing is kept, and has the server rewrite the others.
func (l *Ledger) DropExcept(ctx context.Context, grain rollup.Grain, before time.Time, kept map[string]time.Time) error {
	table, at, ofGrain, partition := "rollups", "start", fmt.Sprint("grain = ", grain), fmt.Sprintf("(%d, %%d)", grain)
	if grain == rollup.Raw {
		table, at, ofGrain, partition = "events", "time", "1", "%d"
	}
	isKept, args := sqlrows.Kept(kept, func(from time.Time) string { return fmt.Sprintf("%s >= toDateTime(%d)", at, from.Unix()) })
	rows, err := l.conn.Query(ctx, fmt.Sprintf(
		"SELECT toYYYYMM(%[1]s) AS month, count(), countIf(%[5]s) FROM %[2]s WHERE %[3]s AND %[1]s < toDateTime(%[4]d) GROUP BY month ORDER BY month",
		at, table, ofGrain, before.Unix(), isKept), args...)
	if err != nil {
		return fmt.Errorf("find old %s: %w", table, err)
	}
	type month struct {
		number     uint32
		rows, kept uint64
	}
	var months []month
	err = sqlrows.Each(rows, func() error {
		var m month
		err := rows.Scan(&m.number, &m.rows, &m.kept)
		months = append(months, m)
		return err
	})
	for i := 0; i < len(months) && err == nil; i++ {
		m, dropped := months[i], false
		if m.kept == 0 {
			dropped, err = l.dropPartition(ctx, table, fmt.Sprintf(partition, m.number))
		}
		if err == nil && !dropped && m.kept < m.rows {
			err = l.deleteRows(ctx, table, fmt.Sprintf("%s AND toYYYYMM(%s) = %d AND NOT (%s)", ofGrain, at, m.number, isKept), args)
		}
	}
	if err != nil {
		return fmt.Errorf("drop old %s: %w", table, err)
	}
	return nil
}

// dropPartition reports false if the partition is over max_partition_size_to_drop,
// and the server is too old, or the user not allowed, to lift that for a statement.
func (l *Ledger) dropPartition(ctx context.Context, table, partition string) (dropped bool, err error) {
	statement := "ALTER TABLE " + table + " DROP PARTITION " + partition
	if err = l.conn.Exec(ctx, statement); !hasCode(err, codeTooLargeToDrop) {
		return err == nil, err
	}
	return l.conn.Exec(ctx, statement+" SETTINGS max_partition_size_to_drop = 0") == nil, nil
}

// deleteRows waits until they are gone, so that the server rewrites one month at a time.
func (l *Ledger) deleteRows(ctx context.Context, table, condition string, args []any) error {
	const patience, firstPause, longestPause = time.Hour, 50 * time.Millisecond, time.Minute
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := l.conn.Exec(ctx, "ALTER TABLE "+table+" DELETE WHERE "+condition, args...); err != nil {
		return err
	}
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
		var left uint64
		if err := l.conn.scan(ctx, &left, "SELECT count() FROM (SELECT org FROM "+table+" WHERE "+condition+" LIMIT 1)", args...); err != nil || left == 0 {
			return err
		}
	}
}

// DropDocuments returns before the server has rewritten the parts that hold them.
func (l *Ledger) DropDocuments(ctx context.Context, kind string) error {
	if err := l.conn.Exec(ctx, "ALTER TABLE documents DELETE WHERE kind = ?", kind); err != nil {
		return fmt.Errorf("drop each %s: %w", kind, err)
	}
	return nil
}
