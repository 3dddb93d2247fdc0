package finance

import (
	"context"
	"slices"

	"github.com/shopspring/decimal"
	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
)

// readContracts asks Stripe for what a state lacks: exact prices, and the
// discounts of the customer and of single items.
func (r *Records) readContracts(ctx context.Context, org string, state follow.State) (contracts []contract, promised []Discount, err error) {
	customer, err := r.cfg.Stripe.Customers.Get(state.Customer, &stripe.CustomerParams{Params: stripeapi.Params(ctx)})
	if err != nil {
		return nil, nil, err
	}
	ofCustomer := present(customer.Discount)
	all := ofCustomer
	for _, sub := range state.Subscriptions {
		if !sub.Live() {
			continue
		}
		c := contract{status: sub.Status, currency: sub.Currency, since: stripeapi.Time(max(sub.StartDate, sub.TrialEnd)), ending: !sub.End().IsZero()}
		c.paused = sub.PauseCollection != nil
		if c.discounts = present(sub.Discounts...); len(c.discounts) == 0 {
			c.discounts = present(sub.Discount)
		}
		if all = slices.Concat(all, c.discounts); len(c.discounts) == 0 {
			c.discounts = ofCustomer // a subscription's own take the place of the customer's
		}
		if c.discounts, err = r.complete(ctx, c.discounts, c.currency); err != nil {
			return nil, nil, err
		}
		for _, item := range sub.Items {
			l, err := r.readLine(ctx, item, c.currency)
			if err != nil {
				return nil, nil, err
			}
			c.lines, all = append(c.lines, l), slices.Concat(all, l.discounts)
		}
		contracts = append(contracts, c)
	}
	for _, d := range all {
		promised = append(promised, discountOf(org, d))
	}
	return contracts, promised, nil
}

func present(discounts ...*stripe.Discount) []*stripe.Discount {
	return slices.DeleteFunc(slices.Clone(discounts), func(d *stripe.Discount) bool { return d == nil || d.Coupon == nil })
}

func (r *Records) readLine(ctx context.Context, item follow.Item, currency stripe.Currency) (l line, err error) {
	l.price = item.Price
	if len(item.Discounts) > 0 {
		expanded, err := r.cfg.Stripe.SubscriptionItems.Get(item.ID, &stripe.SubscriptionItemParams{Params: stripeapi.Params(ctx, "discounts")})
		if err != nil {
			return l, err
		}
		if l.discounts, err = r.complete(ctx, present(expanded.Discounts...), currency); err != nil {
			return l, err
		}
	}
	if stripeapi.Metered(item.Price) {
		return l, nil
	}
	price, err := r.cfg.Stripe.ExactPrice(ctx, item.Price, currency)
	if err == nil {
		l.amount = decimal.NewFromInt(price.Cost(item.Quantity))
	}
	return l, err
}

// complete adds what a discount's copy of its coupon leaves out: the products
// that it is for, and its amount in another currency.
func (r *Records) complete(ctx context.Context, discounts []*stripe.Discount, currency stripe.Currency) (completed []*stripe.Discount, _ error) {
	for _, d := range discounts {
		key, fields := d.ID+" "+string(currency), []string{"applies_to"}
		if d.Coupon.AmountOff > 0 && d.Coupon.Currency != currency {
			fields = append(fields, "currency_options")
		}
		whole := *d
		if coupon, cached := r.coupons.Get(key); cached {
			whole.Coupon = coupon
		} else {
			coupon, err := r.cfg.Stripe.Coupons.Get(d.Coupon.ID, &stripe.CouponParams{Params: stripeapi.Params(ctx, fields...)})
			// A discount outlives its coupon, whose id another may then take.
			if err == nil && coupon.Created == d.Coupon.Created {
				whole.Coupon = coupon
			} else if err != nil && !stripeapi.IsMissing(err) {
				return nil, err
			}
			r.coupons.Add(key, whole.Coupon)
		}
		completed = append(completed, &whole)
	}
	return completed, nil
}
