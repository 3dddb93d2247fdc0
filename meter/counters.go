package meter

import (
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/rate"
	"github.com/tollgate-gw/tollgate/rollup"
)

// What a [Store] keeps of counters and rate limits, and is asked about them.
type (
	// A Counter is named by org, meter and window, and never by limit or plan.
	Counter = counter.Counter
	// A Count is a counter's value.
	Count = counter.Count
	// A Reading is a counter as it was last settled.
	Reading = counter.Reading
	// A Holder is what a counter knows of one of those that claim on it.
	Holder = counter.Holder
	// A Bound is a hard limit: Limit included units and Cap units of overage.
	Bound = counter.Bound
	// An Allowance is the units that came before billed ones, and its place among an org's terms.
	Allowance = counter.Allowance
	// A Spending is a running total under one allowance.
	Spending = counter.Spending
	// A Claim settles a lease and says what it should hold next.
	Claim = counter.Claim
	// An Award is the store's answer to a claim.
	Award = counter.Award
	// A Draw takes tokens from an org's rate limit.
	Draw = rate.Draw
	// A Bucket is the state of one rate limit.
	Bucket = rate.Bucket
)

// The rules of leasing and lending that every store applies.
const (
	// SpareShare divides what is left of a pool to give the most that one claim gets beyond its need.
	SpareShare = counter.SpareShare
	// RecallQuiet is how long after a recall nobody gets more than they need.
	RecallQuiet = counter.RecallQuiet
	// HolderMemory is how long a counter remembers a holder that holds nothing.
	HolderMemory = counter.HolderMemory
	// LoanShare is how much of an org's rate all loans together may hold.
	LoanShare = rate.LoanShare
	// LoanMemory is how long a store counts a loan, which outlasts its use.
	LoanMemory = rate.LoanMemory
)

// What [Place] answers with.
type (
	// A Placement says how much of a quantity was included, credited, billable and over a cap.
	Placement = counter.Placement
	// A Placed is a tally, and what paid for it.
	Placed = counter.Placed
	// A Credit is units that one lot paid for.
	Credit = counter.Credit
)

// Place says what paid for each of some orgs' tallies, and sorts them by org,
// meter and the order of their terms. Its answer is final. It needs every tally
// of a window, and where terms have lots, every tally since those were granted.
func Place(tallies []rollup.Tally) []Placed { return counter.Replay(tallies) }

// PlaceEvent says what paid for one event of a tally, whose earlier events add up to before.
func PlaceEvent(tally *Placed, before, quantity int64) (Placement, []Credit) {
	return counter.Part(tally, before, quantity)
}
