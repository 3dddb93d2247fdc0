// Package counter is the arithmetic of counting: what a counter is, the rule by
// which a store answers a claim on one, and the rule that places a quantity in
// an allowance, credits, overage or past a cap. All of it is pure.
package counter

import (
	"cmp"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// Grace keeps a counter past its window, for slow clocks and for requests that settle late.
const Grace = 10 * time.Minute

// A Counter is named by org, meter and window, and never by limit or plan, so
// a change of plan keeps the count.
type Counter struct {
	Org, Meter, Window string
}

// A Lifetime says when a counter's units stop counting. The zero one is for never.
type Lifetime struct {
	Ends time.Time     // of a fixed window
	Span time.Duration // of a rolling one
}

// Stamp tells the store how long to keep a claim's counter, and what time it is on a rolling one.
func (l Lifetime) Stamp(c *Claim, now time.Time) {
	if l.Span > 0 {
		c.NowMilli, c.TTL = now.UnixMilli(), l.Span+l.Span/RollingSlots+Grace
	} else if !l.Ends.IsZero() {
		c.TTL = max(0, l.Ends.Sub(now)) + Grace
	}
}

// Over reports whether the store has forgotten the counter by a time.
func (l Lifetime) Over(now time.Time) bool { return !l.Ends.IsZero() && !now.Before(l.Ends.Add(Grace)) }

// A Count is a counter's value.
type Count struct {
	Used int64
	// Overage is the part of Used that came past a billed allowance, whether or
	// not a cap keeps it from being billed.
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
	Units                int64  // catalog.Unlimited where nothing is billed
	Cap                  string // the terms' cap and price, which a store keeps and does not read
}

// Unordered is what units are counted under where their order has no bearing, as in a lot.
var Unordered = Allowance{Units: catalog.Unlimited}

// Compare orders allowances as their terms are.
func Compare(a, b Allowance) int {
	return cmp.Or(cmp.Compare(a.Revision, b.Revision), cmp.Compare(a.SinceMilli, b.SinceMilli), cmp.Compare(a.Units, b.Units))
}

// A Spending is a running total under one allowance.
type Spending struct {
	Allowance Allowance
	Total     int64
}

// CountOf folds a counter's usage, which is in order.
func CountOf(runs []Spending) (count Count) {
	for _, run := range runs {
		count.Add(max(0, run.Total), run.Allowance.Units)
	}
	return count
}

// A Reading is a counter as it was last settled.
type Reading struct {
	Count   Count
	Runs    []Spending // its usage by allowance, in order
	Holders []Holder   // in no order
}

// A Holder is what a counter knows of one of those that claim on it.
type Holder struct {
	Name       string
	Lease, Seq int64 // of its last claim
	Held       int64
	Spent      []Spending
}
