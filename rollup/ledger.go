package rollup

import (
	"context"
	"time"
)

// A Ledger stores events, their totals and document versions for good.
type Ledger interface {
	// Write stores a batch. It may be given the same rows again, in any order:
	// an event or document counts once, and of two totals with one identity
	// the one over more events wins.
	Write(ctx context.Context, b *Batch) error

	// Sum adds up quantities. It returns at most q.MaxRows rows, in no order.
	Sum(ctx context.Context, q SumQuery) ([]Sum, error)

	// Tallies covers each org and meter with billed terms written at or after
	// since. It yields each one's tallies from the earliest window among those
	// terms onward, summed over segments and sorted by org, then meter.
	Tallies(ctx context.Context, since time.Time, yield func(Tally)) error

	// TalliesOf returns one org's tallies, billed or not, whose latest event is
	// in the second of from or later. They are summed over segments and sorted
	// by meter, then by the order of their terms.
	TalliesOf(ctx context.Context, org string, from time.Time) ([]Tally, error)

	// Events returns a page of raw events, each once, sorted by [Place]. The
	// cursor next is empty on the last page. A bad query or cursor is a
	// [*QueryError].
	Events(ctx context.Context, q EventQuery) (rows []EventRow, next string, err error)

	// Documents yields the latest version of each document of one kind.
	Documents(ctx context.Context, kind string, yield func(Document)) error

	Ping(ctx context.Context) error
}

// A Batch is one range of one journal segment.
type Batch struct {
	Segment   int64 // the segment's random id, part of every row's identity
	Written   time.Time
	Events    []EventRow
	Rollups   []Rollup
	Tallies   []Tally
	Documents []Document
}

// An EventRow is an event with its place in its segment.
type EventRow struct {
	Event
	Segment  int64
	Position uint32
	TermsID  int64
}

// A Grain is the length of a rollup's bucket in seconds. Buckets are aligned
// to UTC.
type Grain int64

// The grains that are kept. Raw stands for the events themselves.
const (
	Raw    Grain = 0
	Minute Grain = 60
	Hour   Grain = 3600
	Day    Grain = 86400
)

// A Series is what rollups keep apart.
type Series struct {
	Org    string
	Meter  string
	Route  string
	Key    string
	Status int
}

// A Rollup is a segment's running total for one series and bucket. Sending a
// total in place of an increment is what makes a replay harmless.
type Rollup struct {
	Series
	Grain    Grain
	Start    int64 // Unix seconds
	Events   int64
	Quantity int64
}

// A Tally is the usage of an org's meter under one set of terms. In a batch
// it is the segment's running total.
type Tally struct {
	Org      string
	Meter    string
	Terms    Terms
	TermsID  int64
	Events   int64
	Quantity int64
	Last     int64 // Unix seconds of the latest event
}

// A Dimension is something to group usage by.
type Dimension string

// The dimensions. ByNothing leaves usage in one group.
const (
	ByNothing Dimension = ""
	ByOrg     Dimension = "org"
	ByMeter   Dimension = "meter"
	ByRoute   Dimension = "route"
	ByKey     Dimension = "key"
	ByStatus  Dimension = "status"
)

// A Range holds the instants from From up to, but not including, To.
type Range struct {
	From, To time.Time
}

// A SumQuery reads one grain.
type SumQuery struct {
	Grain   Grain
	Ranges  []Range // aligned to the grain; at least one
	Org     string  // empty for all
	Meter   string  // empty for all
	GroupBy Dimension
	ByStart bool // keep the grain's buckets apart; for Raw, its seconds
	MaxRows int
}

// A Sum is one row of the answer to a SumQuery.
type Sum struct {
	Start    int64 // Unix seconds; 0 unless ByStart
	Group    string
	Quantity int64
}
