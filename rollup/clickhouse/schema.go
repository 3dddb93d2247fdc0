package clickhouse

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
)

// schemaVersion counts the changes to the tables.
const schemaVersion = 2

// tables are as they are today, since a new replica must be made with the columns
// that the others have. $storage stands for the settings of storageSettings.
var tables = []string{
	`CREATE TABLE IF NOT EXISTS events (
		block UInt32,
		org String,
		meter String,
		time DateTime('UTC'),
		micros Int64,
		quantity Int64,
		route String,
		key_id String,
		status UInt16,
		request_id String,
		metadata String,
		metadata_keys Array(String),
		metadata_values Array(String),
		terms_id Int64,
		segment Int64,
		position UInt32
	) ENGINE = ReplacingMergeTree
	PARTITION BY toYYYYMM(time)
	ORDER BY (block, org, meter, time, segment, position) $storage`,

	`CREATE TABLE IF NOT EXISTS rollups (
		grain UInt32,
		measure String,
		block UInt32,
		org String,
		meter String,
		start DateTime('UTC'),
		route String,
		key_id String,
		status UInt16,
		label String,
		origin Int64,
		events UInt64,
		quantity Int64,
		least Int64,
		most Int64,
		latest Int64,
		sequence Int64
	) ENGINE = ReplacingMergeTree(events)
	PARTITION BY (grain, toYYYYMM(start))
	ORDER BY (grain, measure, block, org, meter, start, route, key_id, status, label, origin) $storage`,

	`CREATE TABLE IF NOT EXISTS tallies (
		org String,
		meter String,
		terms_id Int64,
		revision Int64,
		since_milli Int64,
		counted String,
		bill_as String,
		allowance Int64,
		window_name String,
		window_start Int64,
		period_start Int64,
		segment Int64,
		events UInt64,
		quantity Int64,
		last Int64,
		written Int64,
		` + strings.Join(addedToTallies, ", ") + `
	) ENGINE = ReplacingMergeTree(events)
	ORDER BY (org, meter, since_milli, terms_id, segment) $storage`,

	`CREATE TABLE IF NOT EXISTS documents (
		kind String,
		scope String,
		id String,
		version Int64,
		body String,
		written DateTime('UTC')
	) ENGINE = ReplacingMergeTree
	ORDER BY (kind, scope, id, version) $storage`,
}

// addedToTallies are the columns that version 1 lacks.
var addedToTallies = []string{
	"has_cap_units UInt8", "cap_units Int64", "cap_amount String", "unit_price String", "lots String", "lot String", "late UInt8",
}

// storageSettings include the extras that only newer servers have. None of
// them changes a result.
func (l *Ledger) storageSettings(ctx context.Context) (string, error) {
	// One org's rows are few, and a seek reads a whole granule.
	settings := "SETTINGS index_granularity = 1024"
	err := l.conn.do(ctx, func(_ context.Context, s *session) error {
		if s.isAtLeast(21, 0) {
			// A segment is removed once its insert is confirmed, so that must mean on disk.
			settings += ", fsync_after_insert = 1, fsync_part_directory = 1"
		}
		return nil
	})
	return settings, err
}

// versionsTable is made last, so a new replica that has it has the rest too.
const versionsTable = `CREATE TABLE IF NOT EXISTS schema_versions (version UInt32) ENGINE = ReplacingMergeTree ORDER BY version`

func (l *Ledger) storedVersion(ctx context.Context) (int, error) {
	if found, err := l.hasTable(ctx, "name = 'schema_versions'"); !found {
		return 0, err
	}
	var stored uint32
	err := l.conn.scan(ctx, &stored, `SELECT max(version) FROM (SELECT version FROM schema_versions UNION ALL SELECT toUInt32(0) AS version)`)
	return int(stored), err
}

// usableVersion refuses tables that this build must not touch.
func (l *Ledger) usableVersion(ctx context.Context) (int, error) {
	if err := l.checkPlacement(ctx); err != nil {
		return 0, err
	}
	stored, err := l.storedVersion(ctx)
	if stored > schemaVersion {
		return 0, fmt.Errorf("its schema is version %d and this build knows up to %d; run the newer Tollgate that wrote it",
			stored, schemaVersion)
	}
	return stored, err
}

// migrate takes only steps that are safe to repeat, since nodes may start
// together or die half way.
func (l *Ledger) migrate(ctx context.Context) error {
	stored, err := l.usableVersion(ctx)
	if err != nil || stored == schemaVersion {
		return err
	}
	if stored == 0 {
		err = l.create(ctx)
	}
	if err == nil {
		err = l.addColumns(ctx, "tallies", addedToTallies)
	}
	if err == nil {
		err = l.conn.Exec(ctx, fmt.Sprintf(`INSERT INTO schema_versions SELECT toUInt32(%d)`, schemaVersion))
	}
	if err != nil {
		return fmt.Errorf("migrate to schema %d: %w", schemaVersion, err)
	}
	return nil
}

func (l *Ledger) create(ctx context.Context) error {
	storage, err := l.storageSettings(ctx)
	if err != nil {
		return err
	}
	for _, statement := range slices.Concat(tables, views(), []string{versionsTable}) {
		if err := l.conn.Exec(ctx, l.adapt(strings.ReplaceAll(statement, "$storage", storage))); err != nil {
			return err
		}
	}
	return nil
}

// addColumns looks before it adds, as 18.16 has no ADD COLUMN IF NOT EXISTS, and
// looks again if another node got in its way. It needs no ON CLUSTER: a replicated
// table passes the change on, even to a replica that is away.
func (l *Ledger) addColumns(ctx context.Context, table string, columns []string) error {
	const attempts, pause = 10, 200 * time.Millisecond
	for attempt := 1; ; attempt++ {
		missing, err := l.missingColumns(ctx, table, columns)
		if err != nil || len(missing) == 0 {
			return err
		}
		err = l.conn.Exec(ctx, "ALTER TABLE "+table+" ADD COLUMN "+strings.Join(missing, ", ADD COLUMN "))
		if err == nil || attempt == attempts {
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return err
		}
	}
}

func (l *Ledger) missingColumns(ctx context.Context, table string, columns []string) ([]string, error) {
	var present []string
	err := l.conn.scan(ctx, &present, "SELECT groupArray(name) FROM system.columns WHERE database = ? AND table = ?", l.database, table)
	return slices.DeleteFunc(slices.Clone(columns), func(column string) bool {
		return slices.Contains(present, strings.Fields(column)[0])
	}), err
}
