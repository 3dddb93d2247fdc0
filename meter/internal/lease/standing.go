package lease

import (
	"cmp"
	"math"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/rate"
)

func bareLimit(s *Source) counter.Bound { return counter.Bound{Limit: s.Limit} }

// Judged reports whether the need got as far as its counters.
func (n *Need) Judged() bool { return len(n.takes) > 0 }

// Standing counts a limited quota's allowance and its lots together. reset is 0 for never.
func (n *Need) Standing(now time.Time) (limit, remaining int64, reset time.Duration) {
	for i := range n.takes {
		s := &n.Quota.Sources[i]
		limit, remaining = limit+s.Limit, remaining+n.takes[i].lease.leftOf(s.Limit)
	}
	if n.Refused {
		remaining = min(remaining, n.Quantity-1) // the rest is in flight on other nodes
	}
	return limit, remaining, n.resetsIn(math.MinInt64, now)
}

// RetryAfter is how long a refused need would have to wait, or 0 if no wait helps.
func (n *Need) RetryAfter(now time.Time) time.Duration {
	own, s := &n.takes[0], &n.Quota.Sources[0]
	if own.quantity > s.Limit+s.Cap {
		return 0
	}
	return n.resetsIn(own.lease.count.Used+own.lease.reserved+own.quantity-s.Limit, now)
}

// resetsIn is how long until the window ends, or until a rolling one has let go of so many units, and at least one.
func (n *Need) resetsIn(units int64, now time.Time) time.Duration {
	switch s := &n.Quota.Sources[0]; {
	case s.Span > 0:
		return cmp.Or(n.takes[0].lease.expiries.Frees(max(1, units), now), s.Span)
	case s.Ends.IsZero():
		return 0
	default:
		return s.Ends.Sub(now)
	}
}

// RefusedForUnitsInFlight reports whether settled usage alone would have left room for a refused request.
func (r *Request) RefusedForUnitsInFlight() bool {
	for i := range r.Needs {
		n, room := &r.Needs[i], int64(0)
		for _, tk := range n.takes {
			room += tk.lease.count.Room(tk.lease.bound(true))
		}
		if n.Refused && room < n.Quantity {
			return false
		}
	}
	return r.Outcome == OverQuota
}

// RateStanding is how much of the org's burst is left, and how long until there is more.
func (m *Machine) RateStanding(now time.Time) (remaining int64, reset time.Duration) {
	return m.tokens.Standing(m.moment(now))
}

// RehearseRate says whether a call would get a token, given a draw that took none.
func (m *Machine) RehearseRate(limit *catalog.Rate, look *rate.Draw, now time.Time) (ok bool, wait time.Duration) {
	return m.tokens.Rehearse(limit, look, m.moment(now))
}
