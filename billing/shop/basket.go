package shop

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/shopspring/decimal"
	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A basket is what a subscription holds, or is to hold, apart from overage.
type basket struct {
	plan  *catalog.Plan
	cycle Cycle
	lines []line
}

// A line keeps its item's id when it gets another price. A new one has none.
type line struct {
	id       string
	price    *stripe.Price
	quantity int64
	buys     catalog.Purchase
}

func basketOf(plan *catalog.Plan, items []follow.Item) basket {
	b := basket{plan: plan}
	for _, item := range items {
		if item.StripeMeter == "" {
			b.cycle, b.lines = cycleOf(item.Price), append(b.lines, line{item.ID, item.Price, item.Quantity, item.Buys})
		}
	}
	return b
}

// revised moves a basket to a plan and a cycle, and sets the add-ons named. A
// price that still fits is kept, even if it is no longer on sale.
func (b basket) revised(cat *catalog.Catalog, prices priceList, plan *catalog.Plan, cycle Cycle, addOns map[string]int64) (basket, error) {
	next := basket{cmp.Or(plan, b.plan), cmp.Or(cycle, b.cycle, Monthly), slices.Clone(b.lines)}
	if b.plan == nil {
		next.lines = append(next.lines, line{quantity: 1, buys: catalog.Purchase{Plan: plan}})
	}
	for _, name := range slices.Sorted(maps.Keys(addOns)) {
		if err := next.setAddOn(cat, name, addOns[name]); err != nil {
			return next, err
		}
	}
	moved := next.plan != b.plan || next.cycle != b.cycle
	next.lines = slices.DeleteFunc(next.lines, func(l line) bool {
		return moved && l.buys.AddOn != nil && !slices.Contains(l.buys.AddOn.Plans, next.plan)
	})
	for i := range next.lines {
		l := &next.lines[i]
		switch addOn := l.buys.AddOn; {
		case l.price != nil && !moved:
		case l.buys.Plan != nil && (l.buys.Plan == b.plan || l.price == nil):
			if l.price = prices.onSale(next.plan.StripePrices, next.plan, next.cycle); l.price == nil {
				return next, notOnSale("The "+next.plan.Name+" plan", next.cycle)
			}
			l.buys, _ = cat.Bought(l.price.ID, l.price.LookupKey)
		case addOn != nil && (l.price == nil || next.cycle != b.cycle || !soldOn(l.buys.Price, next.plan)):
			if l.price = prices.onSale(addOn.StripePrices, next.plan, next.cycle); l.price == nil {
				return next, notOnSale("On the "+next.plan.Name+" plan, the "+addOn.Name+" add-on", next.cycle)
			}
			l.buys, _ = cat.Bought(l.price.ID, l.price.LookupKey)
		}
	}
	return next, nil
}

func (b *basket) setAddOn(cat *catalog.Catalog, name string, quantity int64) error {
	addOn := cat.AddOn(name)
	switch {
	case addOn == nil:
		return meter.NotInCatalog("add_ons", name, cat.AddOns, func(a *catalog.AddOn) string { return a.Name })
	case quantity < 0 || quantity > addOn.Max:
		return badField("add_ons."+name, fmt.Sprintf("use 0 to %d", addOn.Max))
	case quantity > 0 && !slices.Contains(addOn.Plans, b.plan):
		return notSoldWith(name+" add-on", b.plan.Name)
	}
	kept := line{buys: catalog.Purchase{AddOn: addOn}}
	isIt := func(l line) bool { return l.buys.AddOn == addOn }
	if i := slices.IndexFunc(b.lines, isIt); i >= 0 {
		kept = b.lines[i]
	}
	b.lines = slices.DeleteFunc(b.lines, isIt)
	if kept.quantity = quantity; quantity > 0 {
		b.lines = append(b.lines, kept)
	}
	return nil
}

func (b basket) addOns() map[string]int64 {
	quantities := map[string]int64{}
	for _, l := range b.lines {
		if l.buys.AddOn != nil {
			quantities[l.buys.AddOn.Name] += l.quantity
		}
	}
	return quantities
}

func (b basket) equal(other basket) bool {
	return len(b.lines) == len(other.lines) && !slices.ContainsFunc(b.lines, func(l line) bool {
		return !slices.ContainsFunc(other.lines, func(o line) bool { return o.price.ID == l.price.ID && o.quantity == l.quantity })
	})
}

// editsTo is what an update must send to make a subscription hold next.
func (b basket) editsTo(next basket) (edits []*stripe.SubscriptionItemsParams) {
	for _, l := range b.lines {
		switch i := slices.IndexFunc(next.lines, func(n line) bool { return n.id == l.id }); {
		case i < 0:
			edits = append(edits, &stripe.SubscriptionItemsParams{ID: &l.id, Deleted: new(true)})
		case next.lines[i].price.ID != l.price.ID:
			edits = append(edits, &stripe.SubscriptionItemsParams{ID: &l.id, Price: &next.lines[i].price.ID, Quantity: next.lines[i].count()})
		case next.lines[i].quantity != l.quantity:
			edits = append(edits, &stripe.SubscriptionItemsParams{ID: &l.id, Quantity: next.lines[i].count()})
		}
	}
	for _, l := range next.lines {
		if l.id == "" {
			edits = append(edits, &stripe.SubscriptionItemsParams{Price: &l.price.ID, Quantity: l.count()})
		}
	}
	return edits
}

// count is nil for a metered price, which takes no quantity.
func (l line) count() *int64 {
	if stripeapi.Metered(l.price) {
		return nil
	}
	return &l.quantity
}

// Terms are what an org pays for in each cycle.
type Terms struct {
	Plan   string           `json:"plan"`
	Cycle  Cycle            `json:"cycle,omitempty" doc:"month or year. Absent from a plan that is not paid for."`
	AddOns map[string]int64 `json:"add_ons"`
	Price  *billing.Money   `json:"price,omitempty" doc:"For each cycle, before discounts, tax and overage. Absent if a price has tiers or packages."`
}

func (b basket) terms() Terms {
	t := Terms{Cycle: b.cycle, AddOns: b.addOns()}
	if b.plan != nil {
		t.Plan = b.plan.Name
	}
	var total decimal.Decimal
	for _, l := range b.lines {
		if !flat(l.price) {
			t.Price = nil
			break
		}
		total = total.Add(unitAmount(l.price).Mul(decimal.NewFromInt(l.quantity)))
		t.Price = new(moneyOf(total, string(l.price.Currency)))
	}
	return t
}

// String is a basket in an audit entry.
func (b basket) String() string {
	t := b.terms()
	parts := []string{t.Plan + " per " + string(t.Cycle)}
	for _, name := range slices.Sorted(maps.Keys(t.AddOns)) {
		parts = append(parts, fmt.Sprintf("%d %s", t.AddOns[name], name))
	}
	return strings.Join(parts, ", ")
}

func notOnSale(what string, cycle Cycle) error {
	per := "one-time price"
	if cycle != "" {
		per = "price per " + string(cycle)
	}
	return conflict("not_on_sale", fmt.Sprintf("%s has no active %s in Stripe; tollgate stripe sync shows what is missing.", what, per))
}

func notSoldWith(what, plan string) error {
	return &meter.RefusedError{Refusal: meter.Refusal{
		Cause: meter.BillingRequired, Detail: fmt.Sprintf("The %s is not sold with the %s plan.", what, plan),
	}}
}
