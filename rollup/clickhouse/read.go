package clickhouse

import (
	"context"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/internal/sqlrows"
)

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
func (l *Ledger) TalliesOf(ctx context.Context, org string, from time.Time) (all []rollup.Tally, err error) {
	err = l.talliesOf(ctx, []string{org}, from.Unix(), func(t rollup.Tally) { all = append(all, t) })
	return all, err
}

// TalliesOfAll yields some orgs' tallies.
func (l *Ledger) TalliesOfAll(ctx context.Context, orgs []string, yield func(rollup.Tally)) error {
	return l.talliesOf(ctx, orgs, 0, yield)
}

func (l *Ledger) talliesOf(ctx context.Context, orgs []string, from int64, yield func(rollup.Tally)) error {
	among, args := sqlrows.Among("org", orgs)
	rows, err := l.conn.Query(ctx, fmt.Sprintf(`
		SELECT org, meter, %[1]s, toInt64(sum(n)), sum(total), max(latest) FROM (
			SELECT org, meter, %[1]s, max(events) AS n, argMax(quantity, events) AS total, max(last) AS latest
			FROM tallies WHERE %[3]s GROUP BY org, meter, %[1]s, segment
		) GROUP BY org, meter, %[1]s HAVING max(latest) >= %[2]d ORDER BY meter, revision, since_milli, terms_id`,
		sqlrows.TermsColumns, from, among), args...)
	if err != nil {
		return fmt.Errorf("read tallies: %w", err)
	}
	return sqlrows.Tallies(rows, yield)
}

// Events returns a page of raw events.
func (l *Ledger) Events(ctx context.Context, q rollup.EventQuery) ([]rollup.EventRow, string, error) {
	return sqlrows.EventReader{
		Events: func(q rollup.EventQuery, after rollup.Place, limit int) (sqlrows.Rows, error) {
			filter, args := sqlrows.EventFilter(q, after)
			rest := rollup.Range{From: time.UnixMicro(max(q.From.UnixMicro(), after.Micros)), To: q.To}
			return l.conn.Query(ctx, fmt.Sprintf(`
				SELECT %s FROM events WHERE %s AND %s
				ORDER BY micros, segment, position LIMIT %d`,
				sqlrows.EventColumns, filter, around("time", rollup.Raw, rest), limit), args...)
		},
		Terms: func(org, ids string) (sqlrows.Rows, error) {
			return l.conn.Query(ctx, "SELECT DISTINCT "+sqlrows.TermsColumns+" FROM tallies WHERE org = ? AND terms_id IN ("+ids+")", org)
		},
	}.Page(q)
}

// EventsOfSegment reads through the whole table.
func (l *Ledger) EventsOfSegment(ctx context.Context, segment int64) ([]rollup.EventRow, error) {
	return sqlrows.AllEvents(l.conn.Query(ctx, "SELECT DISTINCT "+sqlrows.EventColumns+" FROM events WHERE segment = ?", segment))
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
