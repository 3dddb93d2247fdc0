package stripetest

import (
	"cmp"
	"encoding/json"

	"github.com/shopspring/decimal"
)

type coupon struct {
	header
	Name       nullable     `json:"name"`
	AmountOff  *int64       `json:"amount_off"`
	PercentOff *json.Number `json:"percent_off"`
	Currency   nullable     `json:"currency"`
	Duration   string       `json:"duration"`
	Months     *int64       `json:"duration_in_months"`
	Redeemed   int64        `json:"times_redeemed"`
	Valid      bool         `json:"valid"`
	percent    decimal.Decimal
}

// A discount is a coupon on a customer or a subscription.
type discount struct {
	ID           string   `json:"id"`
	Object       string   `json:"object"`
	Coupon       *coupon  `json:"coupon"`
	Customer     string   `json:"customer"`
	Subscription nullable `json:"subscription"`
	period
}

func (d *discount) cursor() string { return d.ID }

var hundred = decimal.NewFromInt(100)

func (s *Server) createCoupon(f *form) reply {
	f.exclusive("amount_off", "percent_off")
	c := &coupon{header: header{ID: f.str("id"), Metadata: f.metadata("metadata", nil)}, Name: nullable(f.text("name", 40)), Valid: true}
	if f.has("amount_off") {
		f.require("currency")
		c.AmountOff = new(f.atLeast("amount_off", 1, 0))
	} else {
		f.require("percent_off")
	}
	if f.has("percent_off") {
		c.percent = f.decimal("percent_off", 2)
		c.PercentOff = new(json.Number(c.percent.String()))
		if !c.percent.IsPositive() || c.percent.GreaterThan(hundred) {
			f.reject("percent_off", "", "Invalid percent_off: must be above 0 and at most 100.")
		}
	}
	c.Currency = nullable(f.currency())
	if c.Duration = cmp.Or(f.oneOf("duration", "forever", "once", "repeating"), "once"); c.Duration == "repeating" {
		f.require("duration_in_months")
		c.Months = new(f.atLeast("duration_in_months", 1, 1))
	}
	if s.coupons.byID[c.ID] != nil {
		f.reject("id", "resource_already_exists", "Coupon already exists.")
	}
	return f.then(func() reply {
		s.emit("coupon.created", s.coupons.add(s, c))
		return ok(c)
	})
}

func (s *Server) listCoupons(f *form) reply {
	return s.coupons.list(f, func(*coupon) bool { return true })
}

// readCoupon takes one coupon, by either of its names.
func (s *Server) readCoupon(f *form) *coupon {
	f.exclusive("coupon", "discounts[0][coupon]")
	return cmp.Or(s.coupons.named(s, f, "coupon"), s.coupons.named(s, f, "discounts[0][coupon]"))
}

// newDiscount is nil for no coupon.
func (s *Server) newDiscount(c *coupon, holder *customer, subscriptionID string) *discount {
	if c == nil {
		return nil
	}
	d := &discount{ID: s.newID("di"), Object: "discount", Coupon: c, Customer: holder.ID, Subscription: nullable(subscriptionID)}
	if d.Start = s.at; c.Months != nil {
		d.End = interval{"month", *c.Months}.after(s.at, 1)
	}
	return d
}

// setDiscount replaces or removes the discount of a customer or subscription.
func (s *Server) setDiscount(place **discount, d *discount) {
	if *place != nil {
		s.emit("customer.discount.deleted", *place)
	}
	if *place = d; d == nil {
		return
	}
	d.Coupon.Redeemed++
	s.objects[d.ID] = d
	s.emit("customer.discount.created", d)
	if d.End != 0 {
		s.when(d.End, func() { s.endDiscount(d) })
	}
}

func (s *Server) endDiscount(d *discount) {
	if sub := s.subscriptions.byID[string(d.Subscription)]; sub != nil && sub.Discount == d {
		s.setDiscount(&sub.Discount, nil)
	}
	if c := s.customers.byID[d.Customer]; c.Discount == d {
		s.setDiscount(&c.Discount, nil)
	}
}

// off is how much a coupon takes from an amount.
func (c *coupon) off(amount int64) int64 {
	if c.AmountOff != nil {
		return min(amount, *c.AmountOff)
	}
	return share(c.percent, amount, 100)
}
