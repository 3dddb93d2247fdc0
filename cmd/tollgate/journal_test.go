package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

func (p *process) open(path string) (status int, text string) {
	p.t.Helper()
	status, text, err := fetch("GET", "http://"+p.admin+path, p.token, "")
	Check(p.t, err)
	return status, text
}

func (p *process) hasMetrics(lines ...string) {
	p.t.Helper()
	_, text := p.open("/metrics")
	for _, line := range lines {
		Contains(p.t, text, "\n"+line+"\n")
	}
}

// fillJournal sends batches that are each larger than a segment, until one is refused.
func (p *process) fillJournal() (accepted int) {
	const batch = 1000
	for ; accepted < 20*batch; accepted += batch {
		events := make([]string, batch)
		for i := range events {
			events[i] = fmt.Sprintf(`{"specversion":"1.0","source":"test","id":"%0100d","type":"api_requests","subject":"acme"}`, accepted+i)
		}
		status, text, err := fetch("POST", "http://"+p.admin+"/v1/events", p.token, "["+strings.Join(events, ",")+"]")
		Check(p.t, err)
		if status >= 300 {
			Contains(p.t, text, "metering_unavailable")
			return accepted
		}
	}
	p.t.Fatal("the journal never filled")
	return 0
}

func TestAFullJournalIsLoudAndEmptiesByItself(t *testing.T) {
	for choice, want := range map[string]struct{ status, ready, uncounted int }{"refuse": {503, 503, 0}, "pass": {200, 200, 5}} {
		t.Run(choice, func(t *testing.T) {
			t.Parallel()
			d := newDeployment(t, fleet, succeed)
			link := NewLink(t, d.clickHouse)
			d.clickHouse = link.URL
			n := d.serve("--journal-limit", "1MiB", "--journal-full", choice)
			key := n.signUp("metered")
			leaked := ask[struct{ ID, Key string }](n, "POST /v1/orgs/acme/keys", "{}")
			Equal(t, "status", n.call(leaked.Key), 200)
			link.Cut()
			accepted := n.fillJournal()

			Equal(t, "statuses", n.calls(5, key), map[int]int{want.status: 5})
			ready, _ := n.open("/readyz")
			Equal(t, "readiness", ready, want.ready)
			n.hasMetrics("tollgate_journal_full 1", fmt.Sprint("tollgate_uncounted_requests_total ", want.uncounted))
			n.awaitLog("has reached its limit of 1.0 MiB")
			if want.uncounted > 0 {
				n.awaitLog("requests pass uncounted")
			}
			status, _, err := fetch("DELETE", "http://"+n.admin+"/v1/orgs/acme/keys/"+leaked.ID, n.token, "")
			Check(t, err)
			Equal(t, "revoking, and then calling", []int{status, n.call(leaked.Key)}, []int{204, 401})

			link.Mend()
			n.awaitLog("the journal takes usage again")
			n.hasMetrics("tollgate_journal_full 0")
			Equal(t, "statuses", n.calls(3, key), map[int]int{200: 3})
			n.awaitUsage(1 + accepted + 3)
		})
	}
}

func TestADeadNodesJournalIsInspectedAndShipped(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, fleet, succeed)
	survivor, direct := d.serve(), d.clickHouse
	link := NewLink(t, direct)
	d.clickHouse = link.URL
	dead := d.serve()
	key := dead.signUp("medium")
	link.Cut()
	Equal(t, "statuses", dead.calls(50, key), map[int]int{200: 50})
	inspect := []string{"journal", "--data-dir", dead.dataDir}
	ship := []string{"journal", "ship", "--data-dir", dead.dataDir, "--config", d.config}
	expect := func(wantCode int, says string, args ...string) string {
		t.Helper()
		code, output := run(t, nil, args...)
		Contains(t, output, says)
		Equal(t, "exit code", code, wantCode)
		return output
	}
	expect(1, "in use by another Tollgate", inspect...)
	expect(1, "in use by another Tollgate", ship...)
	dead.Kill()

	var summary meter.JournalSummary
	Check(t, json.Unmarshal([]byte(expect(0, "segments", append(inspect, "--json")...)), &summary))
	Equal(t, "unshipped events and open leases", []int{summary.Segments[0].UnshippedEvents, summary.OpenLeases}, []int{50, 1})
	expect(1, "belongs to a fleet", ship...)
	expect(1, "check --clickhouse", append(ship, "--redis", d.redis, "--clickhouse", link.URL)...)
	ship = append(ship, "--redis", d.redis, "--clickhouse", direct)
	expect(0, "Unshipped events     50\n", ship...)
	expect(0, "Unshipped events     0\n", ship...)
	expect(0, "Open leases          0\n", inspect...)

	Equal(t, "usage", survivor.usage(), 50)
	const ask1950 = `{"org": "acme", "meter": "api_requests", "quantity": 1950}`
	Equal(t, "verdict on all that is left", ask[struct{ Verdict string }](survivor, "POST /v1/consume", ask1950).Verdict, "ok")
	Equal(t, "status past the limit", survivor.call(key), 429)

	mistyped := filepath.Join(t.TempDir(), "nowhere")
	expect(1, "--data-dir must be", "journal", "--data-dir", mistyped)
	_, err := os.Stat(mistyped)
	Fails(t, err, "no such file")
}
