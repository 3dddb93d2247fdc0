package stripetest

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/shopspring/decimal"
)

const (
	longestLookupKey = 200
	mostLookupKeys   = 10
	amountPlaces     = 12
)

type price struct {
	header
	Active      bool       `json:"active"`
	Product     string     `json:"product"`
	Currency    string     `json:"currency"`
	Type        string     `json:"type"`
	Scheme      string     `json:"billing_scheme"`
	LookupKey   nullable   `json:"lookup_key"`
	Nickname    nullable   `json:"nickname"`
	TaxBehavior string     `json:"tax_behavior"`
	Recurring   *recurring `json:"recurring"`
	TiersMode   nullable   `json:"tiers_mode"`
	Transform   *transform `json:"transform_quantity"`
	unitAmount

	tiers     []tier
	name      string // the product's
	eventName string // the meter's
}

type recurring struct {
	interval
	UsageType string   `json:"usage_type"`
	Meter     nullable `json:"meter"`
}

type transform struct {
	DivideBy int64  `json:"divide_by"`
	Round    string `json:"round"`
}

type unitAmount struct {
	Whole *int64           `json:"unit_amount"` // null for a fraction
	Unit  *decimal.Decimal `json:"unit_amount_decimal"`
}

type tier struct {
	unitAmount
	UpTo      *int64           `json:"up_to"`
	WholeFlat *int64           `json:"flat_amount"`
	Flat      *decimal.Decimal `json:"flat_amount_decimal"`
}

func (p *price) included() (string, []byte) { return "tiers", encode(p.tiers) }

func (p *price) metered() bool { return p.eventName != "" }

// readAmount takes a whole amount or its decimal form; both are nil if neither is given.
func readAmount(f *form, wholeName, decimalName string) (*int64, *decimal.Decimal) {
	f.exclusive(wholeName, decimalName)
	var amount *decimal.Decimal
	if f.has(wholeName) {
		amount = new(decimal.NewFromInt(f.integer(wholeName, 0)))
	}
	if f.has(decimalName) {
		amount = new(f.decimal(decimalName, amountPlaces))
	}
	if amount == nil || !amount.IsInteger() {
		return nil, amount
	}
	return new(amount.IntPart()), amount
}

func (s *Server) createPrice(f *form) reply {
	f.require("currency")
	f.exclusive("product", "product_data[name]")
	if !f.has("product_data[name]") {
		f.require("product")
	}
	of, name := s.products.named(s, f, "product"), f.str("product_data[name]")
	p := &price{Active: true, Type: "one_time", Currency: f.currency(), TaxBehavior: "unspecified"}
	if f.hasUnder("recurring") {
		s.readRecurring(p, f)
	}
	p.readScheme(f)
	holder := s.readPriceLabels(p, f)
	return f.then(func() reply {
		if of == nil {
			of = s.addProduct(&product{Name: name, Active: true})
		}
		p.Product, p.name = of.ID, of.Name
		s.takeLookupKey(holder)
		s.emit("price.created", s.prices.add(s, p))
		return ok(p)
	})
}

func (s *Server) readRecurring(p *price, f *form) {
	f.require("recurring[interval]")
	p.Type, p.Recurring = "recurring", &recurring{
		interval:  interval{f.oneOf("recurring[interval]", "day", "week", "month", "year"), f.atLeast("recurring[interval_count]", 1, 1)},
		UsageType: cmp.Or(f.oneOf("recurring[usage_type]", "licensed", "metered"), "licensed"),
		Meter:     nullable(f.str("recurring[meter]")),
	}
	m := s.findMeter(func(m *meter) bool { return m.ID == string(p.Recurring.Meter) })
	switch {
	case (p.Recurring.UsageType == "metered") != (p.Recurring.Meter != ""):
		f.reject("recurring[meter]", "", "A price has a meter if, and only if, its usage_type is metered.")
	case m != nil:
		p.eventName = m.EventName
	case p.Recurring.Meter != "":
		f.reject("recurring[meter]", "resource_missing", fmt.Sprintf("No such billing meter: '%s'", p.Recurring.Meter))
	}
}

func (p *price) readScheme(f *form) {
	p.Scheme = cmp.Or(f.oneOf("billing_scheme", "per_unit", "tiered"), "per_unit")
	p.Whole, p.Unit = readAmount(f, "unit_amount", "unit_amount_decimal")
	p.TiersMode = nullable(f.oneOf("tiers_mode", "graduated", "volume"))
	if f.hasUnder("transform_quantity") {
		const by, round = "transform_quantity[divide_by]", "transform_quantity[round]"
		f.require(by, round)
		p.Transform = &transform{f.atLeast(by, 1, 1), f.oneOf(round, "up", "down")}
	}
	p.readTiers(f)
	switch tiered := p.Scheme == "tiered"; {
	case !tiered && (p.tiers != nil || p.TiersMode != ""):
		f.reject("tiers", "", "Tiers need billing_scheme=tiered.")
	case !tiered && p.Unit == nil:
		f.missing("unit_amount")
	case !tiered && p.Unit.IsNegative():
		f.reject("unit_amount", "parameter_invalid_integer", "Invalid non-negative integer")
	case tiered && (p.tiers == nil || p.TiersMode == "" || p.Recurring == nil):
		f.reject("tiers", "parameter_missing", "A tiered price needs tiers, tiers_mode and recurring.")
	case tiered && (p.Unit != nil || p.Transform != nil):
		f.reject("tiers", "", "Tiers cannot be combined with unit_amount or transform_quantity.")
	}
}

func (p *price) readTiers(f *form) {
	var below int64
	names := f.elements("tiers")
	for i, name := range names {
		var t tier
		upTo := name + "[up_to]"
		f.require(upTo)
		if f.unread.Get(upTo) == "inf" {
			f.str(upTo)
		} else {
			below = f.atLeast(upTo, below+1, 0)
			t.UpTo = new(below)
		}
		if (t.UpTo == nil) != (i == len(names)-1) {
			f.reject(upTo, "", "The last tier, and no other, must have up_to=inf.")
		}
		t.Whole, t.Unit = readAmount(f, name+"[unit_amount]", name+"[unit_amount_decimal]")
		t.WholeFlat, t.Flat = readAmount(f, name+"[flat_amount]", name+"[flat_amount_decimal]")
		if t.Unit == nil && t.Flat == nil {
			f.missing(name + "[unit_amount]")
		}
		p.tiers = append(p.tiers, t)
	}
}

// readPriceLabels reads all that can change on a price, and returns any other price that has its lookup key.
func (s *Server) readPriceLabels(p *price, f *form) (holder *price) {
	p.Active, p.Nickname, p.Metadata = f.flag("active", p.Active), f.revised("nickname", p.Nickname), f.metadata("metadata", p.Metadata)
	p.TaxBehavior = cmp.Or(f.oneOf("tax_behavior", "exclusive", "inclusive", "unspecified"), p.TaxBehavior)
	p.LookupKey = cmp.Or(nullable(f.text("lookup_key", longestLookupKey)), p.LookupKey)
	for _, other := range s.prices.all {
		if p.LookupKey != "" && other.LookupKey == p.LookupKey && other.ID != p.ID {
			holder = other
		}
	}
	if !f.flag("transfer_lookup_key", false) && holder != nil {
		f.reject("lookup_key", "", fmt.Sprintf("A price (`%s`) already uses that lookup key.", holder.ID))
	}
	return holder
}

func (s *Server) takeLookupKey(from *price) {
	if from != nil {
		s.announce("price.updated", from, func() { from.LookupKey = "" })
	}
}

func (s *Server) updatePrice(p *price, f *form) reply {
	next := *p
	holder := s.readPriceLabels(&next, f)
	return f.then(func() reply {
		s.takeLookupKey(holder)
		s.announce("price.updated", p, func() { *p = next })
		return ok(p)
	})
}

func (s *Server) listPrices(f *form) reply {
	active, kind, money := f.oneOf("active", "true", "false"), f.oneOf("type", "one_time", "recurring"), f.currency()
	of, keys := s.products.named(s, f, "product"), f.texts("lookup_keys")
	if len(keys) > mostLookupKeys {
		f.reject("lookup_keys", "", fmt.Sprintf("You can specify up to %d lookup_keys.", mostLookupKeys))
	}
	return s.prices.list(f, func(p *price) bool {
		return matches(active, strconv.FormatBool(p.Active)) && matches(kind, p.Type) && matches(money, p.Currency) &&
			(of == nil || of.ID == p.Product) && (keys == nil || slices.Contains(keys, string(p.LookupKey)))
	})
}
