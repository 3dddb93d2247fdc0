package stripetest

import (
	"slices"
	"strings"

	"github.com/shopspring/decimal"
)

// cost is what a quantity comes to, in minor units, before rounding.
func (p *price) cost(quantity int64) decimal.Decimal {
	if t := p.Transform; t != nil {
		if t.Round == "up" {
			quantity += t.DivideBy - 1
		}
		quantity /= t.DivideBy
	}
	if p.tiers == nil {
		return p.times(quantity)
	}
	var total decimal.Decimal
	var below int64
	for _, t := range p.tiers {
		if t.UpTo != nil && quantity > *t.UpTo {
			total, below = total.Add(t.cost(*t.UpTo-below)), *t.UpTo
			continue
		}
		if p.TiersMode == "volume" {
			return t.cost(quantity)
		}
		return total.Add(t.cost(quantity - below))
	}
	return total
}

func (u unitAmount) times(quantity int64) decimal.Decimal {
	if u.Unit == nil {
		return decimal.Zero
	}
	return u.Unit.Mul(decimal.NewFromInt(quantity))
}

func (t tier) cost(quantity int64) decimal.Decimal {
	if t.Flat == nil {
		return t.times(quantity)
	}
	return t.Flat.Add(t.times(quantity))
}

// rounded takes halves away from zero.
func rounded(amount decimal.Decimal) int64 { return amount.Round(0).IntPart() }

// share is part/whole of an amount, rounded once.
func share(amount decimal.Decimal, part, whole int64) int64 {
	return amount.Mul(decimal.NewFromInt(part)).DivRound(decimal.NewFromInt(whole), 0).IntPart()
}

var zeroDecimal = strings.Fields("bif clp djf gnf jpy kmf krw mga pyg rwf vnd vuv xaf xof xpf")

func formatMoney(amount int64, currency string) string {
	places := int32(2)
	if slices.Contains(zeroDecimal, currency) {
		places = 0
	}
	return decimal.New(amount, -places).StringFixed(places) + " " + strings.ToUpper(currency)
}
