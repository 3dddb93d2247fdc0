package finance

import (
	"slices"
	"time"

	"github.com/shopspring/decimal"
	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/meter"
)

// A worth is what an org's subscriptions bring in one currency, in minor units.
// The zero worth is that of an org that does not pay.
type worth struct {
	// Paying outlasts a pause and a full discount, neither of which is churn.
	Paying bool  `json:"paying,omitempty"`
	MRR    int64 `json:"mrr,omitempty"`
	ARR    int64 `json:"arr,omitempty"`
	// Leaving means that each subscription that it pays for is set to end.
	Leaving bool `json:"leaving,omitempty"`
}

// A contract is a subscription, as far as it bears on recurring revenue.
type contract struct {
	status         stripe.SubscriptionStatus
	currency       stripe.Currency
	since          time.Time // its start, or the end of its trial
	paused, ending bool
	lines          []line
	discounts      []*stripe.Discount
}

type line struct {
	price     *stripe.Price
	amount    decimal.Decimal // for one period, in minor units; zero if it is metered
	discounts []*stripe.Discount
}

var (
	twelve         = decimal.NewFromInt(12)
	periodsPerYear = map[stripe.PriceRecurringInterval]int64{"day": 365, "week": 52, "month": 12, "year": 1}
)

// pays reports whether it has a fixed price that Stripe still tries to collect.
func (c contract) pays() bool {
	return (c.status == stripe.SubscriptionStatusActive || c.status == stripe.SubscriptionStatusPastDue) &&
		slices.ContainsFunc(c.lines, func(l line) bool { return l.amount.IsPositive() })
}

func payingSince(contracts []contract) (since time.Time) {
	for _, c := range contracts {
		if c.pays() {
			since = meter.Earliest(since, c.since)
		}
	}
	return since
}

// worthOf rounds once for each currency, so a year at 100.00 is an ARR of
// 100.00 and not twelve times 8.33.
func worthOf(contracts []contract, now time.Time) map[string]worth {
	worths, yearly := map[string]worth{}, map[string]decimal.Decimal{}
	for _, c := range contracts {
		if !c.pays() {
			continue
		}
		currency := string(c.currency)
		if !c.paused {
			yearly[currency] = yearly[currency].Add(c.yearly(now))
		}
		others := worths[currency]
		worths[currency] = worth{
			Paying: true, ARR: yearly[currency].Round(0).IntPart(), MRR: yearly[currency].DivRound(twelve, 0).IntPart(),
			Leaving: c.ending && (others.Leaving || !others.Paying),
		}
	}
	return worths
}

// yearly takes off each item's discounts and then the subscription's, in order.
func (c contract) yearly(now time.Time) (total decimal.Decimal) {
	lines := slices.Clone(c.lines)
	for i, l := range lines {
		discount(lines[i:i+1], l.discounts, c.currency, now)
	}
	discount(lines, c.discounts, c.currency, now)
	for _, l := range lines {
		every := l.price.Recurring
		total = total.Add(l.amount.Mul(decimal.NewFromInt(periodsPerYear[every.Interval])).Div(decimal.NewFromInt(max(1, every.IntervalCount))))
	}
	return total
}

func discount(lines []line, discounts []*stripe.Discount, currency stripe.Currency, now time.Time) {
	for _, d := range discounts {
		if d.Coupon.Duration == stripe.CouponDurationOnce || (d.End != 0 && d.End <= now.Unix()) {
			continue
		}
		left, share := decimal.NewFromInt(amountOff(d.Coupon, currency)), percentOff(d.Coupon).Shift(-2)
		for i := range lines {
			if l := &lines[i]; covers(d.Coupon, l.price) {
				off := decimal.Min(left, l.amount)
				l.amount, left = l.amount.Sub(off).Sub(l.amount.Mul(share)), left.Sub(off)
			}
		}
	}
}

func covers(c *stripe.Coupon, p *stripe.Price) bool {
	return c.AppliesTo == nil || len(c.AppliesTo.Products) == 0 || (p.Product != nil && slices.Contains(c.AppliesTo.Products, p.Product.ID))
}

func amountOff(c *stripe.Coupon, currency stripe.Currency) int64 {
	if option := c.CurrencyOptions[string(currency)]; option != nil {
		return option.AmountOff
	}
	return c.AmountOff
}

// percentOff gets Stripe's own digits back from the library's float: there are
// at most five, and the shortest decimal that gives the same float has them.
func percentOff(c *stripe.Coupon) decimal.Decimal { return decimal.NewFromFloat(c.PercentOff) }
