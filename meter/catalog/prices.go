package catalog

import (
	"slices"
	"strings"

	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

// A Price is a price in Stripe that buys a plan, an add-on or a grant.
type Price struct {
	// Key is its id or its lookup key. A lookup key is the same in a sandbox
	// and in a live account.
	Key string
	// With an Amount the price can be created. Months is then 1 or 12, or 0 for
	// a grant, which is paid once.
	Amount decimal.NullDecimal
	Months int
	// Plans are those on which an add-on is sold at this price; nil for all.
	Plans []*Plan
}

// A Purchase is what a price buys: one of a plan, an add-on and a grant.
type Purchase struct {
	Price
	Plan  *Plan
	AddOn *AddOn
	Grant *Grant
}

// Purchases lists every price that the catalog names.
func (c *Catalog) Purchases() (all []Purchase) {
	add := func(prices []Price, p Purchase) {
		for _, p.Price = range prices {
			all = append(all, p)
		}
	}
	for _, plan := range c.Plans {
		add(plan.StripePrices, Purchase{Plan: plan})
	}
	for _, addOn := range c.AddOns {
		add(addOn.StripePrices, Purchase{AddOn: addOn})
	}
	for _, grant := range c.Grants {
		add(grant.StripePrices, Purchase{Grant: grant})
	}
	return all
}

// Bought finds what a Stripe price buys, by its id or else its lookup key.
func (c *Catalog) Bought(id, lookupKey string) (Purchase, bool) {
	all := c.Purchases()
	for _, key := range []string{id, lookupKey} {
		for _, p := range all {
			if p.Key == key {
				return p, true
			}
		}
	}
	return Purchase{}, false
}

var priceCycles = []Per{Month, Year}

func (r *reader) readPrices(v value, keys keySet) (prices []Price) {
	for _, item := range v.items() {
		var price Price
		if item.is(yamltree.Mapping) {
			price, item = r.readFullPrice(item.fields(keys), slices.Contains(keys.names, "per"))
		}
		key, ok := item.text()
		switch first, taken := r.priceOwner[key]; {
		case !ok:
			continue
		case taken:
			item.fail("list each price once, since the price decides what an org has",
				"%s lists Stripe price %.80q, which belongs to %s on line %d", v.owner, key, first.owner, first.line)
			continue
		case strings.ContainsAny(key, ", "):
			item.fail("write a list, such as [price_a, price_b]", "Stripe price %.80q holds a comma or a space", key)
		}
		item.owner = v.owner
		r.priceOwner[key], price.Key = item, key
		prices = append(prices, price)
	}
	return prices
}

func (r *reader) readFullPrice(f fields, recurring bool) (price Price, key value) {
	price.Amount = f.get("amount").amount()
	per := f.get("per")
	if recurring && f.get("amount").given() {
		per = f.need("per", "add per: month or per: year")
	}
	price.Months = map[Per]int{Month: 1, Year: 12}[keyword(per, "", priceCycles)]
	if plans := f.get("plans"); plans.given() {
		price.Plans = r.readEligiblePlans(plans, nil)
	}
	return price, f.need("key", "give it a lookup key, such as key: growth_monthly")
}
