package sqlite_test

import (
	"context"
	"database/sql"
	"errors"
	"path/filepath"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

func openDB(t *testing.T) (db *sqlite.DB, run func(query string) error) {
	db = Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "db")))(t)
	t.Cleanup(func() { Check(t, db.Close()) })
	Check(t, db.Migrate(t.Context(), "test", []string{`CREATE TABLE things (thing BLOB)`}))
	return db, func(query string) error {
		return db.Write(t.Context(), func(tx *sql.Tx) error {
			_, err := tx.ExecContext(t.Context(), query)
			return err
		})
	}
}

// On a busy machine a deadline can pass anywhere inside a transaction.
func TestAWriteThatHasBegunIsSeenThrough(t *testing.T) {
	db, _ := openDB(t)
	ctx, cancel := context.WithCancel(t.Context())
	insert := func(tx *sql.Tx) error {
		_, err := tx.ExecContext(t.Context(), `INSERT INTO things VALUES (1)`)
		return err
	}
	Check(t, db.Write(ctx, func(tx *sql.Tx) error {
		err := insert(tx)
		cancel()
		return errors.Join(err, insert(tx))
	}))
	for range 20 { // a free turn and an ended context are equally ready
		Equal(t, "a write that is late from the start is refused", errors.Is(db.Write(ctx, insert), context.Canceled), true)
	}
	var things int
	Check(t, db.Reader.QueryRowContext(t.Context(), `SELECT count(*) FROM things`).Scan(&things))
	Equal(t, "things", things, 2)
}

func TestPingNamesAFullDiskUntilItHasRoom(t *testing.T) {
	db, run := openDB(t)
	Check(t, run(`PRAGMA max_page_count = 20`))
	Fails(t, run(`INSERT INTO things VALUES (zeroblob(1 << 20))`), "SQLite's disk is full", "make room")
	Check(t, run(`INSERT INTO things VALUES (1)`)) // a small write may still fit
	refusal, refused := errors.AsType[*rollup.WriteRefusal](db.Ping(t.Context()))
	Equal(t, "it is out of room", refused && refusal.OutOfRoom, true)

	Check(t, run(`PRAGMA max_page_count = 100000`))
	Check(t, db.Ping(t.Context()))
	Fails(t, run(`SELECT * FROM room`), "no such table")
}
