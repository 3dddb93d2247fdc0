package catalog

import (
	"strconv"
	"strings"
	"time"
)

// Per names a kind of window. Windows are in UTC.
type Per string

// The kinds of window, besides those that [Rolling] makes. Weeks start on Monday.
const (
	Hour     Per = "hour"
	Day      Per = "day"
	Week     Per = "week"
	Month    Per = "month"
	Year     Per = "year"
	Lifetime Per = "lifetime"
	// BillingPeriod is the subscription's own period.
	BillingPeriod Per = "billing_period"
	// BillingMonth is monthly from the subscription's anchor, whatever its period.
	BillingMonth Per = "billing_month"
)

const rollingPrefix = "rolling "

// Rolling is the window of the last span, which is whole seconds. Equal spans
// get one name, such as "rolling 7d" or "rolling 90m".
func Rolling(span time.Duration) Per {
	for _, unit := range rollingUnits {
		if span%unit.length == 0 {
			return Per(rollingPrefix + strconv.FormatInt(int64(span/unit.length), 10) + unit.suffix)
		}
	}
	return Rolling(span.Truncate(time.Second))
}

var rollingUnits = []struct {
	suffix string
	length time.Duration
}{{"d", day}, {"h", time.Hour}, {"m", time.Minute}, {"s", time.Second}}

// Span is the length of a rolling window, and 0 for any other.
func (p Per) Span() time.Duration {
	text, rolling := strings.CutPrefix(string(p), rollingPrefix)
	for _, unit := range rollingUnits {
		if digits, ok := strings.CutSuffix(text, unit.suffix); ok && rolling {
			n, _ := strconv.ParseInt(digits, 10, 64) // Rolling wrote it
			return time.Duration(n) * unit.length
		}
	}
	return 0
}

// A Window holds the instants from Start up to, but not including, End. One
// that never ends has a zero End.
type Window struct {
	Start, End time.Time
}

// A Cycle is when a subscription renews: every Months months from Anchor. The
// zero Cycle is the calendar month.
type Cycle struct {
	Anchor time.Time
	Months int
}

// At returns the window that holds t. A rolling window has no edges, so like a
// lifetime it never ends.
func (p Per) At(t time.Time, cycle Cycle) Window {
	t = t.UTC()
	year, month, day := t.Date()
	midnight := time.Date(year, month, day, 0, 0, 0, 0, time.UTC)
	switch p {
	case Hour:
		start := t.Truncate(time.Hour)
		return Window{start, start.Add(time.Hour)}
	case Day:
		return Window{midnight, midnight.AddDate(0, 0, 1)}
	case Week:
		start := midnight.AddDate(0, 0, -(int(t.Weekday())+6)%7)
		return Window{start, start.AddDate(0, 0, 7)}
	case Month:
		return Cycle{}.at(t)
	case Year:
		return Cycle{Months: 12}.at(t)
	case BillingPeriod:
		return cycle.at(t)
	case BillingMonth:
		return Cycle{Anchor: cycle.Anchor}.at(t)
	default:
		return Window{Start: time.Unix(0, 0).UTC()}
	}
}

func (c Cycle) at(t time.Time) Window {
	anchor, step := c.Anchor.UTC(), max(1, c.Months)
	months := (t.Year()-anchor.Year())*12 + int(t.Month()-anchor.Month())
	months -= (months%step + step) % step
	if monthsAfter(anchor, months).After(t) {
		months -= step
	}
	return Window{monthsAfter(anchor, months), monthsAfter(anchor, months+step)}
}

// monthsAfter always counts from the anchor, so a short month moves one edge to
// its last day and no later one.
func monthsAfter(anchor time.Time, months int) time.Time {
	first := time.Date(anchor.Year(), anchor.Month()+time.Month(months), 1, anchor.Hour(), anchor.Minute(), anchor.Second(), 0, time.UTC)
	return first.AddDate(0, 0, min(anchor.Day(), first.AddDate(0, 1, -1).Day())-1)
}
