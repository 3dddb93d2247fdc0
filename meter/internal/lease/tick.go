package lease

import (
	"math"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

const (
	// IdleTicks is how long an unused lease is kept. Others can recall it, so
	// keeping it costs them nothing unless this node dies. One that holds no more
	// than one slightShare of its pool is kept for slightIdleTicks, so that an org
	// with little traffic does not open a lease for each request.
	IdleTicks       = 10
	slightIdleTicks = 60
	slightShare     = 256
)

func (l *lease) idle(tick int64) bool { return l.inFlight == 0 && tick >= l.idleAt() }

func (l *lease) idleAt() (tick int64) {
	if !l.source.holds() || (l.held > 0 && l.held <= l.pool/slightShare) {
		return l.usedAt + slightIdleTicks
	}
	return l.usedAt + IdleTicks
}

// hasNews reports whether the lease has routine business with the store.
func (l *lease) hasNews(t Time) bool {
	// A rolling counter lets go of a holder that stays silent, however long its requests take.
	longInFlight := l.held > 0 && l.inFlight > 0 && l.source.Span > 0 && t.Now.Sub(time.Unix(l.claimedAt, 0)) > counter.Grace/4
	needless := l.held > l.kept && (l.idle(t.Tick) || !l.source.holds())
	return l.touched || l.unsettled || l.watching > 0 || longInFlight || needless
}

// Tick is one second of housekeeping: it settles what was spent, and gives back
// idle leases. Until the tick that it returns, or another input, more would change nothing.
func (m *Machine) Tick(t Time, fx *Effects) (restsUntil int64) {
	tick := t.Tick
	restsUntil = tick + slightIdleTicks
	for _, l := range m.leases {
		l.demand, l.shortage.fresh = [2]int64{0, l.demand[0]}, false
		l.due = l.due || l.hasNews(t)
		l.stale = l.stale || !l.due || m.away
		if (l.due || l.idle(tick)) && !m.away {
			m.schedule(Routine, fx)
		}
		if restsUntil = min(restsUntil, l.idleAt()); l.due || l.inFlight > 0 || l.demand[1] > 0 {
			restsUntil = 0
		}
	}
	return restsUntil
}

// closeIdle drops the leases that the store has nothing more to learn from.
func (m *Machine) closeIdle(tick int64, notes *Notes) {
	m.leases = slices.DeleteFunc(m.leases, func(l *lease) bool {
		unused := len(m.waiting) == 0 && (l.idle(tick) || (m.leaving && l.inFlight == 0))
		closed := unused && l.held == 0 && !l.unsettled
		if closed && l.segment > 0 {
			notes.close(l.number)
		}
		return closed
	})
}

// OldestSegment is the first of the journal's that describes an open lease.
func (m *Machine) OldestSegment() (segment int64) {
	segment = math.MaxInt64
	for _, l := range m.leases {
		if l.segment > 0 {
			segment = min(segment, l.segment)
		}
	}
	return segment
}
