package admit

import (
	"cmp"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
)

// A Standing is where an org stands on one policy: its rate limit, or the
// tightest quota of a meter.
type Standing struct {
	Policy    string
	Limit     int64
	Remaining int64
	Window    time.Duration // 0 if it never ends
	Reset     time.Duration
}

// conclude puts the machine's outcome into words.
func (t *Ticket) conclude(m *lease.Machine) {
	switch {
	case t.verdict != nil: // it never reached the machine
	case t.Outcome == lease.OverQuota:
		t.Refuse(t.quotaRefusal())
	case t.Outcome == lease.OverRate:
		t.Refuse(t.View.RefuseRate()).RetryAfter = t.Wait
	case t.Outcome == lease.Unchecked:
		t.Refuse(RefuseUnchecked)
	case t.Outcome == lease.Outdated, t.Mode == lease.Call && len(t.Needs) > 0: // settling or cancelling does the rest
		return
	}
	t.takeStandings(m)
}

// quotaRefusal tells of the exceeded quota that frees up last.
func (t *Ticket) quotaRefusal() account.Refusal {
	var (
		worst *view.Quota
		wait  time.Duration // 0 for ever
	)
	t.violated = t.violated[:0]
	for i := range t.Needs {
		n, q := &t.Needs[i], t.Parts[i].Quota
		if !n.Refused {
			continue
		}
		if !slices.Contains(t.violated, q.Meter.Name) {
			t.violated = append(t.violated, q.Meter.Name)
		}
		if w := n.RetryAfter(t.At); worst == nil || (wait > 0 && (w == 0 || w > wait)) {
			worst, wait = q, w
		}
	}
	r := t.View.RefuseQuota(worst)
	if r.Cause == account.QuotaExceeded {
		r.Violated, r.RetryAfter = t.violated, wait
	}
	return r
}

// Standings are as of the last call on the ticket.
func (t *Ticket) Standings() []Standing { return t.standings }

func (t *Ticket) takeStandings(m *lease.Machine) {
	if t.standings = t.standings[:0]; t.Mode == lease.Record {
		return
	}
	if rate := t.View.Terms.Rate; rate != nil {
		s := Standing{Policy: account.RatePolicy, Limit: rate.Limit, Window: rate.Per}
		s.Remaining, s.Reset = m.RateStanding(t.At)
		t.standings = append(t.standings, s)
	}
	shownRefused := false
	for i := range t.Needs {
		n, q := &t.Needs[i], t.Parts[i].Quota
		if q.Limit == catalog.Unlimited || !n.Judged() {
			continue
		}
		s := Standing{Policy: q.Meter.Name, Window: q.Length}
		s.Limit, s.Remaining, s.Reset = n.Standing(t.At)
		switch last := len(t.standings) - 1; {
		case last < 0 || t.standings[last].Policy != s.Policy:
			t.standings, shownRefused = append(t.standings, s), n.Refused
		case n.Refused && !shownRefused, n.Refused == shownRefused && tighter(s, t.standings[last]):
			t.standings[last], shownRefused = s, n.Refused
		}
	}
}

func tighter(s, other Standing) bool {
	if s.Remaining != other.Remaining {
		return s.Remaining < other.Remaining
	}
	return other.Window != 0 && (s.Window == 0 || s.Reset > other.Reset)
}

// Verdict answers work of one charge that has been decided.
func (t *Ticket) Verdict() answer.Verdict {
	var remaining *int64
	if i := slices.IndexFunc(t.standings, func(s Standing) bool { return s.Policy != account.RatePolicy }); i >= 0 {
		remaining = new(t.standings[i].Remaining)
	}
	if t.verdict != nil {
		return answer.Refused(t.View.Catalog, t.verdict, *cmp.Or(remaining, new(int64)))
	}
	v := answer.Verdict{Verdict: answer.OK, Remaining: remaining}
	v.Credited, v.Billable = t.paidFor(0)
	return v
}

// paidFor says how an admitted charge is expected to be paid for.
func (t *Ticket) paidFor(charge int) (credited, billable int64) {
	for i, part := range t.Parts {
		if part.Charge != charge {
			continue
		}
		n := &t.Needs[i]
		past := n.Quantity - n.Included
		for j, lot := range part.Quota.Lots {
			units := n.ReservedOn(j + 1)
			if credited, past = credited+units, past-units; lot.Grant.Billable {
				billable += units
			}
		}
		if part.Quota.Over == catalog.Bill {
			billable += past
		}
	}
	return credited, billable
}

// RefusedForUnitsInFlight reports whether settled usage alone would have left room.
func (t *Ticket) RefusedForUnitsInFlight() (inFlight bool) {
	t.gate.step(t.org, &t.fx, func(*lease.Machine) { inFlight = t.verdict != nil && t.Request.RefusedForUnitsInFlight() })
	return inFlight
}
