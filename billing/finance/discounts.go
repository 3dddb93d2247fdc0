package finance

import (
	"context"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
)

// A Discount is a coupon that an org has been promised and still has.
type Discount struct {
	Org          string    `json:"org"`
	ID           string    `json:"id"`
	Coupon       string    `json:"coupon"`
	Name         string    `json:"name"`
	Subscription string    `json:"subscription,omitempty" doc:"Absent for a discount on the customer."`
	Item         string    `json:"subscription_item,omitempty" doc:"For a discount on one item."`
	PercentOff   string    `json:"percent_off,omitempty"`
	AmountOff    string    `json:"amount_off,omitempty" doc:"From each invoice, in the currency's main unit."`
	Currency     string    `json:"currency,omitempty"`
	Duration     string    `json:"duration" enum:"once,repeating,forever"`
	Months       int64     `json:"months" doc:"How long a repeating one lasts; otherwise 0."`
	StartsAt     time.Time `json:"starts_at"`
	EndsAt       time.Time `json:"ends_at,omitzero"`
}

func discountOf(org string, d *stripe.Discount) Discount {
	c := d.Coupon
	promised := Discount{
		Org: org, ID: d.ID, Coupon: c.ID, Name: c.Name, Subscription: d.Subscription, Item: d.SubscriptionItem,
		Duration: string(c.Duration), Months: c.DurationInMonths, StartsAt: stripeapi.Time(d.Start), EndsAt: stripeapi.Time(d.End),
	}
	if c.AmountOff > 0 {
		promised.Currency = string(c.Currency)
		promised.AmountOff = amount(c.AmountOff, promised.Currency)
	} else {
		promised.PercentOff = percentOff(c).String()
	}
	return promised
}

// Discounts returns a page of those in force, by org. It has no use for the query's range.
func (r *Records) Discounts(ctx context.Context, q Query) (rows []Discount, next string, err error) {
	inForce := func(s standing) (rows []Discount, _ error) {
		for _, d := range s.Discounts {
			if d.EndsAt.IsZero() || d.EndsAt.After(r.cfg.Now()) {
				rows = append(rows, d)
			}
		}
		return rows, nil
	}
	if q.Org == "" {
		return pageBetween(ctx, r.store, kindStanding, q.Cursor, lastID, q.Limit, inForce)
	}
	s, err := meter.Load[standing](ctx, r.store, standingRef(q.Org))
	rows, _ = inForce(s.Value)
	return rows, "", err
}
