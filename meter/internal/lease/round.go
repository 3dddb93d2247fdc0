package lease

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/rate"
)

// RetryAway is how soon an org that could not reach the store tries again.
const RetryAway = 250 * time.Millisecond

// ErrUndescribed ends a round in which a lease could not claim, because the journal did not take its description.
var ErrUndescribed = errors.New("a lease is not in the journal")

// A Batch is what the rounds of many orgs send to the store at once.
type Batch struct {
	Claims []counter.Claim
	Draws  []rate.Draw

	waiters []waiters
}

// Reset keeps the memory of the batch.
func (b *Batch) Reset() { b.Claims, b.Draws = b.Claims[:0], b.Draws[:0] }

// A Round is one org's part in a batch.
type Round struct {
	sent        time.Time
	first, last int // the range of its claims
	draw        int // the index of its draw, or -1
	err         error
}

// BeginRound adds the org's business to a batch, unless it has none queued or a
// round is under way. Call [Machine.Describe] first.
func (m *Machine) BeginRound(b *Batch, t Time) (round Round, begun bool) {
	if m.queued == NotQueued || m.underWay {
		return round, false
	}
	m.queued, m.underWay, m.flushing = NotQueued, true, false
	m.round++
	round = Round{sent: t.Now, first: len(b.Claims), draw: -1}

	b.waiters = append(b.waiters[:0], make([]waiters, len(m.leases))...)
	onRate := m.countWaiting(b.waiters)
	for i, l := range m.leases {
		switch {
		case !l.due && b.waiters[i].quantity == 0:
		case l.segment == 0: // a crash would strand its units for good
			round.err = ErrUndescribed
		default:
			b.Claims = append(b.Claims, m.claim(l, b.waiters[i], m.wishFor(l, t.Tick), t.Now))
		}
	}
	round.last = len(b.Claims)

	d, needed := m.tokens.Look() // which finds out whether the store is back
	if !m.away {
		if d, needed = m.tokens.Draw(onRate, m.moment(t.Now)); needed {
			d.Holder, d.Seq = m.node.Holder, m.node.NextNumber()
		}
	}
	if needed {
		d.Org = m.org
		round.draw, b.Draws = len(b.Draws), append(b.Draws, d)
	}
	return round, true
}

func (m *Machine) wishFor(l *lease, tick int64) wish {
	switch {
	case m.away && !m.leaving:
		return keepAll
	case m.leaving || l.idle(tick):
		return giveBack
	default:
		return followDemand
	}
}

// countWaiting says what the waiting requests need, by lease and in tokens.
// A request that is short on one counter asks for none of its later ones. Two
// nodes can then never each hold what the other's request lacks.
//
// The smallest request sets the least to claim on all of its counters. Were each
// to go by its own smallest, all could be content while no request had enough.
func (m *Machine) countWaiting(onLease []waiters) (onRate int64) {
	if len(m.waiting) == 0 {
		return 0
	}
	bySize := slices.Clone(m.waiting)
	slices.SortStableFunc(bySize, func(a, b *Request) int { return cmp.Compare(a.size(), b.size()) })
	for _, r := range bySize {
		if m.addWaiter(r, onLease) && r.Mode == Call && r.terms.Rate != nil {
			onRate++
		}
	}
	for i, l := range m.leases {
		if w := onLease[i]; l.spare(w.anywhere) >= w.quantity { // they wait for something else
			if onLease[i].anywhere = l.anywhere; !l.due {
				onLease[i] = waiters{}
			}
		}
	}
	return onRate
}

// addWaiter reports whether it came to the end of the request's counters.
func (m *Machine) addWaiter(r *Request, onLease []waiters) (whole bool) {
	whole = true
	for i := range r.Needs {
		for _, tk := range r.Needs[i].takes {
			l := tk.lease
			if l.due = l.due || tk.asks || r.Needs[i].recounts; !whole || r.Needs[i].recounts || tk.quantity == 0 || !l.source.holds() {
				continue
			}
			w := &onLease[slices.Index(m.leases, l)]
			if w.quantity == 0 {
				w.smallest, w.anywhere = tk.quantity, tk.anywhere
			}
			if w.anywhere == tk.anywhere { // the others have the next turn
				w.quantity += tk.quantity
			}
			whole = l.shortage.awaits == 0 || l.spare(tk.anywhere) >= tk.quantity
		}
	}
	return whole
}

// EndRound takes in the answers that a batch now has, and returns the round's
// error. steady is a clock that the driver does not move.
func (m *Machine) EndRound(round *Round, b *Batch, t Time, steady time.Duration, fx *Effects) error {
	err, recalling := round.err, time.Duration(0)
	for i := round.first; i < round.last; i++ {
		c := &b.Claims[i]
		l := m.leases[slices.IndexFunc(m.leases, func(l *lease) bool { return l.number == c.Lease })]
		if c.Err != nil {
			err, l.due = c.Err, true
			continue
		}
		if m.terms.HasLots && c.Award.Count.Used < c.LastUsed {
			fx.Misplaced = true // requests may have passed by units that the ledger had freed
		}
		if l.accept(c) && l.shortage.weigh(c, m.round, steady, m.node.RecallWait) {
			recalling = max(time.Millisecond, (steady-l.shortage.began)/4)
		}
		if limit := l.source.Limit; limit != catalog.Unlimited && l.count.Used > 0 {
			fx.Levels = append(fx.Levels, Level{c.Counter, limit, l.count.Room(bareLimit(l.source))})
		}
		if c.Awaits == 0 && c.Award.Unanswered > 0 {
			fx.Recalls++
		}
	}
	if round.draw >= 0 {
		if d := &b.Draws[round.draw]; d.Err != nil {
			err = d.Err
		} else {
			m.tokens.Accept(d, m.moment(round.sent), m.moment(t.Now))
		}
	}
	m.away = err != nil
	m.serveWaiting(t, fx)
	if !m.away || m.leaving { // its count is all that a meter which passes in an outage has to go by
		m.closeIdle(t.Tick, &fx.Notes)
	}
	m.planNextRound(recalling, fx)
	return err
}

func (m *Machine) planNextRound(recalling time.Duration, fx *Effects) {
	next := m.queued
	m.queued, m.underWay = NotQueued, false
	switch {
	case m.away:
		if m.setTimer(RetryAway, fx); !m.flushing {
			next = NotQueued
		}
	case slices.ContainsFunc(m.leases, func(l *lease) bool { return l.due }):
		next = Urgent
	case len(m.waiting) > 0 && recalling > 0:
		m.setTimer(recalling, fx)
	case len(m.waiting) > 0:
		next = Urgent
	}
	m.schedule(next, fx)
}

// setTimer keeps to one timer, so that retries do not multiply with the rounds that fail.
func (m *Machine) setTimer(after time.Duration, fx *Effects) {
	if !m.timerSet {
		m.timerSet, fx.Timer = true, after
	}
}

// Wake is the input that [Effects.Timer] asks for.
func (m *Machine) Wake(fx *Effects) {
	if m.timerSet = false; len(m.waiting) > 0 {
		m.schedule(Urgent, fx)
	} else if m.away {
		m.schedule(Routine, fx)
	}
}

// Recall is another node's call to give back what can be spared of a counter.
func (m *Machine) Recall(name counter.Counter, recall int64, fx *Effects) {
	for _, l := range m.leases {
		if m.counterOf(l) == name && recall > l.recalled && l.held > 0 {
			l.recalled, l.due = recall, true
			m.schedule(Urgent, fx)
		}
	}
}

// Flush has the next round claim for every lease that has anything at stake, even while the store is away.
func (m *Machine) Flush(fx *Effects) {
	m.flushing = true
	m.Missed(fx)
	m.schedule(Urgent, fx)
}

// Missed says that recalls may have gone unheard; the answer to a claim names any. Every
// org hears it at once, so it goes behind waiting requests, unless this one is refusing.
func (m *Machine) Missed(fx *Effects) {
	for _, l := range m.leases {
		l.due = l.due || l.held > 0 || l.unsettled
	}
	if m.schedule(Routine, fx); m.away {
		m.schedule(Urgent, fx)
	}
}

// Leave is Flush for a node that is stopping: from now on it admits nothing, and gives back every lease.
func (m *Machine) Leave(fx *Effects) {
	m.leaving = true
	m.Flush(fx)
}
