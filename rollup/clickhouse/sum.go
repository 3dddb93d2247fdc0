package clickhouse

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/internal/sqlrows"
)

// maxBlocks keeps a list of blocks within ClickHouse's limit on a query's length.
const maxBlocks = 2_000

var dialect = sqlrows.Dialect{
	Text: "toString(%s)", Integer: "toInt64(%s)", Divide: "intDiv(%s, %d)", StatusClass: "concat(toString(intDiv(status, 100)), 'xx')",
	Metadata: "metadata_values[indexOf(metadata_keys, ?)]",
	Latest:   "tupleElement(max((%s, %s)), 2)",
}

// blockOf gives the length of a grain's blocks. Rows are sorted by block and
// only then by org, so that an org's month is a few seeks, and an hour of every
// org does not read the whole month.
func blockOf(grain rollup.Grain) rollup.Grain {
	switch grain {
	case rollup.Minute:
		return rollup.Hour
	case rollup.Raw, rollup.Hour:
		return rollup.Day
	default:
		return rollup.Month
	}
}

// Sum adds up one grain.
func (l *Ledger) Sum(ctx context.Context, q rollup.SumQuery) ([]rollup.Sum, error) {
	table, at, exact, number := "rollups", "start", "toUInt32(start)", time.Time.Unix
	if q.Grain == rollup.Raw {
		table, at, exact, number = "events", "time", "micros", sqlrows.Micros
	}
	query, args := dialect.Sum(q, sqlrows.Source{
		From: table + " FINAL", Second: "toInt64(toUInt32(" + at + "))",
		Where: around(at, q.Grain, q.Ranges...) + " AND " + within(exact, q.Ranges, number),
	})
	rows, err := l.conn.Query(ctx, query, args...)
	if err != nil {
		return nil, fmt.Errorf("sum %s: %w", table, err)
	}
	return sqlrows.Sums(q, rows)
}

// around is a condition that holds all of the sorted ranges, in the form that
// partitions and the index can use.
func around(column string, grain rollup.Grain, ranges ...rollup.Range) string {
	block, from, to := blockOf(grain), ranges[0].From.Unix(), ranges[len(ranges)-1].To.Add(-1).Unix()
	condition := fmt.Sprintf("%[1]s >= toDateTime(%[2]d) AND %[1]s <= toDateTime(%[3]d) AND block >= %[4]d AND block <= %[3]d",
		column, from, max(to, 0), block.Floor(from))
	if len(ranges) == 1 {
		return condition
	}
	var blocks []int64
	for _, r := range ranges {
		for start := block.Floor(r.From.Unix()); time.Unix(start, 0).Before(r.To); start = block.Next(start) {
			blocks = append(blocks, start)
		}
	}
	if blocks = slices.Compact(blocks); len(blocks) > maxBlocks {
		return condition
	}
	return condition + " AND block IN (" + sqlrows.List(blocks) + ")"
}

// within is the condition that a column of integers lies in one of the sorted
// ranges. It is nested by halves, since an expression may only go so deep.
func within(column string, ranges []rollup.Range, number func(time.Time) int64) string {
	if half := len(ranges) / 2; half > 0 {
		return "(" + within(column, ranges[:half], number) + " OR " + within(column, ranges[half:], number) + ")"
	}
	return fmt.Sprintf("(%[1]s >= %[2]d AND %[1]s < %[3]d)", column, number(ranges[0].From), number(ranges[0].To))
}

// Drop drops whole partitions.
func (l *Ledger) Drop(ctx context.Context, grain rollup.Grain, before time.Time) error {
	table, at, ofGrain, partition := "rollups", "start", fmt.Sprint("grain = ", grain), fmt.Sprintf("(%d, %%d)", grain)
	if grain == rollup.Raw {
		table, at, ofGrain, partition = "events", "time", "1", "%d"
	}
	rows, err := l.conn.Query(ctx, fmt.Sprintf("SELECT DISTINCT toYYYYMM(%[1]s) FROM %[2]s WHERE %[3]s AND %[1]s < toDateTime(%[4]d)",
		at, table, ofGrain, before.Unix()))
	if err != nil {
		return fmt.Errorf("find old %s: %w", table, err)
	}
	var months []uint32
	err = sqlrows.Each(rows, func() error {
		months = append(months, 0)
		return rows.Scan(&months[len(months)-1])
	})
	for i := 0; i < len(months) && err == nil; i++ {
		err = l.conn.Exec(ctx, fmt.Sprintf("ALTER TABLE %s DROP PARTITION "+partition, table, months[i]))
	}
	if err != nil {
		return fmt.Errorf("drop old %s: %w", table, err)
	}
	return nil
}
