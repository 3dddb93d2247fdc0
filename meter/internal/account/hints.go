package account

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// planHint names the first plan above the org's that helps and that the org
// could move to by itself. An org on trial can move to its own.
func (e *Entitlements) planHint(format string, helps func(*catalog.Plan) bool) string {
	first := slices.Index(e.Catalog.Plans, e.Plan) + 1
	if e.Plan != nil && !e.Account.TrialEndsAt.IsZero() {
		first--
	}
	for _, plan := range e.Catalog.Plans[first:] {
		if !plan.OperatorOnly && !leavesGroup(e.Plan, plan) && helps(plan) {
			return fmt.Sprintf(format, plan.Name)
		}
	}
	return ""
}

func leavesGroup(from, to *catalog.Plan) bool {
	return from != nil && from.Group != "" && from.Group != to.Group
}

// hint offers an add-on, or else a grant that is on sale, and a plan that help,
// where there are such. Each is named, and what it does follows.
func (e *Entitlements) hint(does string, addOnHelps func(*catalog.AddOn) bool, grantHelps func(*catalog.Grant) bool, planHelps func(*catalog.Plan) bool) string {
	var offers []string
	for _, addOn := range e.Catalog.AddOns {
		if len(offers) == 0 && slices.Contains(addOn.Plans, e.Plan) && e.Account.AddOns[addOn.Name] < addOn.Max && addOnHelps(addOn) {
			offers = append(offers, addOn.Name+" add-on")
		}
	}
	for _, grant := range e.Catalog.Grants {
		if len(offers) == 0 && slices.Contains(grant.Plans, e.Plan) && len(grant.StripePrices) > 0 && grantHelps(grant) {
			offers = append(offers, grant.Name+" purchase")
		}
	}
	if plan := e.planHint("%s plan", planHelps); plan != "" {
		offers = append(offers, plan)
	}
	if len(offers) == 0 {
		return ""
	}
	return "The " + strings.Join(offers, " or the ") + " " + does + "."
}

// ceiling is the most that a plan would admit of a meter in a kind of window, with
// the org's overrides and those of its add-ons that the plan allows.
func (e *Entitlements) ceiling(plan *catalog.Plan, meter *catalog.Meter, per catalog.Per) int64 {
	if len(plan.Quotas[meter.Name]) == 0 {
		return 0
	}
	onPlan := Entitlements{Catalog: e.Catalog, Plan: plan, Account: e.Account, overrides: e.overrides}
	onPlan.foldAddOns()
	q := onPlan.foldLimit(meter, per, MainWindow(&onPlan, meter))
	if q.OptIn {
		q.Over = catalog.Block
	}
	if limit, overageCap, hard := HardLimit(&q.Quota); hard {
		return limit + overageCap
	}
	return math.MaxInt64
}

// addOnRaises reports whether one more of an add-on would raise a quota's limit.
func (e *Entitlements) addOnRaises(addOn *catalog.AddOn, meter *catalog.Meter, q *Quota) bool {
	with := Entitlements{Plan: e.Plan, overrides: e.overrides, addOns: append(slices.Clip(e.addOns), OwnedAddOn{addOn, 1})}
	return with.foldLimit(meter, q.Per, MainWindow(e, meter)).Limit > q.Limit
}

// UnlockedBy names the first plan on offer that has a module, if there is one.
func UnlockedBy(e *Entitlements, module string) string {
	return e.planHint("%s", func(p *catalog.Plan) bool { return slices.Contains(p.Modules, module) })
}
