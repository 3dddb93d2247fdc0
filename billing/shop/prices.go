package shop

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/shopspring/decimal"
	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const maxLookupKeys = 10 // in one call

// A Cycle is how often a plan is paid for.
type Cycle string

// The cycles that are sold.
const (
	Monthly Cycle = "month"
	Yearly  Cycle = "year"
)

// cycleOf is empty for a price that is paid once.
func cycleOf(p *stripe.Price) Cycle {
	switch r := p.Recurring; {
	case r == nil:
		return ""
	case r.IntervalCount > 1:
		return Cycle(fmt.Sprintf("%d %ss", r.IntervalCount, r.Interval))
	default:
		return Cycle(r.Interval)
	}
}

func flat(p *stripe.Price) bool {
	return p.BillingScheme != stripe.PriceBillingSchemeTiered && p.TransformQuantity == nil
}

// unitAmount is in the currency's main unit. The library's float prints as the
// decimal that it was read from, up to 15 digits.
func unitAmount(p *stripe.Price) decimal.Decimal {
	minor := decimal.NewFromInt(p.UnitAmount)
	if p.UnitAmount == 0 {
		minor = decimal.NewFromFloat(p.UnitAmountDecimal)
	}
	return minor.Shift(-billing.DecimalPlaces(string(p.Currency)))
}

func moneyOf(amount decimal.Decimal, currency string) billing.Money {
	if places := billing.DecimalPlaces(currency); amount.Equal(amount.Round(places)) {
		return billing.Money{Amount: amount.StringFixed(places), Currency: currency}
	}
	return billing.Money{Amount: amount.String(), Currency: currency}
}

// An overagePrice is the metered price that one billed quota of a plan needs.
type overagePrice struct {
	key, meter string
	catalog.Quota
}

func overagePrices(plan *catalog.Plan) (prices []overagePrice) {
	for _, name := range slices.Sorted(maps.Keys(plan.Quotas)) {
		for _, q := range plan.Quotas[name] {
			key := plan.Name + "_" + q.StripeMeter
			if q.Over == catalog.Bill && !slices.ContainsFunc(prices, func(p overagePrice) bool { return p.key == key }) {
				prices = append(prices, overagePrice{key, name, q})
			}
		}
	}
	return prices
}

// A priceList has, by the catalog's key, the prices that Stripe knows.
type priceList map[string]*stripe.Price

// priceKeys begins with those of the purchases, which may be ids.
func priceKeys(cat *catalog.Catalog) (keys []string) {
	for _, p := range cat.Purchases() {
		keys = append(keys, p.Key)
	}
	for _, plan := range cat.Plans {
		for _, p := range overagePrices(plan) {
			keys = append(keys, p.key)
		}
	}
	return keys
}

func readPrices(ctx context.Context, account *billing.Stripe, cat *catalog.Catalog) (priceList, error) {
	prices, keys := priceList{}, priceKeys(cat)
	for some := range slices.Chunk(keys, maxLookupKeys) {
		list := account.Prices.List(&stripe.PriceListParams{ListParams: stripeapi.Paged(ctx), LookupKeys: stripe.StringSlice(some)})
		for list.Next() {
			prices[list.Price().LookupKey] = list.Price()
		}
		if err := list.Err(); err != nil {
			return nil, err
		}
	}
	for _, key := range keys[:len(cat.Purchases())] {
		if prices[key] != nil {
			continue
		}
		if price, err := account.Prices.Get(key, &stripe.PriceParams{Params: stripeapi.Params(ctx)}); err == nil {
			prices[key] = price
		} else if !stripeapi.IsMissing(err) {
			return nil, err
		}
	}
	return prices, nil
}

// onSale is the first active price for a cycle that goes with a plan, or nil.
func (l priceList) onSale(among []catalog.Price, plan *catalog.Plan, cycle Cycle) *stripe.Price {
	for _, p := range among {
		if price := l[p.Key]; price != nil && price.Active && cycleOf(price) == cycle && soldOn(p, plan) {
			return price
		}
	}
	return nil
}

func soldOn(p catalog.Price, plan *catalog.Plan) bool {
	return p.Plans == nil || slices.Contains(p.Plans, plan)
}
