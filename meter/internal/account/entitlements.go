package account

import (
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
)

// Entitlements are what an org may do at one time: its plan, add-ons, grants,
// overrides and state folded together. The proxy and the control API both read
// them, so the two cannot disagree.
type Entitlements struct {
	Catalog *catalog.Catalog
	Account *Account      // with the changes of plan that have come due
	Plan    *catalog.Plan // nil when the org has none that the catalog knows
	State   State
	Banners []Banner      // those that follow from the state, the most pressing first
	Meters  []Entitlement // in the order of Catalog.Meters
	// Valid is the span in which the clock changes nothing.
	Valid catalog.Window

	now       time.Time
	changed   time.Time    // the latest of the account's dates that has passed
	changes   time.Time    // the earliest that has not
	modules   []string     // had, whether on or off
	addOns    []OwnedAddOn // those that the plan allows
	overrides []Override   // those in force, oldest first
}

// An OwnedAddOn is an add-on and how many of it an org has.
type OwnedAddOn struct {
	*catalog.AddOn
	Quantity int64
}

// An Entitlement is an org's right to one meter.
type Entitlement struct {
	Meter    *catalog.Meter
	Included bool
	// Quotas has one entry for each window in which the meter is counted.
	Quotas []Quota
}

// A ModuleState says whether an org can use a module.
type ModuleState string

// The states of a module.
const (
	ModuleOn     ModuleState = "on"
	ModuleOff    ModuleState = "off"    // had, and turned off for the org
	ModuleLocked ModuleState = "locked" // not had
)

// Entitle is the one place where a catalog, an account and a time become
// rights. It reads nothing else, and changes nothing.
func Entitle(cat *catalog.Catalog, account *Account, now time.Time) *Entitlements {
	current := *account
	e := &Entitlements{Catalog: cat, Account: &current, Valid: catalog.Month.At(now, catalog.Cycle{}), now: now}
	e.passed(current.advance(cat, now))
	if current.NextPlan != "" {
		e.passed(current.NextPlanAt)
	}
	e.Plan = cat.Plan(current.Plan)
	e.foldLifecycle()
	if !current.Anchor.IsZero() {
		e.within(BillingMonth(e))
	}
	for _, o := range current.Overrides {
		if e.lasts(o.ExpiresAt) {
			e.overrides = append(e.overrides, o)
		}
	}
	e.foldAddOns()
	e.foldModules()
	e.Meters = make([]Entitlement, len(cat.Meters))
	for i, meter := range cat.Meters {
		e.Meters[i] = e.foldMeter(meter)
	}
	return e
}

// passed reports whether one of the account's dates has come. Asking is what
// keeps Valid on this side of it.
func (e *Entitlements) passed(date time.Time) bool {
	if e.now.Before(date) {
		e.within(catalog.Window{End: date})
		e.changes = dates.Earliest(e.changes, date)
		return false
	}
	e.within(catalog.Window{Start: date})
	e.changed = dates.Later(e.changed, date)
	return true
}

func (e *Entitlements) within(w catalog.Window) {
	e.Valid.Start = dates.Later(e.Valid.Start, w.Start)
	if !w.End.IsZero() && w.End.Before(e.Valid.End) {
		e.Valid.End = w.End
	}
}

// BillingMonth is the span of one invoice for overage, which an annual plan too
// is billed monthly.
func BillingMonth(e *Entitlements) catalog.Window {
	return catalog.BillingMonth.At(e.now, Cycle(&e.Account.Subscription))
}

func (e *Entitlements) foldAddOns() {
	for _, addOn := range e.Catalog.AddOns {
		if quantity := e.Account.AddOns[addOn.Name]; quantity > 0 && slices.Contains(addOn.Plans, e.Plan) {
			e.addOns = append(e.addOns, OwnedAddOn{addOn, quantity})
		}
	}
}

func (e *Entitlements) foldModules() {
	if e.Plan == nil {
		return
	}
	e.modules = slices.Clone(e.Plan.Modules)
	if trial := e.Catalog.Lifecycle.Trial; trial != nil && !e.Account.TrialEndsAt.IsZero() {
		e.modules = slices.DeleteFunc(e.modules, func(module string) bool { return slices.Contains(trial.Without, module) })
	}
	for _, addOn := range e.addOns {
		e.modules = append(e.modules, addOn.Modules...)
	}
	for _, o := range e.overrides {
		if o.Module != "" {
			e.modules = append(e.modules, o.Module)
		}
	}
	for _, g := range e.Account.Grants {
		if len(g.Modules) > 0 && e.lasts(g.ExpiresAt) {
			e.modules = append(e.modules, g.Modules...)
		}
	}
}

// Module says whether the org has a module, and has it on.
func (e *Entitlements) Module(name string) ModuleState {
	switch {
	case !slices.Contains(e.modules, name):
		return ModuleLocked
	case slices.Contains(e.Account.ModulesOff, name):
		return ModuleOff
	default:
		return ModuleOn
	}
}

// Time is the time for which the entitlements were worked out.
func Time(e *Entitlements) time.Time { return e.now }

// LastDate is the latest of the account's dates that has passed, or the zero time.
func LastDate(e *Entitlements) time.Time { return e.changed }

// NextDate is the earliest of the account's dates that is still to come, or the zero time.
func NextDate(e *Entitlements) time.Time { return e.changes }

// AddOnsInForce are the org's add-ons that its plan allows.
func AddOnsInForce(e *Entitlements) []OwnedAddOn { return e.addOns }

// OverridesInForce are those that have not expired, oldest first.
func OverridesInForce(e *Entitlements) []Override { return e.overrides }
