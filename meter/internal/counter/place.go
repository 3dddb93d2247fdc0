package counter

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Placement says what paid for a quantity. Its parts add up to it.
type Placement struct {
	// Included is within the allowance, or anywhere that nothing is billed.
	Included int64
	Credited int64
	Billable int64
	// OverCap would have been billable but for a cap. Nobody pays for it.
	OverCap int64
}

// A Rule is the part of an event's terms that places it.
type Rule struct {
	Allowance int64 // or catalog.Unlimited
	Credits   int64 // what the lots have left
	Bills     bool
	Cap       rollup.Cap
}

// A Balance is all that has been placed in one window.
type Balance struct {
	Placement
	money    decimal.Decimal // of the billable units that had a price
	unpriced int64
}

// Place is the one rule that says who pays: the allowance, then credits, then
// overage up to the cap. Only included units use up an allowance, and only
// billable ones a cap, so a change of terms alters nothing in hindsight.
func (b *Balance) Place(quantity int64, r Rule) (p Placement) {
	take := func(room int64) int64 {
		units := max(0, min(quantity, room))
		quantity -= units
		return units
	}
	if r.Allowance != catalog.Unlimited {
		p.Included = take(r.Allowance - b.Included)
		p.Credited = take(r.Credits)
	}
	if !r.Bills || r.Allowance == catalog.Unlimited {
		p.Included += quantity
	} else if quantity > 0 {
		p.Billable = take(b.capLeft(r.Cap, quantity))
		p.OverCap = quantity
		b.charge(p.Billable, r.Cap.UnitPrice)
	}
	b.Included, b.Credited, b.Billable, b.OverCap = b.Included+p.Included, b.Credited+p.Credited, b.Billable+p.Billable, b.OverCap+p.OverCap
	return p
}

func (b *Balance) charge(units int64, unitPrice string) {
	if price, err := decimal.NewFromString(unitPrice); err == nil {
		b.money = b.money.Add(price.Mul(decimal.NewFromInt(units)))
	} else {
		b.unpriced += units
	}
}

// capLeft is how many more units a cap lets be billed, up to most. Units whose
// own terms had no price are taken to have cost today's.
func (b *Balance) capLeft(c rollup.Cap, most int64) int64 {
	if c.HasUnits {
		most = min(most, c.Units-b.Billable)
	}
	if c.Amount != "" {
		amount, _ := decimal.NewFromString(c.Amount) // one that is unreadable lets nothing be billed
		if price, _ := decimal.NewFromString(c.UnitPrice); price.IsPositive() {
			whole, _ := amount.Sub(b.money).QuoRem(price, 0)
			most = min(most, decimal.Min(decimal.Max(whole, decimal.Zero), decimal.NewFromInt(2*catalog.MaxLimit)).IntPart()-b.unpriced)
		}
	}
	return max(0, most)
}

// BalanceOf places a counter's runs, as a replay of the ledger places the same usage.
func BalanceOf(runs []Spending) (b Balance) {
	byTerms := func(x, y Spending) int {
		return cmp.Or(Compare(x.Allowance, y.Allowance), cmp.Compare(x.Allowance.Cap, y.Allowance.Cap))
	}
	if !slices.IsSortedFunc(runs, byTerms) {
		runs = slices.SortedFunc(slices.Values(runs), byTerms)
	}
	for _, run := range runs {
		b.Place(max(0, run.Total), Rule{Allowance: run.Allowance.Units, Bills: true, Cap: readCap(run.Allowance.Cap)})
	}
	return b
}

// Bound is the hard limit that leaves a counter with this balance just the room
// that a capped allowance has.
func (b *Balance) Bound(a Allowance) Bound {
	return Bound{Limit: a.Units, Cap: b.Billable + b.OverCap + b.capLeft(readCap(a.Cap), catalog.MaxLimit)}
}

// AllowanceOf is what a window's counter keeps usage on some terms under.
func AllowanceOf(t *rollup.Terms, window string) Allowance {
	if t.BillAs == "" || t.Window != window {
		return Allowance{Revision: t.Revision, SinceMilli: t.SinceMilli, Units: catalog.Unlimited}
	}
	return Allowance{Revision: t.Revision, SinceMilli: t.SinceMilli, Units: t.Allowance, Cap: writeCap(t.Cap)}
}

// writeCap gives "PRICE UNITS AMOUNT", with nothing for a part that is not set.
func writeCap(c rollup.Cap) string {
	var units string
	if c.HasUnits {
		units = strconv.FormatInt(c.Units, 10)
	}
	return strings.TrimRight(c.UnitPrice+" "+units+" "+c.Amount, " ")
}

func readCap(text string) (c rollup.Cap) {
	var units string
	c.UnitPrice, text, _ = strings.Cut(text, " ")
	if units, c.Amount, _ = strings.Cut(text, " "); units != "" {
		c.HasUnits = true
		c.Units, _ = strconv.ParseInt(units, 10, 64) // writeCap wrote it
	}
	return c
}
