package stripeapi

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/shopspring/decimal"
	"github.com/stripe/stripe-go/v76"
)

// A Price is Stripe's, decoded here because the library reads its decimals as
// floats. Amounts are in minor units.
type Price struct {
	Currency  string          `json:"currency"`
	Unit      decimal.Decimal `json:"unit_amount_decimal"`
	TiersMode string          `json:"tiers_mode"`
	Tiers     []tier          `json:"tiers"`
	Transform *struct {
		DivideBy int64  `json:"divide_by"`
		Round    string `json:"round"`
	} `json:"transform_quantity"`
	Options map[string]Price `json:"currency_options"`
}

type tier struct {
	UpTo *int64          `json:"up_to"` // inclusive; nil on the last
	Unit decimal.Decimal `json:"unit_amount_decimal"`
	Flat decimal.Decimal `json:"flat_amount_decimal"`
}

// ExactPrice reads a price as it stands in a currency. Its amounts never change,
// so they are remembered.
func (c *Client) ExactPrice(ctx context.Context, p *stripe.Price, currency stripe.Currency) (*Price, error) {
	key, fields := p.ID+" "+string(currency), []string{"tiers"}
	if price, cached := c.prices.Get(key); cached {
		return price, nil
	}
	if currency != p.Currency {
		fields = []string{"currency_options", "currency_options." + string(currency) + ".tiers"}
	}
	answer, err := c.Prices.Get(p.ID, &stripe.PriceParams{Params: Params(ctx, fields...)})
	if err != nil {
		return nil, err
	}
	price := new(Price)
	if err := json.Unmarshal(answer.LastResponse.RawJSON, price); err != nil {
		return nil, fmt.Errorf("read the price %s: %w", p.ID, err)
	}
	price = price.in(string(currency))
	c.prices.Add(key, price)
	return price, nil
}

// in is the price as it stands in another currency, if it has that option.
func (p *Price) in(currency string) *Price {
	option, has := p.Options[currency]
	if !has || currency == p.Currency {
		return p
	}
	return &Price{Currency: currency, Unit: option.Unit, Tiers: option.Tiers, TiersMode: p.TiersMode, Transform: p.Transform}
}

// Packages is what the price charges for, of a number of units.
func (p *Price) Packages(units int64) int64 {
	t := p.Transform
	if t == nil || t.DivideBy < 1 {
		return units
	}
	if t.Round == "up" && units%t.DivideBy > 0 {
		return units/t.DivideBy + 1
	}
	return units / t.DivideBy
}

// Parts are the exact amounts that Stripe may round one by one, since it gives
// each tier a line.
func (p *Price) Parts(units int64) (parts []decimal.Decimal) {
	times := func(unit decimal.Decimal, n int64) decimal.Decimal { return unit.Mul(decimal.NewFromInt(n)) }
	quantity, below := p.Packages(units), int64(0)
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

// Cost is rounded to the nearest minor unit.
func (p *Price) Cost(units int64) int64 {
	return decimal.Sum(decimal.Zero, p.Parts(units)...).Round(0).IntPart()
}
