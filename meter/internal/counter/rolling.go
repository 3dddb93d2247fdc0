package counter

import (
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// RollingSlots bounds a rolling counter, which keeps when each unit leaves the
// window. While it has fewer units than this, that is exact to the millisecond.
// Past that it is rounded up to one of so many steps across the window, which
// can only keep a unit too long.
const RollingSlots = 128

// Leaving is what a unit that was used at a time is counted under in a rolling window.
func Leaving(used time.Time, span time.Duration, exact bool) Allowance {
	leaves := used.Add(span + time.Millisecond - 1).UnixMilli()
	if !exact {
		slot := span.Milliseconds() / RollingSlots
		leaves = (leaves + slot - 1) / slot * slot
	}
	return Allowance{SinceMilli: leaves, Units: catalog.Unlimited}
}

// Expiries are a rolling counter's runs.
type Expiries []Spending

// Age drops the units that have left the window, and returns how many.
func (x *Expiries) Age(now time.Time) (units int64) {
	for len(*x) > 0 && (*x)[0].Allowance.SinceMilli <= now.UnixMilli() {
		units, *x = units+(*x)[0].Total, (*x)[1:]
	}
	return units
}

// Frees says how long it is until so many units have left, or until the last
// of them has. It is 0 when there are none.
func (x Expiries) Frees(units int64, now time.Time) (wait time.Duration) {
	for _, s := range x {
		if wait, units = time.UnixMilli(s.Allowance.SinceMilli).Sub(now), units-s.Total; units <= 0 {
			break
		}
	}
	return wait
}
