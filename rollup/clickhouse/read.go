package clickhouse

import (
	"context"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/internal/sqlrows"
)

// Sum adds up one grain.
func (l *Ledger) Sum(ctx context.Context, q rollup.SumQuery) ([]rollup.Sum, error) {
	table, at, identity := "rollups", "start", "org, meter, start, route, key_id, status, segment"
	quantity := "argMax(quantity, events)"
	within := fmt.Sprintf("grain = %d AND %s", q.Grain, sqlrows.Within("toUInt32(start)", q.Ranges, time.Time.Unix))
	if q.Grain == rollup.Raw {
		table, at, identity = "events", "time", "org, meter, time, route, key_id, status, segment, position"
		quantity = "any(quantity)"
		within = sqlrows.Within("micros", q.Ranges, sqlrows.Micros)
	}
	bucket := "0"
	if q.ByStart {
		bucket = "toUInt32(" + at + ")"
	}
	filter, args := sqlrows.Filter(q)
	span := sqlrows.Span(q.Ranges)
	rows, err := l.conn.Query(ctx, fmt.Sprintf(`
		SELECT bucket, label, sum(total) FROM (
			SELECT toInt64(%[1]s) AS bucket, toString(%[2]s) AS label, %[3]s AS total
			FROM %[4]s
			WHERE %[5]s %[6]s >= toDateTime(%[7]d) AND %[6]s <= toDateTime(%[8]d) AND %[9]s
			GROUP BY %[10]s
		) GROUP BY bucket, label LIMIT %[11]d`,
		bucket, sqlrows.GroupColumn(q.GroupBy), quantity, table,
		filter, at, span.From.Unix(), span.To.Unix(), within, identity, q.MaxRows), args...)
	if err != nil {
		return nil, fmt.Errorf("sum %s: %w", table, err)
	}
	return sqlrows.Sums(rows)
}

// Tallies yields what overage is computed from.
func (l *Ledger) Tallies(ctx context.Context, since time.Time, yield func(rollup.Tally)) error {
	rows, err := l.conn.Query(ctx, fmt.Sprintf(`
		SELECT org, meter, %[1]s, toInt64(sum(n)), sum(total), max(latest) FROM (
			SELECT org, meter, %[1]s, max(events) AS n, argMax(quantity, events) AS total, max(last) AS latest
			FROM tallies ALL INNER JOIN (
				SELECT org, meter, min(window_start) * 1000 AS earliest
				FROM tallies WHERE bill_as != '' AND written >= %[2]d GROUP BY org, meter
			) AS billed USING (org, meter)
			WHERE since_milli >= earliest
			GROUP BY org, meter, %[1]s, segment
		) GROUP BY org, meter, %[1]s ORDER BY org, meter`,
		sqlrows.TermsColumns, since.Unix()))
	if err != nil {
		return fmt.Errorf("read tallies: %w", err)
	}
	return sqlrows.Tallies(rows, yield)
}

// TalliesOf returns one org's tallies.
func (l *Ledger) TalliesOf(ctx context.Context, org string, from time.Time) (tallies []rollup.Tally, err error) {
	rows, err := l.conn.Query(ctx, fmt.Sprintf(`
		SELECT org, meter, %[1]s, toInt64(sum(n)), sum(total), max(latest) FROM (
			SELECT org, meter, %[1]s, max(events) AS n, argMax(quantity, events) AS total, max(last) AS latest
			FROM tallies WHERE org = ? GROUP BY org, meter, %[1]s, segment
		) GROUP BY org, meter, %[1]s HAVING max(latest) >= %[2]d ORDER BY meter, revision, since_milli, terms_id`,
		sqlrows.TermsColumns, from.Unix()), org)
	if err != nil {
		return nil, fmt.Errorf("read tallies: %w", err)
	}
	err = sqlrows.Tallies(rows, func(t rollup.Tally) { tallies = append(tallies, t) })
	return tallies, err
}

// Events returns a page of raw events.
func (l *Ledger) Events(ctx context.Context, q rollup.EventQuery) ([]rollup.EventRow, string, error) {
	return sqlrows.EventReader{
		Events: func(q rollup.EventQuery, after rollup.Place, limit int) (sqlrows.Rows, error) {
			filter, args := sqlrows.EventFilter(q, after)
			return l.conn.Query(ctx, fmt.Sprintf(`
				SELECT %s FROM events WHERE %s AND time >= toDateTime(%d) AND time <= toDateTime(%d)
				ORDER BY micros, segment, position LIMIT %d`,
				sqlrows.EventColumns, filter, max(q.From.Unix(), after.Micros/1e6), q.To.Unix(), limit), args...)
		},
		Terms: func(org, ids string) (sqlrows.Rows, error) {
			return l.conn.Query(ctx, "SELECT DISTINCT "+sqlrows.TermsColumns+" FROM tallies WHERE org = ? AND terms_id IN ("+ids+")", org)
		},
	}.Page(q)
}

// Documents yields the latest version of each document of one kind.
func (l *Ledger) Documents(ctx context.Context, kind string, yield func(rollup.Document)) error {
	rows, err := l.conn.Query(ctx,
		`SELECT scope, id, max(version), argMax(body, version) FROM documents WHERE kind = ? GROUP BY scope, id`, kind)
	if err != nil {
		return fmt.Errorf("read documents: %w", err)
	}
	return sqlrows.Documents(rows, kind, yield)
}
