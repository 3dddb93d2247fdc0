package sqlite

import (
	"context"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/internal/sqlrows"
)

var migrations = []string{`
	CREATE TABLE events (
		micros INTEGER NOT NULL,
		segment INTEGER NOT NULL,
		position INTEGER NOT NULL,
		org TEXT NOT NULL,
		meter TEXT NOT NULL,
		quantity INTEGER NOT NULL,
		route TEXT NOT NULL,
		key_id TEXT NOT NULL,
		status INTEGER NOT NULL,
		request_id TEXT NOT NULL,
		metadata TEXT NOT NULL,
		terms_id INTEGER NOT NULL,
		PRIMARY KEY (micros, segment, position)
	) STRICT, WITHOUT ROWID;
	CREATE INDEX events_by_org ON events (org, micros);

	CREATE TABLE rollups (
		grain INTEGER NOT NULL,
		measure TEXT NOT NULL,
		start INTEGER NOT NULL,
		org TEXT NOT NULL,
		meter TEXT NOT NULL,
		route TEXT NOT NULL,
		key_id TEXT NOT NULL,
		status INTEGER NOT NULL,
		label TEXT NOT NULL,
		origin INTEGER NOT NULL,
		events INTEGER NOT NULL,
		quantity INTEGER NOT NULL,
		least INTEGER NOT NULL,
		most INTEGER NOT NULL,
		latest INTEGER NOT NULL,
		sequence INTEGER NOT NULL,
		PRIMARY KEY (grain, measure, start, org, meter, route, key_id, status, label, origin)
	) STRICT, WITHOUT ROWID;
	CREATE INDEX rollups_by_org ON rollups (grain, measure, org, start);

	CREATE TABLE tallies (
		org TEXT NOT NULL,
		meter TEXT NOT NULL,
		terms_id INTEGER NOT NULL,
		revision INTEGER NOT NULL,
		since_milli INTEGER NOT NULL,
		counted TEXT NOT NULL,
		bill_as TEXT NOT NULL,
		allowance INTEGER NOT NULL,
		window_name TEXT NOT NULL,
		window_start INTEGER NOT NULL,
		period_start INTEGER NOT NULL,
		segment INTEGER NOT NULL,
		events INTEGER NOT NULL,
		quantity INTEGER NOT NULL,
		last INTEGER NOT NULL,
		written INTEGER NOT NULL,
		PRIMARY KEY (org, meter, since_milli, terms_id, segment)
	) STRICT, WITHOUT ROWID;

	CREATE TABLE document_versions (
		kind TEXT NOT NULL,
		scope TEXT NOT NULL,
		id TEXT NOT NULL,
		version INTEGER NOT NULL,
		body TEXT NOT NULL,
		written INTEGER NOT NULL,
		PRIMARY KEY (kind, scope, id, version)
	) STRICT;
`, `
	ALTER TABLE tallies ADD COLUMN has_cap_units INTEGER NOT NULL DEFAULT 0;
	ALTER TABLE tallies ADD COLUMN cap_units INTEGER NOT NULL DEFAULT 0;
	ALTER TABLE tallies ADD COLUMN cap_amount TEXT NOT NULL DEFAULT '';
	ALTER TABLE tallies ADD COLUMN unit_price TEXT NOT NULL DEFAULT '';
	ALTER TABLE tallies ADD COLUMN lots TEXT NOT NULL DEFAULT '';
	ALTER TABLE tallies ADD COLUMN lot TEXT NOT NULL DEFAULT '';
	ALTER TABLE tallies ADD COLUMN late INTEGER NOT NULL DEFAULT 0;
`}

// Ledger is a [rollup.Ledger] in a DB.
type Ledger struct {
	db *DB
}

// NewLedger creates or migrates the ledger's tables.
func NewLedger(ctx context.Context, db *DB) (*Ledger, error) {
	return &Ledger{db}, db.Migrate(ctx, "ledger", migrations)
}

// query leaves closing the rows, and their error, to sqlrows.
func (l *Ledger) query(ctx context.Context, query string, args ...any) (sqlrows.Rows, error) {
	return l.db.Reader.QueryContext(ctx, query, args...) //nolint:rowserrcheck // sqlrows.Each checks it
}

// Tallies yields what overage is computed from.
func (l *Ledger) Tallies(ctx context.Context, since time.Time, yield func(rollup.Tally)) error {
	rows, err := l.query(ctx, `
		WITH billed AS (
			SELECT org, meter, min(window_start) * 1000 AS earliest FROM tallies WHERE bill_as != '' AND written >= ? GROUP BY org, meter
		)
		SELECT org, meter, `+sqlrows.TermsColumns+`, sum(events), sum(quantity), max(last)
		FROM billed JOIN tallies USING (org, meter)
		WHERE since_milli >= earliest
		GROUP BY org, meter, since_milli, terms_id ORDER BY org, meter`, since.Unix())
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
	rows, err := l.query(ctx, `
		SELECT org, meter, `+sqlrows.TermsColumns+`, sum(events), sum(quantity), max(last) FROM tallies WHERE `+among+`
		GROUP BY org, meter, since_milli, terms_id HAVING max(last) >= ? ORDER BY meter, revision, since_milli, terms_id`, append(args, from)...)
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
			return l.query(ctx, fmt.Sprintf(
				`SELECT %s FROM events WHERE %s ORDER BY micros, segment, position LIMIT %d`, sqlrows.EventColumns, filter, limit), args...)
		},
		Terms: func(org, ids string) (sqlrows.Rows, error) {
			return l.query(ctx, "SELECT DISTINCT "+sqlrows.TermsColumns+" FROM tallies WHERE org = ? AND terms_id IN ("+ids+")", org)
		},
	}.Page(q)
}

// EventsOfSegment reads through the whole table.
func (l *Ledger) EventsOfSegment(ctx context.Context, segment int64) ([]rollup.EventRow, error) {
	return sqlrows.AllEvents(l.query(ctx, "SELECT DISTINCT "+sqlrows.EventColumns+" FROM events WHERE segment = ?", segment))
}

// Documents yields the latest version of each document of one kind.
func (l *Ledger) Documents(ctx context.Context, kind string, yield func(rollup.Document)) error {
	// Beside a lone max(), SQLite takes body from the row that has it.
	rows, err := l.query(ctx,
		`SELECT scope, id, max(version), body FROM document_versions WHERE kind = ? GROUP BY scope, id`, kind)
	if err != nil {
		return fmt.Errorf("read documents: %w", err)
	}
	return sqlrows.Documents(rows, kind, yield)
}

// Ping reports whether the file can be read.
func (l *Ledger) Ping(ctx context.Context) error { return l.db.Ping(ctx) }
