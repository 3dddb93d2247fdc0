package meter

import (
	"cmp"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
)

const (
	// idleTicks is how long an unused lease is kept. Others can recall it, so
	// keeping it costs them nothing unless this node dies. One that holds no more
	// than one slightShare of its pool is kept for slightIdleTicks, so that an org
	// with little traffic does not open a lease for each request.
	idleTicks       = 10
	slightIdleTicks = 60
	slightShare     = 256
	// spareRequests is how many a lease asks for beyond the org's recent traffic.
	spareRequests = 16
	// counterGrace keeps a counter past its window, for slow clocks and for
	// requests that settle late.
	counterGrace = 10 * time.Minute
	// longestSilence is far below HolderMemory. Refusals can keep a lease open with
	// nothing to say, and a store that had forgotten it would count its total again.
	longestSilence = 24 * time.Hour
)

// A lease is this node's dealings with one counter. Only a hard quota needs
// units held in advance; other leases just carry totals to the store.
type lease struct {
	quota *quotaView // the last that it served
	basis
	twin  bool // see source
	known bool // the store has answered once
	due   bool // a claim should go with the next round
	read  bool // it has admitted a ticket since the last claim
	stale bool // a tick has gone by without refreshing its count

	total    int64 // the sum of spent
	settled  int64 // the part of total that the store has confirmed
	reserved int64 // by requests in flight
	// cover is how far total and reserved may rise together. The store has set
	// that many units aside, so no other node can spend them.
	cover   int64
	renewAt int64    // claim more once spare falls below this
	demand  [2]int64 // units asked for in this tick and the one before
	unit    int64    // the fewest that a request has asked for
	usedAt  int64    // the tick of the latest request
	count   Count    // the store's last word, plus what was spent here since
	spent   []Spending

	number int64
	noted  int64         // the journal segment that describes it; 0 before any does
	ends   time.Time     // zero if the window never does
	span   time.Duration // of a rolling window
	peer   *lease        // its twin, if it has had one
	// openCosts counts the requests in flight that may spend more of it than they
	// reserved. They keep it open, and its count no more than a tick old.
	openCosts int
	shortage  shortage

	counter  Counter
	expiries expiries // of count, in a rolling window
	held     int64    // what the store may think is held
	pool     int64    // the most that the last claim could have had
	// knownUsed is the least that the store can say is used, unless it has lost data.
	knownUsed int64

	seq       int64
	voidedAt  int64 // the seq of the last claim made on an earlier basis
	claimedAt int64 // Unix seconds
	recalled  int64 // the latest recall heard
	answered  int64
}

// A basis is what a lease's units are taken and spent under.
type basis struct {
	bound     Bound
	hard      bool
	allowance Allowance
	revision  int64 // the account's
	edition   int64 // the catalog's number
	limit     int64 // the quota's, hard or not
}

// A shortage is what is known of a counter that cannot cover a waiting request.
type shortage struct {
	awaits int64     // the recall under way, or 0
	round  int64     // the org's round in which that began
	began  time.Time // real time

	// Requests for at least quantity that arrived before round provenAt are refused.
	quantity, provenAt int64

	// stranded is held by nodes that never answered the recall gaveUpOn. While
	// fresh, it counts as used without asking again.
	gaveUpOn, stranded int64
	fresh              bool
}

func (l *lease) spare() int64 { return l.cover - l.total - l.reserved }

func (l *lease) unsettled() int64 { return l.total - l.settled + l.reserved }

// holderOn is the name under which a node holds the lease.
func (l *lease) holderOn(node string) string {
	if l.twin {
		return node + "+"
	}
	return node
}

// stepsTo counts the changes between two views of a quota: versions of the account
// and of the catalog, and dates that have passed. Of dates it tells none, one and more.
func (q *quotaView) stepsTo(next *quotaView) int64 {
	steps := max(0, next.basis.revision-q.basis.revision) + max(0, next.basis.edition-q.basis.edition)
	switch was, is := q.rights.Valid, next.rights.Valid; {
	case is.Start.After(was.End):
		return steps + 2
	case is.Start.After(was.Start) || !account.Time(next.rights).Before(was.End):
		return steps + 1
	default:
		return steps
	}
}

// rebase moves the lease to a new view's basis. If that is more than a step away,
// what came between may have had any limit and any allowance.
func (l *lease) rebase(q *quotaView) {
	next, unseen := q.basis, l.quota == nil || l.quota.stepsTo(q) > 1
	if unseen || next.bound != l.bound || next.hard != l.hard {
		l.void() // what was taken under another limit proves nothing under this one
	}
	if !unseen && next.allowance.Units == l.allowance.Units {
		next.allowance = l.allowance // one running total serves while nothing changes
	}
	l.quota, l.basis = q, next
}

// void makes the lease claim again before it admits anything.
func (l *lease) void() { l.cover, l.renewAt, l.voidedAt, l.shortage = 0, 0, l.seq, shortage{} }

// left is how many units a bound has room for, as far as this node knows.
// Other nodes can only have made it less.
func (l *lease) left(b Bound) int64 {
	left := l.count.Room(b) - l.reserved
	if l.shortage.fresh {
		left -= l.shortage.stranded
	}
	return max(0, left)
}

// refuses reports whether a request that arrived in a round can never be covered.
func (l *lease) refuses(quantity, arrived int64) bool {
	if l.left(l.bound) < quantity {
		return true
	}
	s := &l.shortage
	return l.spare() < quantity && arrived < s.provenAt && quantity >= s.quantity
}

func (l *lease) spending(allowance Allowance) *Spending {
	for i := len(l.spent) - 1; i >= 0; i-- { // it is nearly always the last
		if l.spent[i].Allowance == allowance {
			return &l.spent[i]
		}
	}
	l.spent = append(l.spent, Spending{Allowance: allowance})
	return &l.spent[len(l.spent)-1]
}

func (l *lease) spend(units int64, allowance Allowance) {
	if units == 0 {
		return
	}
	l.spending(allowance).Total += units
	l.total += units
	l.countHere(Spending{allowance, units})
}

// countHere adds to the count what the store has not confirmed yet.
func (l *lease) countHere(s Spending) {
	l.count.Add(s.Total, s.Allowance.Units)
	if l.span > 0 {
		l.expiries.add(s)
	}
}

// needsClaim reports whether the lease has routine business with the store.
func (l *lease) needsClaim(tick int64, now time.Time) bool {
	return l.read || l.settled != l.total || l.openCosts > 0 || (l.held > 0 && l.idle(tick)) ||
		(l.total > 0 && now.Sub(time.Unix(l.claimedAt, 0)) > longestSilence)
}

func (l *lease) inUse() bool { return l.reserved > 0 || l.openCosts > 0 }

func (l *lease) idle(tick int64) bool { return !l.inUse() && tick >= l.idleAt() }

func (l *lease) idleAt() (tick int64) {
	if !l.hard || (l.held > 0 && l.held <= l.pool/slightShare) {
		return l.usedAt + slightIdleTicks
	}
	return l.usedAt + idleTicks
}

func (l *lease) noteDemand(units int64) {
	if l.demand[0] += units; units > 0 && (l.unit == 0 || units < l.unit) {
		l.unit = units
	}
}

// waiters sums up the requests that wait on one lease.
type waiters struct {
	quantity, smallest int64
}

// A wish is what a claim does about units that no request needs yet.
type wish int

const (
	giveBack     wish = iota
	followDemand      // hold as many as recent requests suggest
	holdOn            // give up none: the store may not be there to grant more
)

// claim also gives up, at once, whatever the claim does not keep.
func (l *lease) claim(holder string, w waiters, wish wish, now time.Time) Claim {
	l.seq++
	l.due, l.read, l.claimedAt = false, false, now.Unix()
	c := l.statement(holder, now)
	c.Answers, c.LastUsed = l.recalled, l.knownUsed
	if !l.hard {
		return c
	}
	c.Bound, c.Awaits, c.GaveUpOn = l.bound, l.shortage.awaits, l.shortage.gaveUpOn
	c.Least, c.Need = l.reserved+w.smallest, l.reserved+w.quantity
	c.Want = c.Need
	if wish != giveBack {
		c.Want += min(3*(l.demand[0]+l.demand[1])+spareRequests*cmp.Or(w.smallest, l.unit), l.bound.Limit+l.bound.Cap)
	}
	if wish == holdOn {
		c.Want = max(c.Want, l.cover-l.total)
	}
	c.Keep = l.reserved
	if l.recalled == l.answered {
		c.Keep = max(l.reserved, min(l.cover-l.total, c.Want))
	}
	l.cover, l.held, l.renewAt = min(l.cover, l.total+c.Keep), max(l.held, c.Want), 0
	return c
}

// statement is the part of a claim that says what has been spent.
func (l *lease) statement(holder string, now time.Time) Claim {
	c := Claim{Counter: l.counter, Holder: l.holderOn(holder), Lease: l.number, Seq: l.seq}
	if l.span > 0 {
		l.forgetExpired(now)
		c.NowMilli, c.TTL = now.UnixMilli(), l.span+l.span/rollingSlots+counterGrace
	} else if !l.ends.IsZero() {
		c.TTL = max(0, l.ends.Sub(now)) + counterGrace
	}
	c.Spent = slices.Clone(l.spent)
	return c
}

// binds reports whether the answer to a claim holds for the lease as it is now.
func (l *lease) binds(c *Claim) bool { return l.hard && c.Seq > l.voidedAt }

// accept takes in the store's answer to a claim.
func (l *lease) accept(c *Claim) {
	g := &c.Award
	l.count, l.expiries, l.held, l.settled = g.Count, g.Runs, g.Held, 0
	l.known, l.stale = true, false
	if l.span == 0 {
		l.knownUsed = g.Count.Used
	}
	for i, s := range l.spent {
		var sent int64
		if i < len(c.Spent) {
			sent = c.Spent[i].Total
		}
		l.settled += sent
		l.countHere(Spending{s.Allowance, s.Total - sent})
	}
	if g.Recall < max(c.Answers, c.GaveUpOn) { // the counter was lost, and its recalls are numbered afresh
		l.recalled, l.shortage.gaveUpOn = 0, 0
	}
	l.pool, l.answered, l.recalled = g.Pool, g.Answered, max(l.recalled, g.Recall)
	if l.binds(c) {
		l.cover, l.renewAt = l.settled+g.Held, (g.Held-c.Need)/3
	}
	if g.Held == 0 {
		l.answered = l.recalled // there is nothing to give back
	}
	l.due = l.due || l.recalled > l.answered
}

// weigh decides what a claim's outcome means for the requests that waited on
// it, and reports whether they must wait on for other holders.
func (s *shortage) weigh(c *Claim, smallest, round int64, patience time.Duration) (waitOn bool) {
	g := &c.Award
	if g.Held >= c.Least {
		s.awaits = 0
		if smallest > 0 {
			*s = shortage{gaveUpOn: s.gaveUpOn}
		}
		return false
	}
	if s.awaits == 0 {
		s.awaits, s.round, s.began = g.Awaits, round, time.Now()
	}
	if g.Unanswered > g.Silent && time.Since(s.began) < patience {
		return true
	}
	*s = shortage{quantity: smallest, provenAt: s.round, gaveUpOn: s.awaits, stranded: g.Unanswered, fresh: true}
	return false
}
