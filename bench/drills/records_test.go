package drills

import (
	"fmt"
	"slices"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func rules(findings []finding) (broken []string) {
	for _, f := range findings {
		broken = append(broken, f.Rule)
	}
	slices.Sort(broken)
	return slices.Compact(broken)
}

func TestEveryRuleCanFail(t *testing.T) {
	capped, billed := account{"capped", 202606}, account{metered, 202606}
	serve := func(b *records, acct account, id string) {
		b.replies[id], b.forwarded[id] = reply{acct.org, 200}, []int{200}
		b.ledger = append(b.ledger, entry{id, acct, 1})
		b.rollups["day"][acct]++
		b.counters[acct]++
	}
	for rule, spoil := range map[string]func(*records){
		"":          func(*records) {},
		"lost":      func(b *records) { b.replies["x"], b.forwarded["x"] = reply{metered, 200}, []int{200} },
		"doubled":   func(b *records) { serve(b, billed, "metered-0"); b.billed[billed]++ },
		"invented":  func(b *records) { delete(b.replies, "capped-0") },
		"unearned":  func(b *records) { b.replies["capped-0"], b.forwarded["capped-0"] = reply{"capped", 500}, []int{500} },
		"repeated":  func(b *records) { b.forwarded["capped-0"] = []int{200, 200} },
		"dropped":   func(b *records) { b.replies["capped-0"] = reply{"capped", noAnswer} },
		"disturbed": func(b *records) { b.replies["x"] = reply{"capped", 503} },
		"over":      func(b *records) { serve(b, capped, "x") },
		"short":     func(b *records) { b.counters[account{"other", 202606}] = 0 },
		"counter":   func(b *records) { b.counters[billed]-- },
		"rollup":    func(b *records) { b.rollups["day"][capped]-- },
		"bill":      func(b *records) { b.billed[billed]++ },
	} {
		b := records{
			replies: map[string]reply{}, forwarded: map[string][]int{}, rollups: map[string]map[account]int64{"day": {}},
			counters: map[account]int64{}, billed: map[account]int64{billed: hardLimit - allowance},
		}
		for i := range hardLimit {
			serve(&b, capped, fmt.Sprint("capped-", i))
			serve(&b, billed, fmt.Sprint("metered-", i))
		}
		spoil(&b)
		_, findings := b.check(leeway{})
		Equal(t, "rules broken", fmt.Sprint(rules(findings)), "["+rule+"]")
	}
}

// plantMistakes removes one event from a sound ledger and doubles another of the
// same org, so that every total still agrees.
func (d *drill) plantMistakes(sound records) {
	events := slices.DeleteFunc(slices.Clone(sound.ledger), func(e entry) bool {
		return e.org != metered || sound.replies[e.request].status != 200
	})
	lost, doubled := events[0].request, events[1].request
	Check(d.t, d.ledger.Exec(d.t.Context(), "ALTER TABLE events DELETE WHERE request_id = ?", lost))
	Check(d.t, d.ledger.Exec(d.t.Context(), `INSERT INTO events (block, org, meter, time, quantity, request_id)
		SELECT block, org, meter, time, quantity, request_id FROM events WHERE request_id = ? LIMIT 1`, doubled))
	Eventually(d.t, "ClickHouse has deleted the event", func() bool { return !d.inLedger()[lost] })

	_, findings := d.readRecords(sound.counters).check(d.leeway)
	slices.SortFunc(findings, func(a, b finding) int { return len(a.Rule) - len(b.Rule) })
	Equal(d.t, "findings", findings, []finding{
		{"lost", lost + " succeeded and is not in the ledger"},
		{"doubled", doubled + " is in the ledger 2 times"},
	})
	d.t.Logf("planted, and found: %v", findings)
}
