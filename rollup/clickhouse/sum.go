package clickhouse

import (
	"context"
	"fmt"
	"strings"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/internal/sqlrows"
)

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
	query, args := dialect.Sum(q, sourceOf(q))
	rows, err := l.conn.Query(ctx, query, args...)
	if err != nil {
		return nil, fmt.Errorf("sum usage: %w", err)
	}
	return sqlrows.Sums(q, rows)
}

// ScanGroups makes the ledger a [rollup.GroupScanner].
func (l *Ledger) ScanGroups(ctx context.Context, queries []rollup.SumQuery, yield func(rollup.Sum) error) error {
	query, args := dialect.Groups(queries, sourceOf)
	rows, err := l.conn.Query(ctx, query, args...)
	if err != nil {
		return fmt.Errorf("sum usage by group: %w", err)
	}
	return sqlrows.EachSum(queries[0], rows, yield)
}

func sourceOf(q rollup.SumQuery) sqlrows.Source {
	table, at := "rollups", "start"
	if q.Grain == rollup.Raw {
		table, at = "events", "time"
	}
	span := rollup.Range{From: q.Ranges[0].From, To: q.Ranges[len(q.Ranges)-1].To}
	where := around(at, q.Grain, span)
	if len(q.Ranges) > 1 {
		where += " AND " + inBlocks(at, blockOf(q.Grain), q.Ranges)
	}
	if q.Grain == rollup.Raw { // only the first and the last range can split a second
		where += fmt.Sprintf(" AND micros >= %d AND micros < %d", sqlrows.Micros(span.From), sqlrows.Micros(span.To))
	}
	return sqlrows.Source{From: table + " FINAL", Where: where, Second: "toInt64(toUInt32(" + at + "))"}
}

// around is the condition that a row is in one of a range's seconds, in the
// form that partitions and the index can use.
func around(column string, grain rollup.Grain, r rollup.Range) string {
	first, last := r.From.Unix(), max(0, r.To.Add(-1).Unix())
	return fmt.Sprintf("%[1]s >= toDateTime(%[2]d) AND %[1]s <= toDateTime(%[3]d) AND block >= %[4]d AND block <= %[3]d",
		column, first, last, blockOf(grain).Floor(first))
}

// inBlocks is the same for several ranges. A zone's days split block after block
// at the same places, so a thousand ranges come to a few terms.
func inBlocks(column string, size rollup.Grain, ranges []rollup.Range) string {
	type part struct{ first, last int64 } // seconds into the block
	blocks := map[part][]int64{}
	for _, r := range ranges {
		first, last := r.From.Unix(), r.To.Add(-1).Unix()
		for block := size.Floor(first); block <= last; block = size.Next(block) {
			c := part{max(first-block, 0), min(last-block, int64(size))}
			blocks[c] = append(blocks[c], block)
		}
	}
	var terms []string
	for c, starts := range blocks {
		terms = append(terms, fmt.Sprintf("(block IN (%s) AND toUInt32(%s) - block BETWEEN %d AND %d)", sqlrows.List(starts), column, c.first, c.last))
	}
	return "(" + strings.Join(terms, " OR ") + ")"
}
