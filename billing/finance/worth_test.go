package finance

import (
	"math/rand/v2"
	"testing"

	"github.com/shopspring/decimal"
	"github.com/stripe/stripe-go/v76"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestWorthOfSubscriptions(t *testing.T) {
	now := Time("2027-03-01T00:00:00Z")
	every := func(count int64, interval stripe.PriceRecurringInterval, cents int64, product string, off ...*stripe.Discount) line {
		recurring := &stripe.PriceRecurring{Interval: interval, IntervalCount: count}
		return line{&stripe.Price{Recurring: recurring, Product: &stripe.Product{ID: product}}, decimal.NewFromInt(cents), off}
	}
	active := func(l ...line) contract { return contract{status: "active", currency: "usd", lines: l} }
	with := func(c contract, off ...*stripe.Discount) []contract {
		c.discounts = off
		return []contract{c}
	}
	coupon := func(c stripe.Coupon) *stripe.Discount { return &stripe.Discount{Coupon: &c} }
	half, five := coupon(stripe.Coupon{PercentOff: 50}), coupon(stripe.Coupon{AmountOff: 500})
	plan, seat := every(1, "month", 2000, "plan"), every(1, "month", 300, "seat")
	in := func(status stripe.SubscriptionStatus) contract {
		return contract{status: status, currency: "usd", lines: []line{plan}}
	}
	ending := active(plan)
	ending.ending = true
	pays := func(mrr, arr int64) worth { return worth{Paying: true, MRR: mrr, ARR: arr} }

	for name, c := range map[string]struct {
		contracts []contract
		want      worth
	}{
		"a year":                       {with(active(every(1, "year", 10000, ""))), pays(833, 10000)},
		"a quarter":                    {with(active(every(3, "month", 1000, ""))), pays(333, 4000)},
		"a week":                       {with(active(every(1, "week", 300, ""))), pays(1300, 15600)},
		"rounded once":                 {[]contract{active(every(1, "year", 5, "")), active(every(1, "year", 5, ""))}, pays(1, 10)},
		"past due":                     {with(in("past_due")), pays(2000, 24000)},
		"not collected":                {[]contract{in("trialing"), in("unpaid"), in("paused"), in("incomplete"), in("canceled")}, worth{}},
		"free":                         {with(active(every(1, "month", 0, ""))), worth{}},
		"an amount off each year":      {with(active(every(1, "year", 12500, "")), five), pays(1000, 12000)},
		"an amount off once, not each": {with(active(seat, plan), five), pays(1800, 21600)},
		"more off than the price":      {with(active(seat), five), pays(0, 0)},
		"in order":                     {with(active(plan), five, half), pays(750, 9000)},
		"an item's first":              {with(active(every(1, "month", 2000, "", half), seat), five), pays(800, 9600)},
		"a percentage with decimals":   {with(active(plan), coupon(stripe.Coupon{PercentOff: 33.33})), pays(1333, 16001)},
		"a coupon for one invoice":     {with(active(plan), coupon(stripe.Coupon{PercentOff: 50, Duration: "once"})), pays(2000, 24000)},
		"a discount that has ended":    {with(active(plan), &stripe.Discount{Coupon: half.Coupon, End: now.Unix()}), pays(2000, 24000)},
		"one of two ends":              {[]contract{active(seat), ending}, pays(2300, 27600)},
		"the last paid one ends":       {[]contract{ending, active(every(1, "month", 0, ""))}, worth{Paying: true, MRR: 2000, ARR: 24000, Leaving: true}},
		"a coupon for one product": {
			with(active(plan, seat), coupon(stripe.Coupon{PercentOff: 100, AppliesTo: &stripe.CouponAppliesTo{Products: []string{"seat"}}})), pays(2000, 24000),
		},
		"a coupon in several currencies": {
			with(active(plan), coupon(stripe.Coupon{AmountOff: 900, CurrencyOptions: map[string]*stripe.CouponCurrencyOptions{"usd": {AmountOff: 100}}})),
			pays(1900, 22800),
		},
	} {
		Equal(t, name, worthOf(c.contracts, now)["usd"], c.want)
	}
}

func TestMovementsExplainAnyDay(t *testing.T) {
	random := rand.New(rand.NewPCG(4, 4))
	orgs, closed := make([]worth, 50), totals{}
	for range 200 {
		today, want := totals{Opening: closed.MRR, MRR: closed.MRR, ARR: closed.ARR, Orgs: closed.Orgs}, totals{}
		for i, before := range orgs {
			if orgs[i] = (worth{}); random.IntN(3) > 0 {
				mrr := random.Int64N(4) * 1001
				orgs[i] = worth{Paying: true, MRR: mrr, ARR: 12 * mrr, Leaving: random.IntN(4) == 0}
				want.MRR, want.ARR, want.Orgs = want.MRR+mrr, want.ARR+12*mrr, want.Orgs+1
			}
			today.apply(change{Before: map[string]worth{"usd": before}, After: map[string]worth{"usd": orgs[i]}, Imported: random.IntN(5) == 0}, "usd")
		}
		m := today.Moved
		Equal(t, "the close", []int64{today.MRR, today.ARR, today.Orgs}, []int64{want.MRR, want.ARR, want.Orgs})
		Equal(t, "MRR by its movements", today.Opening+m[movedNew].MRR+m[movedImported].MRR+m[movedUp].MRR-m[movedDown].MRR-m[movedChurned].MRR, want.MRR)
		Equal(t, "orgs by their movements", closed.Orgs+m[movedNew].Orgs+m[movedImported].Orgs-m[movedChurned].Orgs, want.Orgs)
		closed = today
	}
}

func TestOnlyMoneyThatMovedIsNet(t *testing.T) {
	refunds := &stripe.RefundList{Data: []*stripe.Refund{
		{Amount: 1500, Status: "succeeded"}, {Amount: 200, Status: "requires_action"}, {Amount: 300, Status: "failed"}, {Amount: 400, Status: "canceled"},
	}}
	for name, c := range map[string]struct {
		charge stripe.Charge
		want   []string
	}{
		"refunds in every status": {
			stripe.Charge{Status: "succeeded", Captured: true, Refunds: refunds},
			[]string{"succeeded 5.000 1.500", "succeeded -1.500 ", "pending 0.000 ", "failed 0.000 ", "failed 0.000 "},
		},
		"a bank debit under way": {stripe.Charge{Status: "pending", Captured: true}, []string{"pending 0.000 0.000"}},
		"a hold":                 {stripe.Charge{Status: "succeeded"}, []string{"pending 0.000 0.000"}},
		"a hold released":        {stripe.Charge{Status: "succeeded", Refunded: true, Refunds: refunds}, []string{"failed 0.000 0.000"}},
	} {
		c.charge.Amount, c.charge.Currency = 5000, "kwd"
		payment, refunds := normalise(&c.charge)
		var got []string
		for _, p := range append([]Payment{payment}, refunds...) {
			got = append(got, p.Status+" "+p.Net+" "+p.Refunded)
		}
		Equal(t, name, got, c.want)
	}
}
