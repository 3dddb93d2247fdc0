package reconcile

import (
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
)

type price = stripeapi.Price

// allows reports whether an amount is the cost of some units, whichever way
// Stripe rounds.
func allows(p *price, units, amount int64) bool {
	var least, most int64
	for _, part := range p.Parts(units) {
		least, most = least+part.Floor().IntPart(), most+part.Ceil().IntPart()
	}
	return least <= amount && amount <= most
}

func money(minor int64, currency string) *billing.Money {
	return new(billing.MoneyFromMinor(minor, currency))
}
