package shop

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/shopspring/decimal"
	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A Finding is how one object in Stripe stands against the catalog.
type Finding struct {
	Kind   string    `json:"kind"` // meter, product or price
	Name   string    `json:"name"`
	State  SyncState `json:"state"`
	ID     string    `json:"id,omitempty"`
	Detail string    `json:"detail,omitempty"`
}

// A SyncState is the outcome for one object.
type SyncState string

// The states. The last two take a person to mend.
const (
	InSync   SyncState = "ok"
	ToCreate SyncState = "to_create"
	Created  SyncState = "created"
	Differs  SyncState = "differs"
	Missing  SyncState = "missing" // and the catalog says too little to create it
)

type syncer struct {
	stripe   *billing.Stripe
	currency string
	apply    bool
	prices   priceList
	meters   map[string]string // ids by event name
	findings []Finding
}

// A product is the prices of one thing that is sold.
type product struct {
	id, name string
	prices   []wantedPrice
}

type wantedPrice struct {
	catalog.Price
	once        bool
	stripeMeter string
}

// Sync compares the meters, products and prices that a catalog needs with
// Stripe's, and with apply creates those that are not there. It changes none
// that is. With an error it returns the findings so far.
func Sync(ctx context.Context, account *billing.Stripe, cat *catalog.Catalog, apply bool) ([]Finding, error) {
	s := &syncer{stripe: account, currency: cat.Currency, apply: apply}
	err := s.syncMeters(ctx, cat)
	if err == nil {
		s.prices, err = readPrices(ctx, account, cat)
	}
	for _, p := range products(cat) {
		if err == nil {
			err = s.syncProduct(ctx, p)
		}
	}
	return s.findings, err
}

// CheckMeters returns the catalog's Stripe meters that are missing or would misbill.
func CheckMeters(ctx context.Context, account *billing.Stripe, cat *catalog.Catalog) ([]Finding, error) {
	s := &syncer{stripe: account}
	err := s.syncMeters(ctx, cat)
	return slices.DeleteFunc(s.findings, func(f Finding) bool { return f.State == InSync }), err
}

func products(cat *catalog.Catalog) (all []product) {
	add := func(kind, name string, prices []catalog.Price) {
		p := product{id: "tollgate_" + kind + "_" + name, name: name}
		for _, price := range prices {
			p.prices = append(p.prices, wantedPrice{Price: price, once: kind == "grant"})
		}
		all = append(all, p)
	}
	for _, plan := range cat.Plans {
		add("plan", plan.Name, plan.StripePrices)
		for _, p := range overagePrices(plan) {
			all = append(all, product{"tollgate_overage_" + p.key, p.meter + " overage on " + plan.Name, []wantedPrice{
				{Price: catalog.Price{Key: p.key, Amount: p.UnitPrice, Months: 1}, stripeMeter: p.StripeMeter},
			}})
		}
	}
	for _, addOn := range cat.AddOns {
		add("add_on", addOn.Name, addOn.StripePrices)
	}
	for _, grant := range cat.Grants {
		add("grant", grant.Name, grant.StripePrices)
	}
	return all
}

func stripeMeters(cat *catalog.Catalog) (names []string) {
	for _, plan := range cat.Plans {
		for _, p := range overagePrices(plan) {
			names = append(names, p.StripeMeter)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(names)))
}

func (s *syncer) syncMeters(ctx context.Context, cat *catalog.Catalog) error {
	names := stripeMeters(cat)
	if len(names) == 0 {
		return nil
	}
	active, err := s.stripe.ActiveMeters(ctx)
	if err != nil {
		return err
	}
	s.meters = map[string]string{}
	for _, name := range names {
		f := Finding{Kind: "meter", Name: name, State: ToCreate}
		if m := active[name]; m != nil {
			f.ID, f.State = m.ID, InSync
			if err := stripeapi.CheckMeter(m); err != nil {
				f.State, f.Detail = Differs, err.Error()
			}
		} else if s.apply {
			made, err := s.stripe.BillingMeters.New(&stripe.BillingMeterParams{
				Params: stripeapi.Params(ctx), DisplayName: &name, EventName: &name,
				DefaultAggregation: &stripe.BillingMeterDefaultAggregationParams{Formula: new("sum")},
			})
			if err != nil {
				return fmt.Errorf("create the meter %s: %w", name, err)
			}
			f.ID, f.State = made.ID, Created
		}
		if f.State != Differs {
			s.meters[name] = f.ID
		}
		s.findings = append(s.findings, f)
	}
	return nil
}

func (s *syncer) syncProduct(ctx context.Context, p product) (err error) {
	var productID string
	for _, wanted := range p.prices {
		if price := s.prices[wanted.Key]; price != nil && price.Product != nil {
			productID = price.Product.ID // a new price joins those that it is sold beside
		}
	}
	for _, wanted := range p.prices {
		f := Finding{Kind: "price", Name: wanted.Key, State: Missing}
		_, soundMeter := s.meters[wanted.stripeMeter]
		switch price := s.prices[wanted.Key]; {
		case price != nil:
			f.ID, f.State, f.Detail = price.ID, InSync, describe(unitAmount(price), string(price.Currency), cycleOf(price), stripeapi.Metered(price))
			if differences := s.compare(wanted, price); len(differences) > 0 {
				f.State, f.Detail = Differs, strings.Join(differences, "; ")
			}
		case !wanted.Amount.Valid && wanted.stripeMeter != "":
			f.Detail = "give the quota a unit_price, or give a metered price in Stripe this lookup key"
		case !wanted.Amount.Valid:
			f.Detail = "no price has this id or lookup key; give it an amount in the catalog to have it created"
		case wanted.stripeMeter != "" && !soundMeter:
			f.Detail = "replace its meter first"
		default:
			if productID == "" {
				if productID, err = p.id, s.needProduct(ctx, p); err != nil {
					return fmt.Errorf("create the product %s: %w", p.id, err)
				}
			}
			f.State, f.Detail = ToCreate, describe(wanted.Amount.Decimal, s.currency, wanted.cycle(), wanted.stripeMeter != "")
			if s.apply {
				made, err := s.stripe.Prices.New(s.newPrice(ctx, productID, wanted))
				if err != nil {
					return fmt.Errorf("create the price %s: %w", wanted.Key, err)
				}
				f.ID, f.State = made.ID, Created
			}
		}
		s.findings = append(s.findings, f)
	}
	return nil
}

// needProduct gives a product an id of our own, so that a run that was cut
// short leaves no duplicate.
func (s *syncer) needProduct(ctx context.Context, p product) error {
	_, err := s.stripe.Products.Get(p.id, &stripe.ProductParams{Params: stripeapi.Params(ctx)})
	if !stripeapi.IsMissing(err) {
		return err
	}
	f := Finding{Kind: "product", Name: p.name, State: ToCreate}
	if s.apply {
		if _, err := s.stripe.Products.New(&stripe.ProductParams{Params: stripeapi.Params(ctx), ID: &p.id, Name: &p.name}); err != nil {
			return err
		}
		f.ID, f.State = p.id, Created
	}
	s.findings = append(s.findings, f)
	return nil
}

func (w wantedPrice) cycle() Cycle { return map[int]Cycle{1: Monthly, 12: Yearly}[w.Months] }

func (s *syncer) newPrice(ctx context.Context, productID string, w wantedPrice) *stripe.PriceParams {
	params := &stripe.PriceParams{Params: stripeapi.Params(ctx), Product: &productID, LookupKey: &w.Key, Currency: &s.currency}
	if minor := w.Amount.Decimal.Shift(billing.DecimalPlaces(s.currency)); minor.IsInteger() {
		params.UnitAmount = new(minor.IntPart())
	} else {
		params.AddExtra("unit_amount_decimal", minor.String()) // the library's field is a float
	}
	if !w.once {
		params.Recurring = &stripe.PriceRecurringParams{Interval: new(string(w.cycle()))}
	}
	if w.stripeMeter != "" {
		params.Recurring.UsageType, params.Recurring.Meter = new("metered"), new(s.meters[w.stripeMeter])
	}
	return params
}

func (s *syncer) compare(w wantedPrice, p *stripe.Price) (differences []string) {
	note := func(differs bool, format string, args ...any) {
		if differs {
			differences = append(differences, fmt.Sprintf(format, args...))
		}
	}
	// Archiving is how a price is kept for its subscribers alone.
	note(!p.Active && w.Amount.Valid, "it is archived in Stripe")
	note(w.once && p.Recurring != nil, "it recurs, and a grant is paid once")
	note(!w.once && p.Recurring == nil, "it is paid once, and must recur")
	note(p.Recurring != nil && w.Months > 0 && cycleOf(p) != w.cycle(), "it is per %s in Stripe and per %s in the catalog", cycleOf(p), w.cycle())
	note(w.stripeMeter == "" && stripeapi.Metered(p), "it is metered")
	note(w.stripeMeter != "" && (!stripeapi.Metered(p) || p.Recurring.Meter != s.meters[w.stripeMeter]), "it is not on a sound meter with the event name %s", w.stripeMeter)
	if w.Amount.Valid {
		ours, theirs := moneyOf(w.Amount.Decimal, s.currency), moneyOf(unitAmount(p), string(p.Currency))
		note(!flat(p), "it has tiers or packages in Stripe, and is %s %s a unit in the catalog", ours.Amount, ours.Currency)
		note(flat(p) && ours != theirs, "it is %s %s in Stripe and %s %s in the catalog", theirs.Amount, theirs.Currency, ours.Amount, ours.Currency)
	}
	return differences
}

func describe(amount decimal.Decimal, currency string, cycle Cycle, byUsage bool) string {
	text := moneyOf(amount, currency).Amount + " " + currency
	switch {
	case byUsage:
		return text + " a unit"
	case cycle == "":
		return text + " once"
	default:
		return text + " per " + string(cycle)
	}
}
