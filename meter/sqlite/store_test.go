package sqlite_test

import (
	"context"
	"path/filepath"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	metersqlite "github.com/tollgate-gw/tollgate/meter/sqlite"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

func openDB(t *testing.T) *sqlite.DB {
	db := Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "db")))(t)
	t.Cleanup(func() { Check(t, db.Close()) })
	return db
}

// The store reads its clock inside the transaction, so that is where the deadline passes.
func TestADeadlineThatPassesInsideAWriteDoesNotUndoIt(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	store := Must(metersqlite.NewStore(t.Context(), openDB(t), func() time.Time {
		cancel()
		return Time("2027-02-10T00:00:00Z")
	}))(t)
	doc := rollup.Document{Scope: "acme", Kind: "turn", ID: "org", Version: 1, Body: "{}"}
	Check(t, store.Put(ctx, doc))
	Equal(t, "stored", Must(store.Get(t.Context(), meter.Ref{Scope: "acme", Kind: "turn", ID: "org"}))(t), []rollup.Document{doc})
}
