package drills

import (
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

const settlePatience = 45 * time.Second

// finish ends the load, spends what is left of every quota, and waits for the
// records to agree. It judges them once the nodes have stopped, so that nothing
// can come after.
func (d *drill) finish() records {
	d.t.Helper()
	d.stopLoad()
	Eventually(d.t, "there is overage", func() bool {
		d.succeed(d.anyNode(), d.metered)
		return d.metered.served.Load() > allowance
	})
	var counters map[account]int64
	for deadline := time.Now().Add(settlePatience); time.Now().Before(deadline); time.Sleep(250 * time.Millisecond) {
		for _, c := range d.capped {
			d.spendAll(c)
		}
		counters = d.readCounters()
		if _, findings := d.readRecords(counters).check(d.leeway); len(findings) == 0 {
			break
		}
	}
	for _, n := range d.nodes {
		Check(d.t, n.Stop())
	}

	b := d.readRecords(counters)
	figures, findings := b.check(d.leeway)
	d.t.Logf("seed %d: %s", *seed, figures)
	for _, org := range slices.Sorted(maps.Keys(d.leeway.over)) {
		if over := counted(b.ledger, org) - hardLimit; over > 0 {
			d.t.Logf("%s is %d over, of at most %d", org, over, d.leeway.over[org])
		}
	}
	for _, f := range findings[:min(len(findings), 20)] {
		d.t.Errorf("%s: %s", f.Rule, f.Detail)
	}
	if len(findings) > 0 {
		d.t.Fatalf("%d findings, of the rules %s", len(findings), strings.Join(rules(findings), ", "))
	}
	return b
}

func counted(ledger []entry, org string) (units int64) {
	for _, e := range ledger {
		if e.org == org {
			units += e.quantity
		}
	}
	return units
}

// spendAll calls until every node refuses, or the org is far past its limit.
func (d *drill) spendAll(c *customer) {
	for _, n := range d.nodes {
		for range 3 * hardLimit {
			if _, status := d.call(n, c, "/v1/things"); status != http.StatusOK && status != http.StatusInternalServerError {
				break
			}
		}
	}
}

func monthOf(t time.Time) uint32 { return uint32(t.UTC().Year()*100 + int(t.UTC().Month())) }

func (d *drill) readCounters() map[account]int64 {
	counters := map[account]int64{}
	for _, c := range append([]*customer{d.metered}, d.capped...) {
		status := ask[struct{ Quotas []struct{ Used int64 } }](d.nodes[0], "GET /v1/orgs/"+c.org+"/entitlements", "")
		counters[account{c.org, monthOf(d.now())}] = status.Quotas[0].Used
	}
	return counters
}

func (d *drill) readRecords(counters map[account]int64) records {
	d.mu.Lock()
	b := records{
		replies: maps.Clone(d.replies), forwarded: maps.Clone(d.forwarded), counters: counters,
		rollups: map[string]map[account]int64{}, billed: map[account]int64{},
	}
	d.mu.Unlock()
	b.ledger = d.readEvents()
	for _, grain := range []string{"minute", "hour", "day", "month"} {
		b.rollups[grain] = map[account]int64{}
		for _, e := range d.readView("SELECT '', org, toYYYYMM(start), quantity FROM usage_by_" + grain) {
			b.rollups[grain][e.account] += e.quantity
		}
	}
	for _, e := range d.stripe.Events() {
		b.billed[account{strings.TrimPrefix(e.Customer, "cus_"), monthOf(e.Timestamp)}] += e.Value
	}
	return b
}

func (d *drill) readEvents() []entry {
	return d.readView("SELECT request_id, org, toYYYYMM(time), quantity FROM usage_events")
}

func (d *drill) inLedger() map[string]bool {
	requests := map[string]bool{}
	for _, e := range d.readEvents() {
		requests[e.request] = true
	}
	return requests
}

func (d *drill) readView(query string) (entries []entry) {
	rows := Must(d.ledger.Query(d.t.Context(), query))(d.t)
	defer rows.Close()
	for rows.Next() {
		var e entry
		Check(d.t, rows.Scan(&e.request, &e.org, &e.month, &e.quantity))
		entries = append(entries, e)
	}
	Check(d.t, rows.Err())
	return entries
}
