package billing

import (
	"fmt"
	"slices"

	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/meter"
)

// An overage is an org's billable units on one meter that belong on one
// invoice: they lie in a single quota window and a single billing month.
type overage struct {
	overageKey
	billable int64
	last     int64           // Unix seconds of the latest use
	price    decimal.Decimal // of a unit, where a spending cap was in force
	// sameCap is all the overages of its window, oldest first, if that has reached a cap.
	sameCap []overage
}

type overageKey struct {
	windowKey
	stripeMeter              string
	windowStart, periodStart int64
}

type windowKey struct {
	org, meter, window string
}

// id is stored, and is part of each report's identifier. Were it to change, units would be billed again.
func (k overageKey) id() string {
	return fmt.Sprintf("%s/%s/%d/%s", k.meter, k.window, k.periodStart, k.stripeMeter)
}

func (k overageKey) ref() meter.Ref { return meter.Ref{Scope: k.org, Kind: ProgressKind, ID: k.id()} }

func windowOf(p *meter.Placed) windowKey {
	if p.Terms.Late {
		return windowKey{p.Org, p.Meter, "late:" + p.Terms.Window}
	}
	return windowKey{p.Org, p.Meter, p.Terms.Window}
}

// overagesOf includes those that are wholly over a cap, which may have been reported before they were.
func overagesOf(placed []meter.Placed) (overages []overage) {
	places, capped := map[overageKey]int{}, map[windowKey][]overage{}
	for i := range placed {
		p := &placed[i]
		if p.Billable == 0 && p.OverCap == 0 {
			continue
		}
		key := overageKey{windowOf(p), p.Terms.BillAs, p.Terms.WindowStart, p.Terms.PeriodStart}
		at, known := places[key]
		if !known {
			at, overages = len(overages), append(overages, overage{overageKey: key})
			places[key] = at
		}
		overages[at].add(p)
		if p.OverCap > 0 {
			capped[key.windowKey] = nil
		}
	}
	for _, o := range overages {
		if others, is := capped[o.windowKey]; is {
			capped[o.windowKey] = append(others, o)
		}
	}
	for i := range overages {
		overages[i].sameCap = capped[overages[i].windowKey]
	}
	return overages
}

func (o *overage) add(p *meter.Placed) {
	switch {
	case o.billable == 0: // units over the cap date it only while it has no others
		o.last = p.Last
	case p.Billable > 0:
		o.last = max(o.last, p.Last)
	}
	o.billable += p.Billable
	if price, err := decimal.NewFromString(p.Terms.Cap.UnitPrice); err == nil && p.Terms.Cap.Amount != "" {
		o.price = decimal.Max(o.price, price)
	}
}

// unreported is how many units are still to be reported, given the sum of each
// overage's reports. It is negative where too many were.
//
// A late event can take a cap from later units that were already reported. Those
// cannot be called back, so they stand in for the units that took their place.
func (o *overage) unreported(reported map[overageKey]int64) int64 {
	if len(o.sameCap) < 2 {
		return o.billable - reported[o.overageKey]
	}
	var (
		excess, standIns int64
		excessMoney      decimal.Decimal
	)
	left := make([]int64, len(o.sameCap))
	for i, other := range o.sameCap {
		if left[i] = other.billable - reported[other.overageKey]; left[i] < 0 {
			excess, excessMoney = excess-left[i], excessMoney.Add(other.worth(-left[i]))
		}
	}
	for i, other := range o.sameCap {
		if left[i] > 0 {
			units := min(left[i], max(excess, other.unitsFor(excessMoney)))
			left[i], standIns = left[i]-units, standIns+units
			excess, excessMoney = excess-units, excessMoney.Sub(other.worth(units))
		}
	}
	for i := range left {
		units := max(0, min(standIns, -left[i]))
		left[i], standIns = left[i]+units, standIns-units
	}
	return left[slices.IndexFunc(o.sameCap, func(other overage) bool { return other.overageKey == o.overageKey })]
}

func (o *overage) worth(units int64) decimal.Decimal { return o.price.Mul(decimal.NewFromInt(units)) }

// unitsFor is how many of its billable units it takes to be worth some money.
func (o *overage) unitsFor(money decimal.Decimal) int64 {
	if !o.price.IsPositive() || !money.IsPositive() {
		return 0
	}
	return decimal.Min(money.Div(o.price).Ceil(), decimal.NewFromInt(o.billable)).IntPart()
}
