package catalog

import (
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

func (r *reader) readAddOns(v value, plans []*Plan) []*AddOn {
	entries, _ := v.entries("write a mapping, such as more_seats: {adds: {seats: 5}}")
	var addOns []*AddOn
	for _, e := range entries {
		e.checkName("add-on", e.key)
		addOns = append(addOns, r.readAddOn(e.key, e.called(named("add-on", e.key)), plans))
	}
	for i, addOn := range addOns {
		if j := slices.IndexFunc(addOns, func(slot *AddOn) bool { return addOn.Bundle[slot.SlotOf] > 0 }); j >= 0 {
			entries[i].fail(`remove it from "bundle"`, "%s bundles meter %q, which %s is a slot of", named("add-on", addOn.Name), addOns[j].SlotOf, named("add-on", addOns[j].Name))
		}
	}
	return addOns
}

func (r *reader) readAddOn(name string, v value, plans []*Plan) *AddOn {
	f := v.fields(addOnKeys)
	addOn := &AddOn{Name: name, Plans: r.readEligiblePlans(f.get("plans"), plans), Max: MaxAddOns}
	addOn.Adds = r.readAdds(f.get("adds"), addOn.Plans)
	addOn.Modules, _ = r.readModuleList(f.get("modules"))
	addOn.StripePrices = r.readPrices(f.get("stripe_prices"), addOnPriceKeys)
	if most, ok := f.get("max").whole(1, MaxAddOns); ok {
		addOn.Max = most
	}
	if !f.get("bundle").holdsNothing() {
		r.readSlot(f, addOn)
	} else if f.get("adds").holdsNothing() && f.get("modules").holdsNothing() {
		v.fail(`give it "adds" or "modules", such as adds: {seats: 5}`, "%s adds nothing", v)
	}
	return addOn
}

func (r *reader) readSlot(f fields, addOn *AddOn) {
	bundle := f.get("bundle")
	addOn.Bundle = r.readAdds(bundle, addOn.Plans)
	isCounter := func(name string) bool { return r.meters.byName[name] != nil && r.meters.byName[name].Kind == Counter }
	for _, name := range slices.Sorted(maps.Keys(addOn.Bundle)) {
		if isCounter(name) {
			bundle.fail(`move it to another add-on's "adds"`, "%s bundles meter %q, which is not a gauge", f.of, name)
		}
	}
	for name, units := range addOn.Adds {
		if len(addOn.Adds) == 1 && units <= 1 && !isCounter(name) { // 0 is a mistake already reported
			addOn.SlotOf = name
		}
	}
	if adds := f.get("adds"); addOn.SlotOf == "" && (adds.holdsNothing() || adds.is(yamltree.Mapping)) {
		bundle.fail("make it add 1 to one gauge, such as adds: {projects: 1}", "%s has a bundle, but is not a slot for one holding", f.of)
	}
}

func (v value) holdsNothing() bool {
	return !v.given() || v.is(yamltree.Null) || (v.is(yamltree.List) || v.is(yamltree.Mapping)) && len(v.Items)+len(v.Entries) == 0
}

func (r *reader) readEligiblePlans(v value, all []*Plan) []*Plan {
	if !v.given() {
		return slices.Clone(all)
	}
	if v.holdsNothing() {
		v.fail("list at least one, or remove the key for every plan", "%s is empty", v)
		return nil
	}
	items, _ := v.distinct("plan")
	var plans []*Plan
	for _, item := range items {
		switch plan, ok := r.plans.read(item); {
		case !ok:
		case slices.Contains(plans, plan):
			item.fail("remove one", "%s lists %s twice, once by an alias", v.owner, named("plan", plan.Name))
		default:
			plans = append(plans, plan)
		}
	}
	return plans
}

func (r *reader) readAdds(v value, eligible []*Plan) map[string]int64 {
	entries, _ := v.entries("write a mapping from meter to units, such as {seats: 5}")
	if len(entries) == 0 {
		return nil
	}
	adds := map[string]int64{}
	for _, e := range entries {
		adds[e.key], _ = e.called("what "+v.owner+" adds to "+named("meter", e.key)).whole(1, MaxQuantity)
		meter, ok := r.meters.find(e, v.owner, e.key)
		if !ok {
			continue
		}
		if meter.Free {
			e.fail(`remove it from "adds", or "free" from the meter`, "%s adds to meter %q, which is free", v.owner, e.key)
		} else if lacking := r.plansWithout(meter, eligible); len(lacking) > 0 {
			e.fail(`list the meter in the quotas of every eligible plan (limit: 0 will do), or narrow the add-on's "plans"`,
				"%s adds to meter %q, which has no quota in %.200s", v.owner, e.key, strings.Join(lacking, ", "))
		}
	}
	return adds
}

func (r *reader) plansWithout(meter *Meter, plans []*Plan) []string {
	var lacking []string
	for _, plan := range plans {
		if _, listed := plan.Quotas[meter.Name]; !listed && !r.unsureQuotas[plan] {
			lacking = append(lacking, named("plan", plan.Name))
		}
	}
	return lacking
}
