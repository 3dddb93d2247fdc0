package catalog

import (
	"slices"
	"time"
)

// maxBurstSpan bounds how far ahead of now a rate limiter's clock can run.
const maxBurstSpan = 31 * day

func (r *reader) readPlans(v value) []*Plan {
	entries, ok := v.entries("write a mapping, such as starter: {quotas: {seats: {limit: 3}}}")
	r.plans.partial = !ok
	var plans []*Plan
	var aliases, expiries, falls []value
	for _, e := range entries {
		f := e.called(named("plan", e.key)).fields(planKeys)
		plan := r.readPlan(e.key, f)
		r.plans.add(e, plan.Name, plan)
		plans = append(plans, plan)
		aliases, expiries = append(aliases, f.get("aliases")), append(expiries, f.get("expires"))
		falls = append(falls, f.get("falls_to"))
	}
	// These can mention a plan that is declared later.
	for i, plan := range plans {
		plan.Aliases = r.readAliases(aliases[i], plan)
	}
	for i, plan := range plans {
		plan.Expires = r.readExpiry(expiries[i])
		plan.FallsTo = r.readFallsTo(falls[i], plan, plans[:i])
	}
	refuseExpiryCycles(plans, expiries)
	return plans
}

func (r *reader) readPlan(name string, f fields) *Plan {
	plan := &Plan{
		Name:         name,
		Group:        f.get("group").name("group"),
		OperatorOnly: f.get("operator_only").flag(),
		Values:       readPlanValues(f.get("values")),
		StripePrices: r.readPrices(f.get("stripe_prices"), planPriceKeys),
		Rate:         readRate(f.get("rate")),
	}
	var allModules, allQuotas bool
	plan.Modules, allModules = r.readModuleList(f.get("modules"))
	plan.Quotas, allQuotas = r.readQuotas(f.get("quotas"))
	r.unsureModules[plan], r.unsureQuotas[plan] = !allModules, !allQuotas
	r.unsureGroup[plan] = f.get("group").given() && !validName.MatchString(plan.Group)
	return plan
}

// readFallsTo takes only an earlier plan, so that plans never fall in a circle.
func (r *reader) readFallsTo(v value, from *Plan, earlier []*Plan) *Plan {
	switch to, ok := r.plans.read(v); {
	case !ok || to == nil:
	case !slices.Contains(earlier, to):
		v.fail("name a plan that is listed before it", "%s falls to %s, which is not a lower plan", v.owner, named("plan", to.Name))
	case from.Group != "" && to.Group != from.Group && !r.unsureGroup[from] && !r.unsureGroup[to]:
		v.fail("name a plan of the same group", "%s falls to %s, which is outside its group: %q is not %q", v.owner, named("plan", to.Name), to.Group, from.Group)
	default:
		return to
	}
	return nil
}

func (r *reader) readAliases(v value, plan *Plan) []string {
	const mend = "keep every plan name and alias unique"
	items, ok := v.distinct("alias")
	var aliases []string
	for _, item := range items {
		alias := item.name("alias")
		ok = ok && validName.MatchString(alias)
		switch other := r.plans.byName[alias]; {
		case other == nil:
			// Not among the names, so that no message suggests an old one.
			r.plans.byName[alias] = plan
			aliases = append(aliases, alias)
		case other.Name == alias:
			item.fail(mend, "%s has %s, which is the name of a plan", v.owner, named("alias", alias))
		default:
			item.fail(mend, "%s has %s, which belongs to %s", v.owner, named("alias", alias), named("plan", other.Name))
		}
	}
	r.plans.partial = r.plans.partial || !ok
	return aliases
}

func readRate(v value) *Rate {
	if !v.given() {
		return nil
	}
	f := v.fields(rateKeys)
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
