package rollup

import (
	"cmp"
	"strings"
	"time"
)

// A Grain is the length of a rollup's bucket in seconds. Buckets are aligned
// to UTC.
type Grain int64

// The grains that are kept. Raw stands for the events themselves.
const (
	Raw    Grain = 0
	Minute Grain = 60
	Hour   Grain = 3600
	Day    Grain = 86400
	Month  Grain = 31 * Day // a calendar month, whatever its length
)

var grains = [...]Grain{Minute, Hour, Day, Month}

// Floor is the start of the bucket that holds a Unix second.
func (g Grain) Floor(second int64) int64 {
	if g == Month {
		year, month, _ := time.Unix(second, 0).UTC().Date()
		return time.Date(year, month, 1, 0, 0, 0, 0, time.UTC).Unix()
	}
	size := int64(g)
	return second - ((second%size)+size)%size
}

// Next is the start of the bucket after the one that holds a Unix second.
func (g Grain) Next(second int64) int64 { return g.Floor(g.Floor(second) + int64(g)) }

// A Measure is what a series counts.
type Measure string

// The measures. Only Used has raw events behind it.
const (
	Used           Measure = "usage"           // of a counter
	Levels         Measure = "level"           // of a gauge, at each change
	Refusals       Measure = "refusals"        // labelled with the cause
	UpstreamErrors Measure = "upstream_errors" // labelled with the cause
	Latency        Measure = "latency"         // replies, labelled with their milliseconds, rounded up
)

// A Series is what rollups keep apart.
type Series struct {
	Measure Measure
	Org     string
	Meter   string
	Route   string
	Key     string
	Status  int
	Label   string
}

func (s *Series) compare(other *Series) int {
	// Most pairs differ here, and cmp.Or would compare the rest all the same.
	if order := cmp.Or(strings.Compare(string(s.Measure), string(other.Measure)), strings.Compare(s.Org, other.Org)); order != 0 {
		return order
	}
	return cmp.Or(strings.Compare(s.Meter, other.Meter), strings.Compare(s.Route, other.Route), strings.Compare(s.Key, other.Key),
		cmp.Compare(s.Status, other.Status), strings.Compare(s.Label, other.Label))
}

// Stats sum up some quantities.
type Stats struct {
	Events   int64
	Quantity int64
	Min, Max int64
	// Latest is the quantity with the highest Sequence, and of those the
	// largest. An event's sequence is its Unix microsecond.
	Latest   int64
	Sequence int64
}

func statsOf(quantity, sequence int64) Stats {
	return Stats{1, quantity, quantity, quantity, quantity, sequence}
}

func (s *Stats) add(more Stats) {
	if s.Events == 0 {
		*s = more
		return
	}
	s.Events += more.Events
	s.Quantity += more.Quantity
	s.Min, s.Max = min(s.Min, more.Min), max(s.Max, more.Max)
	if more.Sequence > s.Sequence || (more.Sequence == s.Sequence && more.Latest > s.Latest) {
		s.Latest, s.Sequence = more.Latest, more.Sequence
	}
}

// A Rollup is one process's running total for a series and bucket. Sending a
// total in place of an increment is what makes a replay harmless.
type Rollup struct {
	Series
	Grain  Grain
	Start  int64 // Unix seconds
	Origin int64 // the id of the segment in which the total began
	Stats
}

// A sample adds to rollups and leaves no raw event.
type sample struct {
	Series
	second int64
	Stats
}
