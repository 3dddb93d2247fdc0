package meter

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Store holds what the nodes share: counters, rate limits and documents.
type Store interface {
	// Sync applies each claim and draw atomically, in one round trip where it
	// can, and fills in its Award or its Err.
	Sync(ctx context.Context, claims []Claim, draws []Draw)

	// Counts reads counters without changing them.
	Counts(ctx context.Context, counters []Counter) ([]Reading, error)

	// Mark notes each event as this attempt's unless another attempt has marked
	// it, and fills in First. Repeating the call gives the same answers.
	Mark(ctx context.Context, attempt string, marks []Mark) error

	// Get returns a document for each ref, with Version 0 where there is none.
	Get(ctx context.Context, refs ...Ref) ([]rollup.Document, error)

	// Put writes documents of one scope, all or none. Each must have the
	// version after the stored one, or the result is ErrConflict. Repeating a
	// Put that succeeded succeeds, as long as nothing was written in between.
	// A document without a body deletes the stored one.
	Put(ctx context.Context, docs ...rollup.Document) error

	// List returns one page of documents in the order of their ids.
	List(ctx context.Context, q ListQuery) ([]rollup.Document, error)

	// Overwrite is for a [Rebuild]. It writes or deletes each document, of any
	// scope, unless a later version is stored. It takes no receipts.
	Overwrite(ctx context.Context, docs []rollup.Document) error

	// Forget deletes counters, and all that is held of them.
	Forget(ctx context.Context, counters []Counter) error

	// Watch passes on signals until ctx ends. It sends one with Missed set
	// each time it starts to listen.
	Watch(ctx context.Context, hear func(Signal))

	Ping(ctx context.Context) error
}

// A Signal tells nodes of a change in the store. Signals can be lost, so each
// has a slower path that does without it.
type Signal struct {
	Missed  bool    // any number of signals may have been lost
	Changed Ref     // the first document of a Put
	Counter Counter // its holders should give back what they can spare
	Recall  int64   // the number of that recall
}

// A Counter is named by org, meter and window, and never by limit or plan, so
// a change of plan keeps the count.
type Counter struct {
	Org, Meter, Window string
}

// A Count is a counter's value.
type Count struct {
	Used int64
	// Overage is the part of Used that came past a billed allowance. It is for
	// limits and display; bills come from the ledger.
	Overage int64
}

// Add counts units that were used under an allowance, which is
// catalog.Unlimited where nothing is billed.
func (c *Count) Add(units, allowance int64) {
	if allowance != catalog.Unlimited {
		c.Overage += max(0, units-c.Room(Bound{Limit: allowance}))
	}
	c.Used += units
}

// Room is how many more units a bound admits. Units that were billed do not
// use up the limit, so an upgrade includes all that it adds.
func (c Count) Room(b Bound) int64 {
	return max(0, b.Limit-(c.Used-c.Overage)) + max(0, b.Cap-c.Overage)
}

// A Reading is a counter as it was last settled.
type Reading struct {
	Count Count
	Runs  []Spending // its usage by allowance, in order
}

// A Bound is a hard limit: Limit included units and Cap units of overage.
type Bound struct {
	Limit, Cap int64
}

// An Allowance is the units that came before billed ones, and its place among
// an org's terms. A counter folds usage in that order, whatever order it hears
// of it in, and so finds the overage that the ledger does. On a rolling
// counter SinceMilli is when the units leave the window.
type Allowance struct {
	Revision, SinceMilli int64
	Units                int64 // catalog.Unlimited where nothing is billed
}

// A Spending is a lease's running total under one allowance.
type Spending struct {
	Allowance Allowance
	Total     int64
}

// The rules of leasing that both stores apply.
const (
	// SpareShare divides what is left of a pool to give the most that one claim
	// gets beyond its need. Leases therefore shrink as the limit nears.
	SpareShare = 8
	// RecallQuiet is how long after a recall nobody gets more than they need.
	RecallQuiet = time.Second
	// HolderMemory is how long a counter remembers a holder that holds nothing,
	// and so how long a dead node's journal can wait to be replayed.
	HolderMemory = 35 * 24 * time.Hour
)

// A Claim settles a lease and says what it should hold next. It states totals
// and holdings, never changes, so applying it twice or late does no harm.
type Claim struct {
	Counter Counter
	TTL     time.Duration // 0 for a counter that never expires
	// NowMilli is the node's clock for a rolling counter, and otherwise 0. The
	// units that have left the window by then are dropped.
	NowMilli int64

	// A claim is ignored unless its Lease, or else its Seq, is higher than the
	// holder's last. What an earlier lease still held counts as used.
	Holder     string
	Lease, Seq int64
	Spent      []Spending

	Bound Bound
	Keep  int64 // stays held whatever the pool has: the node may be spending it
	Least int64 // the smallest holding that lets a waiting request go on
	Need  int64 // the holding that lets all of them go on
	Want  int64 // Need, and some for requests to come

	// Answers is the recall for which Keep has been cut to what is in flight.
	Answers int64
	// Awaits is the recall that this node started and is waiting on. When it
	// is 0, a claim that falls short of Least starts one.
	Awaits int64
	// GaveUpOn is an earlier recall that some holders never answered.
	GaveUpOn int64

	Award Award `json:"-"`
	Err   error `json:"-"`

	knownUsed int64 // the lease's
}

// An Award is the store's answer to a claim.
type Award struct {
	Count Count
	Runs  []Spending // of a rolling counter
	Held  int64
	// Recall is the counter's latest, and Answered the latest that this holder
	// has answered. Both start again at 0 on a counter that was lost.
	Recall, Answered int64
	// When Held is short of Least, Awaits is the recall under way and
	// Unanswered is what the holders that have not answered it hold. Silent is
	// the part held by those that have not answered GaveUpOn either.
	Awaits, Unanswered, Silent int64
	// Pool is the most that this holder could have been given.
	Pool int64
}

// bound is the quota's hard limit, if it has one.
func bound(q *catalog.Quota) (b Bound, hard bool) {
	b.Limit, b.Cap, hard = account.HardLimit(q)
	return b, hard
}
