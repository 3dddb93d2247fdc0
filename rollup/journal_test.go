package rollup_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

func (n *node) rewriteFirstSegment(change func([]byte) []byte) {
	path := n.segments()[0]
	Check(n.t, os.WriteFile(path, change(Must(os.ReadFile(path))(n.t)), 0o600))
}

func (n *node) setAside() int {
	return len(Must(filepath.Glob(filepath.Join(n.dir, "damaged", "*.seg")))(n.t))
}

func TestATornTailIsCutOff(t *testing.T) {
	n := newNode(t, sqliteLedger(t))
	n.append(calls(10)...)
	n = n.crashed()
	n.rewriteFirstSegment(func(b []byte) []byte {
		clear(b[bytes.LastIndex(b, []byte("acme")):])
		return b
	})
	n.start()
	n.flush()
	n.holds(9)
	Contains(t, n.log.String(), "torn journal tail")
	Equal(t, "segments set aside", n.setAside(), 0)
}

func TestDamageIsReportedAndIntactRecordsAreKept(t *testing.T) {
	flip := func(find func(b, sub []byte) int, sub string) func([]byte) []byte {
		return func(b []byte) []byte {
			b[find(b, []byte(sub))] ^= 1
			return b
		}
	}
	for name, test := range map[string]struct {
		change func([]byte) []byte
		want   int64
	}{
		"first record":                   {flip(bytes.Index, "acme"), 9},
		"last record before an end mark": {flip(bytes.LastIndex, "acme"), 9},
		"header":                         {flip(bytes.Index, "TOLLGATE"), 10},
		"length of the first record":     {func(b []byte) []byte { clear(b[32:36]); return b }, 9},
		"file cut short":                 {func(b []byte) []byte { return b[:bytes.LastIndex(b, []byte("acme"))] }, 9},
		"file emptied":                   {func([]byte) []byte { return nil }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, sqliteLedger(t))
			n.append(calls(10)...)
			Check(t, n.journal.Close())
			n.rewriteFirstSegment(test.change)
			n.start()
			n.journal.KeepNone()
			n.flush()
			n.holds(test.want)
			Contains(t, n.log.String(), "segment is damaged")
			Equal(t, "segments set aside", n.setAside(), 1)
		})
	}
}

func TestANewerJournalFormatIsRefused(t *testing.T) {
	n := newNode(t, nil)
	Check(t, n.journal.Close())
	n.rewriteFirstSegment(func(b []byte) []byte {
		b[8] = 3
		binary.LittleEndian.PutUint32(b[16:], crc32.Checksum(b[:16], crc32.MakeTable(crc32.Castagnoli)))
		return b
	})
	_, err := rollup.OpenJournal(rollup.JournalConfig{Dir: n.dir})
	Fails(t, err, "journal format 3", "newer Tollgate")
}

func TestASegmentGoesOnlyWhenShippedAndNotKept(t *testing.T) {
	n := newNode(t, sqliteLedger(t))
	var r rollup.Record
	r.AddNote([]byte("remember"))
	Check(t, n.journal.Append(&r))
	n.append(calls(1000)...)
	n.flush()

	n = n.crashed()
	n.start()
	var notes []string
	Check(t, n.journal.Notes(func(note []byte) error {
		notes = append(notes, string(note))
		return nil
	}))
	Equal(t, "notes", notes, []string{"remember"})

	before := n.segments()
	n.journal.KeepFrom(2)
	n.flush()
	Equal(t, "oldest segment", n.segments()[0], before[1])

	n.append(calls(1)...)
	n.journal.KeepNone()
	Check(t, n.journal.Close())
	n.flush()
	Equal(t, "segments after a clean stop", len(n.segments()), 0)
	n.holds(1001)
}

func TestAppendsRaceWithShipping(t *testing.T) {
	n := newNode(t, sqliteLedger(t))
	n.journal.KeepNone()
	var writers sync.WaitGroup
	for range 8 {
		writers.Go(func() {
			for range 10 {
				n.append(calls(50)...)
				n.flush()
			}
		})
	}
	writers.Wait()
	n.holds(4000)
}

func TestAJournalThatCannotGrowSaysSoAndRecovers(t *testing.T) {
	n := newNode(t, sqliteLedger(t))
	// Even root cannot open a directory for writing.
	obstacle := filepath.Join(n.dir, "next.draft")
	Eventually(t, "the obstacle is in place", func() bool { return os.Mkdir(obstacle, 0o700) == nil })
	var r rollup.Record
	r.AddEvent(&calls(1)[0])
	var appended int64
	for ; n.journal.Append(&r) == nil; appended++ {
		if appended > 10_000 {
			t.Fatal("appends never failed")
		}
	}
	Fails(t, n.journal.Err(), "next.draft")

	Check(t, os.Remove(obstacle))
	Eventually(t, "the journal recovers", func() bool { return n.journal.Err() == nil })
	Check(t, n.journal.Append(&r))
	n.flush()
	n.holds(appended + 1)
}

func TestAnOversizedRecordIsRefused(t *testing.T) {
	n := newNode(t, nil)
	var r rollup.Record
	r.AddDocument(rollup.Document{Body: strings.Repeat("x", 32<<10)})
	Fails(t, n.journal.Append(&r), "over the journal's limit")
}

// hookedLedger calls a function before each write.
type hookedLedger struct {
	rollup.Ledger
	before func()
}

func (l *hookedLedger) Write(ctx context.Context, b *rollup.Batch) error {
	l.before()
	return l.Ledger.Write(ctx, b)
}

// A note in a later segment may cancel one in an earlier, so no gap may open.
func TestSegmentsGoOldestFirst(t *testing.T) {
	ledger := &hookedLedger{Ledger: sqliteLedger(t)}
	n, writes := newNode(t, ledger), 0
	ledger.before = func() {
		if writes++; writes == 2 { // the first segment has been shipped, and kept
			n.journal.KeepNone()
		}
	}
	n.append(calls(1000)...)
	before := n.segments()
	n.flush()
	Equal(t, "oldest segments", n.segments()[:2], before[:2])
	n.flush()
	Equal(t, "the second is still there", slices.Contains(n.segments(), before[1]), false)
}
