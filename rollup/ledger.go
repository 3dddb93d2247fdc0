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

	// TalliesOfAll yields all that TalliesOf would for each of at least one org, in that order.
	TalliesOfAll(ctx context.Context, orgs []string, yield func(Tally)) error

	// Events returns a page of raw events, each once, sorted by [Place]. The
	// cursor next is empty on the last page. A bad query or cursor is a
	// [*QueryError].
	Events(ctx context.Context, q EventQuery) (rows []EventRow, next string, err error)

	// EventsOfSegment returns the events that came from one journal segment, each
	// once and without its Terms. It is slow.
	EventsOfSegment(ctx context.Context, segment int64) ([]EventRow, error)

	// Documents yields the latest version of each document of one kind.
	Documents(ctx context.Context, kind string, yield func(Document)) error

	// Kinds lists the kinds of document, in no order.
	Kinds(ctx context.Context) ([]string, error)

	// Export yields every row, some perhaps twice, in batches that Write takes.
	// Events come without their Terms, which are in the tallies.
	Export(ctx context.Context, yield func(*Batch) error) error

	// Drop removes a grain's rows, or for Raw the events, from before the start
	// of a UTC month.
	Drop(ctx context.Context, grain Grain, before time.Time) error

	Ping(ctx context.Context) error
}

// The kinds of document that only a ledger has.
const (
	// HorizonKind has a grain as its id, and as its version the Unix second
	// before which that grain may be gone, so it only ever moves on.
	HorizonKind = "horizon"
	// RestoreKind has a backup's id, with version 1 while it is restored and 2 after.
	RestoreKind = "restore"
	// InstallationKind ties a ledger to the store that it belongs with.
	InstallationKind = "installation"
)

// The scopes of the InstallationKind documents whose ids are those of ledgers.
const (
	LedgerScope       = "ledger" // this one
	FormerLedgerScope = "former" // one that it was restored from
)

// A Batch is one range of one journal segment.
type Batch struct {
	Segment   int64 // the segment's random id, part of the identity of events and tallies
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

	// An exported tally has its own, in place of its batch's. Written is in Unix seconds.
	Segment, Written int64
}

// A Dimension is something to group or filter by: one of the constants, or
// what [ByMetadata] gives.
type Dimension string

// The dimensions. ByNothing leaves everything in one group.
const (
	ByNothing     Dimension = ""
	ByOrg         Dimension = "org"
	ByMeter       Dimension = "meter"
	ByRoute       Dimension = "route"
	ByKey         Dimension = "key"
	ByStatus      Dimension = "status"
	ByStatusClass Dimension = "status_class" // "2xx"
	ByCause       Dimension = "cause"        // a series' label
)

// A Filter keeps what has one of the values, of which there is at least one.
type Filter struct {
	Dimension Dimension
	Values    []string
}

// A Range holds the instants from From up to, but not including, To.
type Range struct {
	From, To time.Time
}

// A SumQuery reads one grain. Only Raw has metadata, and it has only Used.
type SumQuery struct {
	Measure Measure
	Grain   Grain
	Ranges  []Range // at least one; sorted, and aligned to the grain, or for Raw to seconds but at the two ends
	Filters []Filter
	// Rows are kept apart by both dimensions, and by steps of Step seconds from
	// Origin, which is not after the first range starts.
	GroupBy, SplitBy Dimension
	Origin, Step     int64
	Latest           bool // fill in Stats.Latest and Stats.Sequence, which costs more
	MaxRows          int
}

// A Sum is one row of the answer to a SumQuery.
type Sum struct {
	Start        int64 // of the step, in Unix seconds
	Group, Split string
	Stats
}
