package rollup_test

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

// A ledger cuts a batch into blocks or statements, and no row may slip against its neighbours.
func TestEachRowOfALargeBatchKeepsItsOwnValues(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		batch := rollup.Batch{Segment: 1, Written: n.clock.Now()}
		want := map[string]int64{}
		for i := range 2500 {
			e := event("2026-06-15T12:00:00Z", int64(i))
			user := fmt.Sprint("user", i%7)
			e.Metadata, want[user] = `{"user": "`+user+`"}`, want[user]+e.Quantity
			batch.Events = append(batch.Events, rollup.EventRow{Event: e, Position: uint32(i)})
		}
		Check(t, n.ledger.Write(t.Context(), &batch))
		got := map[string]int64{}
		q := rollup.SumQuery{Measure: rollup.Used, Grain: rollup.Raw, Ranges: []rollup.Range{june}, GroupBy: rollup.ByMetadata("user"), Step: 1 << 32, MaxRows: 10}
		for _, sum := range Must(n.ledger.Sum(t.Context(), q))(t) {
			got[sum.Group] = sum.Quantity
		}
		Equal(t, "each user's total", got, want)
	})
}

func BenchmarkWriteAnEventToSQLite(b *testing.B) {
	db := Must(sqlite.OpenDB(b.Context(), filepath.Join(b.TempDir(), "bench.db")))(b)
	b.Cleanup(func() { Check(b, db.Close()) })
	ledger := Must(sqlite.NewLedger(b.Context(), db))(b)
	e := event("2026-06-15T12:00:00Z", 1)
	e.Request = "0123456789ABCDEF-1x2y"
	batch := rollup.Batch{Segment: 1 << 62}
	b.ResetTimer()
	for i := range b.N {
		e.Time = e.Time.Add(30 * time.Microsecond)
		batch.Events = append(batch.Events, rollup.EventRow{Event: e, Position: uint32(i), TermsID: 1 << 62})
		if len(batch.Events) == 30_000 || i == b.N-1 {
			Check(b, ledger.Write(b.Context(), &batch))
			batch.Events = batch.Events[:0]
		}
	}
}
