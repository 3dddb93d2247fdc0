package simulator

import (
	"cmp"
	"slices"
	"time"
)

// The model is the promises written the slow way, one unit at a time. It shares no
// code with the core, and knows nothing of leases, counters or terms on events.

// unbounded is more than any story asks for.
const unbounded = 400

// A version is the org's account after a change.
type version struct {
	made      time.Time
	step      int
	plan      *plan
	grants    []grant
	overrides []override
	spending  int64 // the cap in thousandths, or 0
}

type grant struct {
	id      string
	units   int64
	expires time.Time // zero for never
}

type override struct {
	limit   int64
	expires time.Time
}

func (v *version) limitAt(t time.Time) int64 {
	limit := v.plan.limit
	for _, o := range v.overrides {
		if t.Before(o.expires) {
			limit = o.limit
		}
	}
	return limit
}

// grantsAt lists those that can pay, the soonest to expire first.
func (v *version) grantsAt(t time.Time) (live []grant) {
	for _, g := range v.grants {
		if v.plan.over != "warn" && (g.expires.IsZero() || t.Before(g.expires)) {
			live = append(live, g)
		}
	}
	never := Start.AddDate(100, 0, 0)
	slices.SortStableFunc(live, func(a, b grant) int { return cmp.Or(a.expires, never).Compare(cmp.Or(b.expires, never)) })
	return live
}

// hard reports whether the quota that is sold ever refuses.
func (v *version) hard() bool {
	return v.plan.over == "block" || (v.plan.over == "bill" && (v.plan.cap > 0 || v.spending > 0))
}

// A use is some units under one version of the account.
type use struct {
	version      int
	at           time.Time
	calls, bytes int64
	leaves       time.Time // the rolling window
}

type window struct {
	per   string
	start int64
}

func windowAt(per string, t time.Time) window {
	length := time.Hour
	if per == "day" {
		length = 24 * time.Hour
	}
	return window{per, t.Truncate(length).Unix()}
}

type figures struct {
	included, billable, overCap, money int64
}

// A reckoning is what some uses come to at a time.
type reckoning struct {
	windows  map[window]*figures
	credited map[string]int64
	bytes    map[window]int64
	rolling  int64
}

func (b *reckoning) of(per string, t time.Time) *figures {
	w := windowAt(per, t)
	if b.windows[w] == nil {
		b.windows[w] = &figures{}
	}
	return b.windows[w]
}

// reckon goes through the uses in the order in which the account changed, and then of time.
func reckon(versions []version, uses []use, now time.Time) *reckoning {
	slices.SortStableFunc(uses, func(a, b use) int { return cmp.Or(cmp.Compare(a.version, b.version), a.at.Compare(b.at)) })
	b := &reckoning{windows: map[window]*figures{}, credited: map[string]int64{}, bytes: map[window]int64{}}
	for _, u := range uses {
		b.add(&versions[u.version], u.at, u.calls)
		if b.bytes[windowAt("hour", u.at)] += u.bytes; now.Before(u.leaves) {
			b.rolling += u.calls
		}
	}
	return b
}

// add counts units, and returns how many came before the first that a hard limit had no room for.
func (b *reckoning) add(v *version, at time.Time, units int64) (fitted int64) {
	p, limit, grants := v.plan, v.limitAt(at), v.grantsAt(at)
	hour, day := b.of("hour", at), b.of("day", at)
	sold, other := hour, day
	switch p.per {
	case "day":
		sold, other = day, hour
	case "rolling 1m":
		hour.included, day.included = hour.included+units, day.included+units
		return min(units, max(0, limit-b.rolling))
	}
	full := false
	for range units {
		full = full || (p.pace > 0 && other.included >= p.pace)
		other.included++
		payer := -1
		if sold.included >= limit {
			payer = slices.IndexFunc(grants, func(g grant) bool { return b.credited[g.id] < g.units })
		}
		switch {
		case sold.included < limit:
			sold.included++
		case payer >= 0:
			b.credited[grants[payer].id]++
		case p.over != "bill":
			sold.included++
			full = full || p.over == "block"
		case (p.cap > 0 && sold.billable >= p.cap) || (v.spending > 0 && sold.money+p.price > v.spending):
			sold.overCap++
			full = true
		default:
			sold.billable, sold.money = sold.billable+1, sold.money+p.price
		}
		if !full {
			fitted++
		}
	}
	return fitted
}

// fits reports whether a request has room. It spoils the reckoning.
func (b *reckoning) fits(v *version, at time.Time, calls, bytes int64) bool {
	return b.add(v, at, calls) == calls && (bytes == 0 || v.plan.bytes == 0 || b.bytes[windowAt("hour", at)]+bytes <= v.plan.bytes)
}
