package sqlite

import (
	"cmp"
	"context"
	"database/sql"
	"errors"

	driver "modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/tollgate-gw/tollgate/rollup"
)

// explain turns an error of the disk into a [rollup.WriteRefusal], which Ping repeats until the disk works.
func (db *DB) explain(err error) error {
	failure, fromSQLite := errors.AsType[*driver.Error](err)
	if !fromSQLite {
		return err
	}
	refusal := &rollup.WriteRefusal{OutOfRoom: true, Err: err}
	switch failure.Code() & 0xff { // the rest says which call failed
	case codes.SQLITE_FULL:
		refusal.Cause, refusal.Mend = "SQLite's disk is full", "make room on it"
	case codes.SQLITE_IOERR: // also a quota, or a limit on the size of files
		refusal.Cause, refusal.Mend = "SQLite's disk is full or failing", "make room on it, or check it"
	case codes.SQLITE_READONLY:
		refusal.Cause, refusal.Mend = "SQLite's file is read-only", "check who may write to it, and how its disk is mounted"
	default:
		return err
	}
	db.refusal.Store(refusal)
	return refusal
}

// checkRoom ends a refusal once the disk takes a large write. A small one
// proves nothing, since it may fit in what the write-ahead log already has.
func (db *DB) checkRoom(ctx context.Context) error {
	refusal := db.refusal.Load()
	if refusal == nil {
		return nil
	}
	fits := errors.New("it fits") // rolls it back
	err := db.Write(ctx, func(tx *sql.Tx) error {
		// Twice SQLite's cache, so that half of it goes to the disk without a commit.
		_, err := tx.ExecContext(context.WithoutCancel(ctx), `CREATE TABLE room AS SELECT zeroblob(4 << 20)`)
		return cmp.Or(err, fits)
	})
	if !errors.Is(err, fits) {
		return cmp.Or(db.refusal.Load(), refusal)
	}
	db.refusal.CompareAndSwap(refusal, nil)
	return nil
}
