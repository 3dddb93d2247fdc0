package rollup_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestAJournalAtItsLimitSaysSoUntilItIsShipped(t *testing.T) {
	n := newNode(t, sqliteLedger(t))
	Check(t, n.journal.Close())
	n.limit = 256 << 10
	n.start()
	var appended int64
	for ; n.journal.Err() == nil && appended < 10_000; appended++ {
		n.append(calls(1)...)
	}
	Fails(t, n.journal.Err(), "limit of 256 KiB")
	var size int64
	for _, path := range n.segments() {
		size += Must(os.Stat(path))(t).Size()
	}
	if size > n.limit || size < n.limit*3/4 {
		t.Fatalf("it is full at %d bytes, under a limit of %d", size, n.limit)
	}
	// What was admitted before is still recorded, and can be waited for.
	n.append(calls(500)...)
	Check(t, n.journal.Sync())

	n = n.crashed()
	n.start()
	Fails(t, n.journal.Err(), "limit of 256 KiB")
	n.journal.KeepNone()
	n.flush()
	Check(t, n.journal.Err())
	n.holds(appended + 500)
}

func TestInspectingFindsDamageAndWhatIsUnshipped(t *testing.T) {
	n := newNode(t, sqliteLedger(t))
	n.append(event("2026-06-15T10:00:00Z", 1), event("2026-06-15T09:00:00Z", 1))
	n.flush()
	n.append(event("2026-06-15T11:00:00Z", 1), event("2026-06-15T12:00:00Z", 1))
	Check(t, n.journal.Close())
	n.rewriteFirstSegment(func(b []byte) []byte {
		b[bytes.LastIndex(b, []byte("acme"))] ^= 1
		return b
	})
	got := Must(rollup.InspectJournal(n.dir, nil))(t)[0]
	Contains(t, got.Damage, "bytes between intact records")
	Equal(t, "summary", got, rollup.SegmentSummary{
		Path: n.segments()[0], Bytes: 32 << 10, Events: 3, UnshippedEvents: 1,
		First: Time("2026-06-15T09:00:00Z"), Last: Time("2026-06-15T11:00:00Z"), Damage: got.Damage,
	})
	Equal(t, "files", Must(filepath.Glob(n.dir+"/*"))(t), n.segments())
}

func TestShippingGoesOnExactlyAfterAPanic(t *testing.T) {
	ledger := &hookedLedger{Ledger: sqliteLedger(t)}
	n, writes := newNode(t, ledger), 0
	ledger.before = func() {
		if writes++; writes == 2 {
			panic("oops")
		}
	}
	n.journal.KeepNone()
	n.append(calls(1000)...)
	func() {
		defer func() { Equal(t, "panic", recover(), "oops") }()
		n.flush()
	}()
	n.flush()
	n.holds(1000)
}
