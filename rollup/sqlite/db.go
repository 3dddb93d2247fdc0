// Package sqlite keeps the ledger in a SQLite file, which in embedded mode
// holds the counters and documents too.
package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"sync/atomic"

	_ "modernc.org/sqlite" // registers the driver

	"github.com/tollgate-gw/tollgate/rollup"
)

const readers = 4

// A DB is one SQLite file. A write is on disk when it returns, and reads go on
// beside it.
type DB struct {
	// Reader refuses to write.
	Reader *sql.DB

	path   string
	writer *sql.DB
	// turn queues writers in order of arrival, so a long run of ledger writes
	// cannot starve a lease.
	turn chan struct{}
	// refusal is why a write last failed for the disk, until that works again.
	refusal atomic.Pointer[rollup.WriteRefusal]
}

// OpenDB opens or creates the file.
func OpenDB(ctx context.Context, path string) (*DB, error) {
	db, err := openDB(ctx, path)
	if err != nil {
		return nil, fmt.Errorf("SQLite database %s: %w", path, err)
	}
	return db, nil
}

func openDB(ctx context.Context, path string) (*DB, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	// SQLite would make the file readable by everyone.
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		if err := os.WriteFile(path, nil, 0o600); err != nil {
			return nil, err
		}
	}
	dsn := (&url.URL{Scheme: "file", Path: path}).String() + "?_pragma=busy_timeout(5000)"
	db := &DB{path: path, turn: make(chan struct{}, 1)}
	db.writer, err = sql.Open("sqlite", dsn+"&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)&_txlock=immediate")
	if err != nil {
		return nil, err
	}
	db.writer.SetMaxOpenConns(1)
	if db.Reader, err = sql.Open("sqlite", dsn+"&_pragma=query_only(1)"); err != nil {
		return nil, errors.Join(err, db.writer.Close())
	}
	db.Reader.SetMaxOpenConns(readers)
	db.Reader.SetMaxIdleConns(readers)
	_, err = db.writer.ExecContext(ctx, `CREATE TABLE IF NOT EXISTS schema_versions (part TEXT PRIMARY KEY, version INTEGER NOT NULL) STRICT`)
	if err != nil {
		return nil, errors.Join(db.explain(err), db.Close())
	}
	return db, nil
}

// OpenReadOnly opens a file to look at. [DB.Migrate] then only checks versions.
func OpenReadOnly(path string) (*DB, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	// Without a write-ahead log no node has the file open, and mode=ro would leave one behind.
	options := "immutable=1"
	if _, err := os.Stat(path + "-wal"); err == nil {
		options = "_pragma=busy_timeout(5000)"
	}
	reader, err := sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: "mode=ro&" + options}).String())
	return &DB{Reader: reader, writer: reader, path: path, turn: make(chan struct{}, 1)}, err
}

// Write runs change in one transaction. The context bounds the wait for its turn,
// and then it is seen through: a caller learns the true outcome of what it began.
func (db *DB) Write(ctx context.Context, change func(*sql.Tx) error) error {
	select {
	case db.turn <- struct{}{}:
		defer func() { <-db.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return db.explain(db.transact(ctx, change))
}

func (db *DB) transact(ctx context.Context, change func(*sql.Tx) error) error {
	// When a transaction's context ends, database/sql rolls it back behind change's back.
	tx, err := db.writer.BeginTx(context.WithoutCancel(ctx), nil)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // after a commit there is nothing to roll back
	if err := change(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// Migrate brings one part's tables up to date, all or nothing. Step n takes
// them from version n to n+1.
func (db *DB) Migrate(ctx context.Context, part string, steps []string) error {
	err := db.Write(ctx, func(tx *sql.Tx) error {
		var stored int
		err := tx.QueryRowContext(ctx, `SELECT coalesce(max(version), 0) FROM schema_versions WHERE part = ?`, part).Scan(&stored)
		if err != nil {
			return err
		}
		if stored > len(steps) {
			return fmt.Errorf("its %s schema is version %d and this build knows up to %d; run the newer Tollgate that wrote it",
				part, stored, len(steps))
		}
		if db.writer == db.Reader || stored == len(steps) { // it is read-only, or opens even on a full disk
			return nil
		}
		for _, step := range steps[stored:] {
			if _, err := tx.ExecContext(ctx, step); err != nil {
				return fmt.Errorf("migrate the %s schema: %w", part, err)
			}
		}
		_, err = tx.ExecContext(ctx, `INSERT OR REPLACE INTO schema_versions VALUES (?, ?)`, part, len(steps))
		return err
	})
	if err != nil {
		return fmt.Errorf("SQLite database %s: %w", db.path, err)
	}
	return nil
}

// Ping reports whether the file can be read. After a write has failed for the
// disk, it is that [rollup.WriteRefusal] until the disk has room.
func (db *DB) Ping(ctx context.Context) error {
	if err := db.checkRoom(ctx); err != nil {
		return err
	}
	var parts int
	return db.Reader.QueryRowContext(ctx, `SELECT count(*) FROM schema_versions`).Scan(&parts)
}

// Close folds the write-ahead log into the file and closes it.
func (db *DB) Close() error { return errors.Join(db.Reader.Close(), db.writer.Close()) }
