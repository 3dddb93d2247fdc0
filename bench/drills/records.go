// Package drills runs three gateways under load and faults, and checks their
// records from outside. The drills are its tests; docs/reference/drills.md has the method.
package drills

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
)

const (
	hardLimit = 120 // a month, for each capped org
	allowance = 50  // a month, past which the metered org is billed
	metered   = "metered"

	noAnswer = 0 // in place of a status
)

// An account is one org's month, written as 202606.
type account struct {
	org   string
	month uint32
}

// A reply is what a client saw of one request.
type reply struct {
	org    string
	status int
}

// An entry is one raw event of the ledger.
type entry struct {
	request string
	account
	quantity int64
}

// records are what clients, the API, Redis, the ledger and Stripe each have after a drill.
type records struct {
	replies   map[string]reply // by request id
	forwarded map[string][]int // by request id, the statuses that the upstream gave
	ledger    []entry
	rollups   map[string]map[account]int64 // by grain
	counters  map[account]int64            // every org's, for the month in which the drill ended
	billed    map[account]int64            // by Stripe
}

// leeway is what a drill's faults excuse. Its zero value excuses nothing.
type leeway struct {
	unavailable bool             // clients may get 503
	interrupted bool             // a forwarded request may end without the upstream's reply
	destroyed   map[string]bool  // requests whose only record the drill ruined
	over        map[string]int64 // by org, how far a store's lost writes may let it pass its limit
}

// A finding is one broken promise.
type finding struct{ Rule, Detail string }

// figures are what an audit measured.
type figures struct {
	requests, succeeded, refused, unavailable int
	events, undelivered, uncharged            int
	quotas                                    int
	over, billed                              int64
}

func (f figures) String() string {
	return fmt.Sprintf("%d requests: %d succeeded, %d refused, %d unavailable; %d events, %d of them undelivered; "+
		"%d served by the upstream and not charged; %d quotas filled, %d units over; %d units billed",
		f.requests, f.succeeded, f.refused, f.unavailable, f.events, f.undelivered, f.uncharged, f.quotas, f.over, f.billed)
}

type audit struct {
	records
	leeway
	figures  figures
	findings []finding
}

// check holds the records against each other. It knows the catalog's two
// numbers, and shares no code with the gateway.
func (b records) check(l leeway) (figures, []finding) {
	a := &audit{records: b, leeway: l}
	recorded, used := map[string]int{}, map[account]int64{}
	for _, e := range b.ledger {
		recorded[e.request]++
		used[e.account] += e.quantity
		if r, sent := b.replies[e.request]; !sent || r.org != e.org || e.quantity != 1 {
			a.find("invented", "no client sent %+v", e)
		}
	}
	a.figures.requests, a.figures.events = len(b.replies), len(b.ledger)
	for _, id := range slices.Sorted(maps.Keys(b.replies)) {
		a.checkRequest(id, recorded[id])
	}
	for _, grain := range slices.Sorted(maps.Keys(b.rollups)) {
		if !maps.Equal(b.rollups[grain], used) {
			a.find("rollup", "by %s: %s", grain, differences(b.rollups[grain], used))
		}
	}
	a.checkQuotas(used)
	a.checkBills(used)
	return a.figures, a.findings
}

func (a *audit) find(rule, format string, args ...any) {
	a.findings = append(a.findings, finding{rule, fmt.Sprintf(format, args...)})
}

func (a *audit) checkRequest(id string, recorded int) {
	status, answers := a.replies[id].status, a.forwarded[id]
	served := slices.Contains(answers, http.StatusOK)
	switch status {
	case http.StatusOK:
		a.figures.succeeded++
	case http.StatusTooManyRequests:
		a.figures.refused++
	case http.StatusServiceUnavailable:
		a.figures.unavailable++
	}
	if served && recorded == 0 {
		a.figures.uncharged++
	}
	if status == noAnswer && recorded > 0 {
		a.figures.undelivered++
	}

	switch {
	case recorded > 1:
		a.find("doubled", "%s is in the ledger %d times", id, recorded)
	case recorded == 0 && status == http.StatusOK && !a.destroyed[id]:
		a.find("lost", "%s succeeded and is not in the ledger", id)
	case recorded == 1 && (!served || (status != http.StatusOK && status != noAnswer)):
		a.find("unearned", "%s is charged; the client saw %d and the upstream gave %v", id, status, answers)
	}

	excused := status == http.StatusServiceUnavailable && a.unavailable
	switch {
	case len(answers) > 1:
		a.find("repeated", "%s reached the upstream %d times", id, len(answers))
	case len(answers) == 1:
		if status != answers[0] && (!a.interrupted || (status != noAnswer && !excused)) {
			a.find("dropped", "the upstream gave %s %d and the client saw %d", id, answers[0], status)
		}
	case status == noAnswer, excused, status == http.StatusTooManyRequests && a.replies[id].org != metered:
	default:
		a.find("disturbed", "%s of %s got %d without reaching the upstream", id, a.replies[id].org, status)
	}
}

func (a *audit) checkQuotas(used map[account]int64) {
	for acct, units := range used {
		if over := units - hardLimit; acct.org != metered && over >= 0 {
			a.figures.quotas++
			if a.figures.over += over; over > a.over[acct.org] {
				a.find("over", "%v has %d of %d", acct, units, hardLimit)
			}
		}
	}
	destroyed := map[string]int64{}
	for id := range a.destroyed {
		destroyed[a.replies[id].org]++
	}
	for acct, counted := range a.counters {
		spent := used[acct] + destroyed[acct.org]
		if acct.org != metered && spent < hardLimit {
			a.find("short", "%v is refused at %d of %d", acct, spent, hardLimit)
		}
		if counted != spent {
			a.find("counter", "%v has spent %d and its counter says %d", acct, spent, counted)
		}
	}
}

func (a *audit) checkBills(used map[account]int64) {
	owed := map[account]int64{}
	for acct, units := range used {
		if acct.org == metered && units > allowance {
			owed[acct] = units - allowance
			a.figures.billed += a.billed[acct]
		}
	}
	if !maps.Equal(a.billed, owed) {
		a.find("bill", "in Stripe: %s", differences(a.billed, owed))
	}
}

func differences(got, want map[account]int64) (text string) {
	both := map[account]int64{}
	maps.Copy(both, got)
	maps.Copy(both, want)
	for acct := range both {
		if got[acct] != want[acct] {
			text += fmt.Sprintf("%v has %d for %d; ", acct, got[acct], want[acct])
		}
	}
	return text
}
