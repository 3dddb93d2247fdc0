package rollup_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

// rowCounter notes the identity of each rollup that is written.
type rowCounter struct {
	rollup.Ledger
	rows map[rollup.Rollup]bool
}

func countRows(t *testing.T) *rowCounter {
	return &rowCounter{sqliteLedger(t), map[rollup.Rollup]bool{}}
}

func (c *rowCounter) Write(ctx context.Context, b *rollup.Batch) error {
	for _, r := range b.Rollups {
		r.Stats = rollup.Stats{}
		c.rows[r] = true
	}
	return c.Ledger.Write(ctx, b)
}

func (n *node) openingFiles() []string {
	return Must(filepath.Glob(filepath.Join(n.dir, "*.carry")))(n.t)
}

func TestRollupsDoNotGrowWithSegments(t *testing.T) {
	ledger := countRows(t)
	n := newNode(t, ledger)
	n.journal.KeepNone()
	for range 10 {
		n.append(calls(500)...)
		n.flush()
	}
	Equal(t, "ten segments or more", n.journal.Segment() >= 10, true)

	// The first segments are gone, so the restart has only the opening totals to go by.
	n.append(calls(500)...)
	n = n.crashed()
	n.start()
	n.flush()
	n.holds(5500)
	Equal(t, "rows, one of each grain", len(ledger.rows), 4)
}

func TestALateEventAddsToARollupThatWasLeftBehind(t *testing.T) {
	ledger := countRows(t)
	n := newNode(t, ledger)
	n.append(event("2026-06-15T09:00:00Z", 7))
	n.append(calls(1000)...)
	n.append(event("2026-06-15T09:00:00Z", 70))
	n.flush()
	n.holds(1077)
	Equal(t, "that hour", n.usage(rollup.UsageQuery{Range: between("2026-06-15T09:00:00Z", "2026-06-15T10:00:00Z")}).Total, 77)
	Equal(t, "rows, with two each for the early minute and hour", len(ledger.rows), 8)
}

func TestLostOpeningTotalsLoseNoUsage(t *testing.T) {
	for name, lose := range map[string]func(path string) error{
		"missing": os.Remove,
		"damaged": func(path string) error { return os.Truncate(path, 20) },
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, sqliteLedger(t))
			n.journal.KeepNone()
			n.append(calls(1000)...)
			n.flush()
			n.append(calls(400)...)
			n = n.crashed()
			Check(t, lose(n.openingFiles()[0]))
			for range 2 { // the second restart must come to the same rows
				n = n.crashed()
				n.start()
				n.flush()
				n.holds(1400)
			}
			Contains(t, n.log.String(), "opening totals are missing or damaged")
			Equal(t, "tallied", n.tallies(june.From)[0].Quantity, 1400)
		})
	}
}

func TestShippingFreesADiskThatHasNoRoomForOpeningTotals(t *testing.T) {
	n := newNode(t, sqliteLedger(t))
	Check(t, os.Mkdir(filepath.Join(n.dir, "carry.draft"), 0o700))
	n.journal.KeepNone()
	n.append(calls(1000)...)
	n.flush()
	Equal(t, "the first segment is gone", len(Must(filepath.Glob(filepath.Join(n.dir, "000000000001-*")))(t)), 0)
	n.append(calls(10)...)
	n = n.crashed()
	n.start()
	n.flush()
	n.holds(1010)
}

func TestOpeningTotalsGoWithTheirSegment(t *testing.T) {
	n := newNode(t, sqliteLedger(t))
	Check(t, os.WriteFile(filepath.Join(n.dir, "000000000000-0000000000000001.seg.carry"), nil, 0o600))
	n.append(calls(1000)...)
	Check(t, n.journal.Close())
	n.start()
	n.journal.KeepNone()
	n.flush()
	Equal(t, "files of opening totals", n.openingFiles(), nil)
}
