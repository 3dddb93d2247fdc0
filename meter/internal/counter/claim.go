package counter

import "time"

// The constants of the claim rule.
const (
	// SpareShare divides what is left of a pool to give the most that one claim
	// gets beyond its need. Leases therefore shrink as the limit nears.
	SpareShare = 8
	// RecallQuiet is how long after a recall nobody gets more than they need.
	RecallQuiet = time.Second
	// HolderMemory is how long a counter remembers a holder that holds nothing,
	// and so how long a dead node's journal can wait to be replayed.
	HolderMemory = 35 * 24 * time.Hour
	// MostRuns bounds a counter's size. Past it, the oldest neighbours that differ
	// only in their place among the terms become one.
	MostRuns = 32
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

	// Amends makes the claim count at the holder's last Seq too. It is made on
	// behalf of a holder, and does not outrank what that one says next.
	Amends bool `json:",omitzero"`
	// Replaces puts Spent in place of all that the holder has stated, so totals
	// can fall and be negative. Such a holder is never forgotten.
	Replaces bool `json:",omitzero"`
	// WantsRuns asks for Award.Runs on a counter that is not rolling.
	WantsRuns bool `json:",omitzero"`
	// Rebound says that the last claim went by a wrong Bound. If others hold more than this one leaves, they are recalled.
	Rebound bool `json:",omitzero"`
	// LastUsed is what the lease was last told is used. Less may mean lost data.
	LastUsed int64 `json:"-"`

	Award Award `json:"-"`
	Err   error `json:"-"`
}

// An Award is the store's answer to a claim.
type Award struct {
	Count Count
	Runs  []Spending // of a rolling counter, or if they were asked for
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
