package stripetest

import (
	"slices"
	"sort"
)

// A timeline holds the work that is still to come due.
type timeline struct {
	// at is the time of whatever runs under the lock: a timer's own while catching up.
	at     moment
	timers []timer // in order of time, then of setting
}

// A timer is never cancelled: its work looks whether it is still wanted.
type timer struct {
	at   moment
	work func()
}

func (t *timeline) when(at moment, work func()) {
	i := sort.Search(len(t.timers), func(i int) bool { return t.timers[i].at > at })
	t.timers = slices.Insert(t.timers, i, timer{at, work})
}

// lock takes the account and brings it up to the present.
func (s *Server) lock() (unlock func()) {
	s.mu.Lock()
	now := moment(s.now().Unix())
	for len(s.timers) > 0 && s.timers[0].at <= now {
		due := s.timers[0]
		s.timers = s.timers[1:]
		s.at = max(s.at, due.at)
		due.work()
	}
	s.at = now
	return s.mu.Unlock
}

// CatchUp does all that has come due, in order of time. Every other method and API call does so too.
func (s *Server) CatchUp() { s.lock()() }

// An interval is how often a price recurs.
type interval struct {
	Unit  string `json:"interval"`
	Count int64  `json:"interval_count"`
}

// after is n intervals from an anchor. A month too short for the anchor's day gives its last.
func (i interval) after(anchor moment, n int64) moment {
	n *= i.Count
	switch i.Unit {
	case "day":
		return anchor + moment(n)*days
	case "week":
		return anchor + moment(n)*7*days
	case "year":
		n *= 12
	}
	t := anchor.time()
	first := t.AddDate(0, 0, 1-t.Day()).AddDate(0, int(n), 0)
	return moment(first.AddDate(0, 0, min(t.Day(), first.AddDate(0, 1, -1).Day())-1).Unix())
}

// around is the whole cycle of an anchor that holds a moment.
func (i interval) around(anchor, at moment) period {
	var n int64
	for i.after(anchor, n) > at {
		n--
	}
	for i.after(anchor, n+1) <= at {
		n++
	}
	return period{i.after(anchor, n), i.after(anchor, n+1)}
}

type period struct {
	Start moment `json:"start"`
	End   moment `json:"end"`
}
