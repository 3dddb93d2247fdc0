package reconcile

import (
	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/billing"
)

// A price is Stripe's, decoded here because the library reads its decimals as
// floats. Amounts are in minor units.
type price struct {
	Currency  string          `json:"currency"`
	Unit      decimal.Decimal `json:"unit_amount_decimal"`
	TiersMode string          `json:"tiers_mode"`
	Tiers     []tier          `json:"tiers"`
	Transform *struct {
		DivideBy int64  `json:"divide_by"`
		Round    string `json:"round"`
	} `json:"transform_quantity"`
}

type tier struct {
	UpTo *int64          `json:"up_to"` // inclusive; nil on the last
	Unit decimal.Decimal `json:"unit_amount_decimal"`
	Flat decimal.Decimal `json:"flat_amount_decimal"`
}

// packages is what the price charges for, of a number of units.
func (p *price) packages(units int64) int64 {
	t := p.Transform
	if t == nil || t.DivideBy < 1 {
		return units
	}
	if t.Round == "up" && units%t.DivideBy > 0 {
		return units/t.DivideBy + 1
	}
	return units / t.DivideBy
}

// parts are the exact amounts that Stripe may round one by one, since it gives
// each tier a line.
func (p *price) parts(units int64) (parts []decimal.Decimal) {
	times := func(unit decimal.Decimal, n int64) decimal.Decimal { return unit.Mul(decimal.NewFromInt(n)) }
	quantity, below := p.packages(units), int64(0)
	for _, t := range p.Tiers {
		switch last := t.UpTo == nil || quantity <= *t.UpTo; {
		case last:
			return append(parts, times(t.Unit, quantity-below), t.Flat)
		case p.TiersMode != "volume":
			parts, below = append(parts, times(t.Unit, *t.UpTo-below), t.Flat), *t.UpTo
		}
	}
	return append(parts, times(p.Unit, quantity))
}

// cost is rounded to the nearest minor unit.
func (p *price) cost(units int64) int64 {
	return decimal.Sum(decimal.Zero, p.parts(units)...).Round(0).IntPart()
}

// allows reports whether an amount is the cost of some units, whichever way
// Stripe rounds.
func (p *price) allows(units, amount int64) bool {
	var least, most int64
	for _, part := range p.parts(units) {
		least, most = least+part.Floor().IntPart(), most+part.Ceil().IntPart()
	}
	return least <= amount && amount <= most
}

func money(minor int64, currency string) *billing.Money {
	return new(billing.FromMinor(minor, currency))
}
