package rollup_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

func (n *node) memo(line string, until time.Time) {
	var r rollup.Record
	r.AddMemo(line, until)
	Check(n.t, n.journal.Append(&r))
}

func (n *node) memos(now time.Time) (lines []string) {
	Check(n.t, rollup.Memos(n.t.Context(), n.ledger, now, func(line string) error {
		lines = append(lines, line)
		return nil
	}))
	slices.Sort(lines)
	return slices.Compact(lines)
}

func TestMemosArePackedAndOutlastAReplayInOtherRanges(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		var (
			want  []string
			early *node
		)
		for i := range 900 {
			want = append(want, fmt.Sprintf("memo %04d, with é and spaces", i))
			if n.memo(want[i], time.Time{}); i == 100 {
				early = n.crashed()
			}
		}
		n.flush()
		early.start()
		early.flush()
		Equal(t, "memos", n.memos(n.clock.Now()), want)
		packs := 0
		Check(t, n.ledger.Documents(t.Context(), "memo:kept", func(rollup.Document) { packs++ }))
		Equal(t, "a few documents hold them all", packs > 1 && packs < 10, true)

		stopped, seen := errors.New("stop"), 0
		err := rollup.Memos(t.Context(), n.ledger, n.clock.Now(), func(string) error { seen++; return stopped })
		Equal(t, "the reader's error, and memos until then", []any{errors.Is(err, stopped), seen}, []any{true, 1})
	})
}

func TestAMemoIsNotReadAfterItsDayAndThenLeavesTheLedger(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		then := n.clock.Now()
		n.memo("brief", then.Add(time.Hour))
		n.memo("long", then.AddDate(0, 1, 0))
		n.memo("kept", time.Time{})
		n.flush()
		Equal(t, "at its time", n.memos(then.Add(time.Hour)), []string{"brief", "kept", "long"})
		Equal(t, "a day later", n.memos(then.AddDate(0, 0, 1)), []string{"kept", "long"})

		n.clock.Advance(48 * time.Hour)
		Check(t, rollup.Retention{Ledger: n.ledger, Now: n.clock.Now}.Prune(t.Context()))
		Eventually(t, "only the old one is dropped", func() bool { return slices.Equal(n.memos(then), []string{"kept", "long"}) })
	})
}
