package lease

import (
	"cmp"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// spareRequests is how many a lease asks for beyond the org's recent traffic.
const spareRequests = 16

// waiters sums up the requests that wait on one lease.
type waiters struct {
	quantity, smallest int64
	anywhere           bool
}

// A wish is what a claim does about units that no request needs yet.
type wish int8

const (
	giveBack     wish = iota
	followDemand      // hold as many as recent requests suggest
	keepAll           // give up none: the store may not be there to grant more
)

// statement is a claim that says what has been spent, and asks for nothing.
func (r *record) statement(holder string, name counter.Counter, life counter.Lifetime, seq int64, now time.Time) counter.Claim {
	c := counter.Claim{Counter: name, Holder: holder, Lease: r.number, Seq: seq}
	if life.Stamp(&c, now); life.Span > 0 { // which keeps a busy lease's totals as few as the counter's
		r.spent = slices.DeleteFunc(r.spent, func(s counter.Spending) bool { return s.Allowance.SinceMilli <= c.NowMilli })
	}
	c.Spent = slices.Clone(r.spent)
	return c
}

// claim also gives up, at once, whatever the claim does not keep.
func (m *Machine) claim(l *lease, w waiters, wish wish, now time.Time) counter.Claim {
	s := l.source
	if w.quantity > 0 && w.anywhere != l.anywhere {
		l.void()
		l.anywhere = w.anywhere
	}
	l.seq++
	l.due, l.touched, l.claimedAt, l.shortage.asked = false, false, now.Unix(), w.smallest
	c := l.statement(m.node.Holder, m.counterOf(l), s.Lifetime, l.seq, now)
	if c.Answers, c.LastUsed = l.recalled, l.lastUsed; !s.holds() {
		c.Keep, l.held = l.kept, max(l.held, l.kept)
		return c
	}
	c.Bound, c.WantsRuns, c.Awaits, c.GaveUpOn = l.bound(l.anywhere), s.capped(), l.shortage.awaits, l.shortage.gaveUpOn
	c.Least, c.Need, c.Rebound = l.reserved+w.smallest, l.reserved+w.quantity, l.rebound
	if c.Want = c.Need; wish != giveBack {
		c.Want += min(3*(l.demand[0]+l.demand[1])+spareRequests*cmp.Or(w.smallest, l.smallest), s.Limit+s.Cap)
	}
	if wish == keepAll {
		c.Want = max(c.Want, l.usable)
	}
	if c.Keep = l.reserved; l.recalled == l.answered {
		c.Keep = max(l.reserved, min(l.usable, c.Want))
	}
	l.usable, l.held, l.renewAt = min(l.usable, c.Keep), max(l.held, c.Want), 0
	return c
}

// accept takes in the store's answer to a claim, and reports whether what it
// awards holds for the lease as it is now.
func (l *lease) accept(c *counter.Claim) (binds bool) {
	a := &c.Award
	l.count, l.held, l.pool, l.known, l.stale = a.Count, a.Held, a.Pool, true, false
	if l.source.Span > 0 {
		l.expiries = a.Runs
	} else {
		l.lastUsed = a.Count.Used
	}
	l.checkCap(c)
	var unheard int64
	for i, s := range l.spent {
		if i < len(c.Spent) {
			s.Total -= c.Spent[i].Total
		}
		if unheard += s.Total; s.Total > 0 {
			l.countHere(s.Total, s.Allowance)
		}
	}
	l.unsettled = unheard > 0
	if binds = l.source.holds() && c.Seq > l.voidedAt; binds {
		// The store keeps what is in flight even past the limit. If that comes back, it is not there to use again.
		l.usable, l.renewAt = min(a.Held, a.Pool)-unheard, (a.Held-c.Need)/3
	}

	if a.Recall < max(c.Answers, c.GaveUpOn) { // the counter was lost, and its recalls are numbered afresh
		l.recalled, l.shortage.gaveUpOn = 0, 0
	}
	if l.answered, l.recalled = a.Answered, max(l.recalled, a.Recall); a.Held == 0 {
		l.answered = l.recalled // there is nothing to give back
	}
	l.due = l.due || l.recalled > l.answered
	return binds
}

// checkCap works out the room under a cap, which depends on what each earlier
// unit cost and whether it was billed. The store knows none of that, and goes by
// the claim's bound. If that left another room, the lease claims again.
func (l *lease) checkCap(c *counter.Claim) {
	a := &c.Award
	switch {
	case !l.source.capped():
	case !c.WantsRuns: // it was made under other terms
		l.cap = a.Count.Overage + l.source.Cap
	case len(a.Runs) == 0:
		l.cap = l.source.Cap
	default:
		balance := counter.BalanceOf(a.Runs)
		l.cap = balance.Bound(l.source.Allowance).Cap
	}
	l.rebound = l.source.holds() && c.Seq > l.voidedAt && a.Count.Room(c.Bound) != a.Count.Room(l.bound(l.anywhere))
	if l.rebound {
		l.void()
		l.due = true
	}
}

// A shortage is what is known of a counter that cannot serve a waiting request.
type shortage struct {
	asked int64 // what the smallest waiting request needed of the last claim

	awaits int64         // the recall under way, or 0
	round  int64         // in which that began
	began  time.Duration // on the driver's steady clock

	// Requests for at least quantity that arrived before round provenAt are refused.
	quantity, provenAt int64

	// stranded is held by nodes that never answered the recall gaveUpOn. While
	// fresh, it counts as used without asking again.
	gaveUpOn, stranded int64
	fresh              bool
}

// weigh decides what an award means for the requests that waited on it, and
// reports whether they must wait on for other holders.
func (s *shortage) weigh(c *counter.Claim, round int64, steady, patience time.Duration) (waitOn bool) {
	a := &c.Award
	if a.Held >= c.Least {
		if s.awaits = 0; s.asked > 0 {
			*s = shortage{gaveUpOn: s.gaveUpOn}
		}
		return false
	}
	if s.awaits == 0 {
		s.awaits, s.round, s.began = a.Awaits, round, steady
	}
	if a.Unanswered > a.Silent && steady-s.began < patience {
		return true
	}
	*s = shortage{quantity: s.asked, provenAt: s.round, gaveUpOn: s.awaits, stranded: a.Unanswered, fresh: true}
	return false
}
