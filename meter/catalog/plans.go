package catalog

import (
	"strings"
	"time"
)

// maxBurstSpan bounds how far ahead of now a rate limiter's clock can run.
const maxBurstSpan = 31 * day

func (r *reader) readPlans(v value) []*Plan {
	entries, _ := v.entries("write a mapping, such as starter: {quotas: {seats: {limit: 3}}}")
	var plans []*Plan
	for _, e := range entries {
		e.checkName("plan", e.key)
		f := e.called(named("plan", e.key)).fields("stripe_prices", "modules", "rate", "quotas")
		plans = append(plans, &Plan{
			Name:         e.key,
			StripePrices: r.readPrices(f.get("stripe_prices")),
			Modules:      r.readPlanModules(f.get("modules")),
			Rate:         readRate(f.get("rate")),
			Quotas:       r.readQuotas(f.get("quotas")),
		})
	}
	return plans
}

func (r *reader) readPrices(v value) []string {
	items, _ := v.distinct("Stripe price")
	var prices []string
	for _, item := range items {
		if first, taken := r.priceOwner[item.Text]; taken {
			item.fail("give each price to one plan, since the price decides an org's plan",
				"%s lists Stripe price %.80q, which belongs to %s on line %d", v.owner, item.Text, first.owner, first.line)
			continue
		}
		if strings.ContainsAny(item.Text, ", ") {
			item.fail("write a list, such as [price_a, price_b]", "Stripe price %.80q holds a comma or a space", item.Text)
		}
		r.priceOwner[item.Text] = item
		prices = append(prices, item.Text)
	}
	return prices
}

func (r *reader) readPlanModules(v value) []string {
	items, _ := v.distinct("module")
	var modules []string
	for _, item := range items {
		if module, ok := r.modules.read(item); ok {
			modules = append(modules, module)
		}
	}
	return modules
}

func readRate(v value) *Rate {
	if !v.given() {
		return nil
	}
	f := v.fields("limit", "per", "burst")
	rate := &Rate{Per: f.get("per").durationOr(time.Second, time.Nanosecond)}
	rate.Limit, _ = f.need("limit", `add one such as limit: 100, or remove "rate" for no rate limit`).whole(1, MaxLimit)
	rate.Burst = rate.Limit
	if burst := f.get("burst"); burst.given() {
		rate.Burst, _ = burst.whole(1, MaxLimit)
	}
	switch {
	case rate.Limit == 0 || rate.Per == 0: // already reported
	case rate.Limit > int64(rate.Per):
		v.fail("lower the limit", "%s allows more than one request a nanosecond", v)
	case rate.Burst > int64(maxBurstSpan/rate.Interval()):
		v.fail(`lower "burst" or shorten "per", and use a quota for long windows`, "%s takes more than 31 days to refill its burst of %d", v, rate.Burst)
	}
	return rate
}
