package meter

import (
	"cmp"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A rolling counter keeps when each unit leaves the window. While it holds
// fewer than rollingSlots units that is exact to the millisecond. Past that it
// is rounded up to one of rollingSlots steps across the window, which bounds
// the counter's size and can only keep a unit too long.
const rollingSlots = 128

// expiries are a rolling counter's units, sorted by when they leave the window.
type expiries []Spending

func leavingAt(milli int64) Allowance { return Allowance{SinceMilli: milli, Units: catalog.Unlimited} }

func (x *expiries) add(s Spending) {
	at, found := slices.BinarySearchFunc(*x, s, func(a, b Spending) int { return cmp.Compare(a.Allowance.SinceMilli, b.Allowance.SinceMilli) })
	if found {
		(*x)[at].Total += s.Total
	} else if s.Total > 0 {
		*x = slices.Insert(*x, at, s)
	}
}

// age drops the units that have left the window, and returns how many.
func (x *expiries) age(now time.Time) (units int64) {
	for len(*x) > 0 && (*x)[0].Allowance.SinceMilli <= now.UnixMilli() {
		units, *x = units+(*x)[0].Total, (*x)[1:]
	}
	return units
}

// frees says how long it is until so many units have left, or until the last
// of them has. It is 0 when there are none.
func (x expiries) frees(units int64, now time.Time) (wait time.Duration) {
	for _, s := range x {
		if wait, units = time.UnixMilli(s.Allowance.SinceMilli).Sub(now), units-s.Total; units <= 0 {
			break
		}
	}
	return wait
}

// allowanceAt is what a request admitted now is spent under. On a rolling
// counter that is when it will leave the window.
func (l *lease) allowanceAt(now time.Time, limited bool) Allowance {
	if l.span == 0 {
		return l.allowance
	}
	return l.rollingAllowance(now, limited)
}

func (l *lease) rollingAllowance(now time.Time, limited bool) Allowance {
	l.count.Used -= l.expiries.age(now)
	if l.cover > 0 && now.Sub(time.Unix(l.claimedAt, 0)) > l.span+counterGrace {
		l.void() // the node stood still for so long that the counter, and what it held there, may have expired
	}
	leaves := now.Add(l.span + time.Millisecond - 1).UnixMilli()
	if !limited || !l.known || l.count.Used+l.reserved >= rollingSlots {
		slot := l.span.Milliseconds() / rollingSlots
		leaves = (leaves + slot - 1) / slot * slot
	}
	return leavingAt(leaves)
}

// forgetExpired keeps a busy lease's totals as few as the counter's.
func (l *lease) forgetExpired(now time.Time) {
	l.spent = slices.DeleteFunc(l.spent, func(s Spending) bool {
		expired := s.Allowance.SinceMilli <= now.UnixMilli()
		if expired {
			l.total, l.settled, l.cover = l.total-s.Total, l.settled-s.Total, l.cover-s.Total
		}
		return expired
	})
}

// resetsIn is how long until the counter has room for a quantity under a limit,
// or failing that has more than now. It is 0 if it never will.
func (l *lease) resetsIn(quantity, limit int64, now time.Time) time.Duration {
	switch {
	case l.span > 0:
		return cmp.Or(l.expiries.frees(l.count.Used+l.reserved+quantity-limit, now), l.span)
	case l.ends.IsZero():
		return 0
	default:
		return l.ends.Sub(now)
	}
}
