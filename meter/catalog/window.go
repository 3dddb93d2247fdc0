package catalog

import "time"

// Per names a kind of window. Calendar windows are in UTC.
type Per string

// The kinds of window. Weeks start on Monday.
const (
	Hour     Per = "hour"
	Day      Per = "day"
	Week     Per = "week"
	Month    Per = "month"
	Year     Per = "year"
	Lifetime Per = "lifetime"
)

// A Window holds the instants from Start up to, but not including, End. One
// that never ends has a zero End.
type Window struct {
	Start, End time.Time
}

// At returns the window that holds t.
func (p Per) At(t time.Time) Window {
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
		start := midnight.AddDate(0, 0, 1-day)
		return Window{start, start.AddDate(0, 1, 0)}
	case Year:
		start := time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)
		return Window{start, start.AddDate(1, 0, 0)}
	default:
		return Window{Start: time.Unix(0, 0).UTC()}
	}
}
