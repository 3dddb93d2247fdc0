package lease

import (
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// A lease is this node's dealings with one counter.
type lease struct {
	source *Source // as the last request had it
	record
	holding
	news
	traffic
	exchange
	shortage shortage
}

// A record is what the journal has of a lease, and all that a later run needs to settle it.
type record struct {
	number  int64
	spent   []counter.Spending
	segment int64 // the journal's that describes it; 0 before any does
}

// A holding is the units that the store has set aside, so that no other node spends them.
type holding struct {
	usable   int64 // may be spent without asking; below 0 after an overshoot
	reserved int64 // the part of those that requests in flight have
	kept     int64 // the part of reserved that was admitted under a limit, and stays held under any later terms
	held     int64 // the most that the store may think is held
	renewAt  int64 // claim more once fewer than this are spare
	// Credits come between an allowance and its overage, so only units that are held
	// within the allowance can pass them by. anywhere is set when these may not be.
	anywhere bool
}

// news is the store's last word on the counter, plus what was spent here since.
type news struct {
	count    counter.Count
	expiries counter.Expiries // of count, in a rolling window
	cap      int64            // of the bound that leaves it the room that the terms have
	pool     int64            // the most that the last claim could have had
	lastUsed int64            // the store's own figure
	known    bool             // the store has answered once
	stale    bool             // a tick has gone by without a claim
}

// traffic is what decides how much a lease asks for, and how long it stays open.
type traffic struct {
	demand   [2]int64 // units asked for in this tick and the one before
	smallest int64    // the fewest that a request has asked for
	usedAt   int64    // the tick of the latest request
	inFlight int32    // needs that are reserved
	watching int32    // those of them that keep its count fresh
	touched  bool     // it has decided a request since the last claim
}

// An exchange is where a lease stands in its claims.
type exchange struct {
	due       bool  // a claim should go with the next round
	unsettled bool  // it has spent since the last claim that was answered
	rebound   bool  // the last claim that was answered went by a wrong bound
	seq       int64 // of the last claim
	voidedAt  int64 // awards up to this seq hold nothing
	claimedAt int64 // Unix seconds
	recalled  int64 // the latest recall heard
	answered  int64
}

// leaseOn returns the open lease on a source's counter, under that source's terms.
func (m *Machine) leaseOn(s *Source) *lease {
	for _, l := range m.leases {
		if l.source == s {
			return l
		}
	}
	i := slices.IndexFunc(m.leases, func(l *lease) bool { return l.source.Meter == s.Meter && l.source.Window == s.Window })
	if i < 0 {
		i, m.leases = len(m.leases), append(m.leases, &lease{record: record{number: m.node.NextNumber()}})
	}
	l := m.leases[i]
	if last := l.source; last == nil || !s.Terms.follows(last.Terms) || !s.boundLike(last) {
		l.void() // what was taken under another limit proves nothing under this one
		// Until the store answers, none of the cap is known to be used.
		l.anywhere, l.cap = !s.Lots || !s.bills(), 0
		if s.capped() {
			l.cap = l.count.Overage + s.Cap
		}
	}
	l.source = s
	return l
}

func (m *Machine) counterOf(l *lease) counter.Counter {
	return counter.Counter{Org: m.org, Meter: l.source.Meter, Window: l.source.Window}
}

// void makes the lease claim again before it admits anything.
func (l *lease) void() { l.usable, l.renewAt, l.voidedAt, l.shortage = 0, 0, l.seq, shortage{} }

func (l *lease) bound(anywhere bool) counter.Bound {
	if anywhere {
		return counter.Bound{Limit: l.source.Limit, Cap: l.cap}
	}
	return counter.Bound{Limit: l.source.Limit}
}

// spare is what a take can have without asking the store.
func (l *lease) spare(anywhere bool) int64 {
	if l.anywhere && !anywhere {
		return 0
	}
	return l.usable - l.reserved
}

// left is how many units a bound has room for, as far as this node knows.
func (l *lease) left(b counter.Bound) int64 {
	left := l.count.Room(b) - l.reserved
	if l.shortage.fresh {
		left -= l.shortage.stranded
	}
	return max(0, left)
}

func (l *lease) leftOf(limit int64) int64 { return l.left(counter.Bound{Limit: limit}) }

// refuses reports whether a request that arrived in a round can never have a quantity.
func (l *lease) refuses(quantity int64, anywhere bool, arrived int64) bool {
	if l.left(l.bound(anywhere)) < quantity {
		return true
	}
	s := &l.shortage
	return l.spare(anywhere) < quantity && (l.anywhere || !anywhere) && arrived < s.provenAt && quantity >= s.quantity
}

// allowanceAt is what units that are used at a time are counted under.
func (l *lease) allowanceAt(s *Source, now time.Time) counter.Allowance {
	if s.Span == 0 {
		return s.Allowance
	}
	l.count.Used -= l.expiries.Age(now)
	if l.usable > 0 && now.Sub(time.Unix(l.claimedAt, 0)) > s.Span+counter.Grace {
		l.void() // the node stood still for so long that the counter, and what it held there, may have expired
	}
	return counter.Leaving(now, s.Span, s.Limit != catalog.Unlimited && l.known && l.count.Used+l.reserved < counter.RollingSlots)
}

func (r *record) spending(allowance counter.Allowance) *counter.Spending {
	for i := len(r.spent) - 1; i >= 0; i-- { // it is nearly always the last
		if r.spent[i].Allowance == allowance {
			return &r.spent[i]
		}
	}
	r.spent = append(r.spent, counter.Spending{Allowance: allowance})
	return &r.spent[len(r.spent)-1]
}

func (l *lease) spend(units int64, allowance counter.Allowance) {
	l.spending(allowance).Total += units
	l.usable, l.unsettled = l.usable-units, true
	l.countHere(units, allowance)
}

// countHere adds to the count what the store has not confirmed yet.
func (l *lease) countHere(units int64, allowance counter.Allowance) {
	l.count.Add(units, allowance.Units)
	if l.source.Span > 0 {
		l.expiries = counter.AddRun(l.expiries, counter.Spending{Allowance: allowance, Total: units})
	}
}

func (t *traffic) noteDemand(units int64) {
	if t.demand[0] += units; units > 0 && (t.smallest == 0 || units < t.smallest) {
		t.smallest = units
	}
}
