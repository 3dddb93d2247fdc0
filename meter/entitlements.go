package meter

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// Entitlements are what an org may do at one time. The proxy and the control
// API both read them, so the two cannot disagree.
type Entitlements struct {
	Catalog *catalog.Catalog
	Account *Account
	Plan    *catalog.Plan // nil when the org has none that the catalog knows
	Meters  []Entitlement // in the order of Catalog.Meters
	// Valid is the span in which the clock changes nothing.
	Valid catalog.Window
}

// An Entitlement is an org's right to one meter.
type Entitlement struct {
	Meter    *catalog.Meter
	Included bool
	// Quotas has one entry for each window in which the meter is counted.
	Quotas []Quota
}

// A Quota is a plan's quota in its present window. A window that only other
// plans limit is unlimited and not Listed.
type Quota struct {
	catalog.Quota
	Window catalog.Window
	Listed bool
}

// A ModuleState says whether an org can use a module.
type ModuleState string

// The states of a module.
const (
	ModuleOn     ModuleState = "on"
	ModuleOff    ModuleState = "off"    // in the plan, and turned off for the org
	ModuleLocked ModuleState = "locked" // not in the plan
)

// Entitle is the one place where a catalog, an account and a time become
// rights. It reads nothing else.
func Entitle(cat *catalog.Catalog, account *Account, now time.Time) *Entitlements {
	e := &Entitlements{
		Catalog: cat, Account: account, Plan: cat.Plan(account.Plan),
		Meters: make([]Entitlement, len(cat.Meters)), Valid: catalog.Month.At(now, catalog.Cycle{}),
	}
	for i, meter := range cat.Meters {
		var listed []catalog.Quota
		if e.Plan != nil {
			listed = e.Plan.Quotas[meter.Name]
		}
		e.Meters[i] = Entitlement{Meter: meter, Included: meter.Free || len(listed) > 0}
		if !e.Meters[i].Included {
			continue
		}
		windows := meter.Windows
		if meter.Kind == catalog.Gauge {
			windows = []catalog.Per{""}
		}
		for _, per := range windows {
			quota := Quota{Quota: catalog.Quota{Limit: catalog.Unlimited, Per: per}, Window: per.At(now, catalog.Cycle{}), Listed: meter.Free}
			if j := slices.IndexFunc(listed, func(q catalog.Quota) bool { return q.Per == per }); j >= 0 {
				quota.Quota, quota.Listed = listed[j], true
			}
			e.Meters[i].Quotas = append(e.Meters[i].Quotas, quota)
			e.Valid.Start = later(e.Valid.Start, quota.Window.Start)
			if end := quota.Window.End; !end.IsZero() && end.Before(e.Valid.End) {
				e.Valid.End = end
			}
		}
	}
	return e
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// Module says whether the org can use a module.
func (e *Entitlements) Module(name string) ModuleState {
	switch {
	case e.Plan == nil || !slices.Contains(e.Plan.Modules, name):
		return ModuleLocked
	case slices.Contains(e.Account.ModulesOff, name):
		return ModuleOff
	default:
		return ModuleOn
	}
}

// bound is the quota's hard limit, if it has one.
func bound(q *catalog.Quota) (b Bound, hard bool) {
	switch {
	case q.Limit == catalog.Unlimited || q.Over == catalog.Warn:
		return Bound{}, false
	case q.Over != catalog.Bill:
		return Bound{Limit: q.Limit}, true
	case q.Cap == catalog.Unlimited:
		return Bound{}, false
	default:
		return Bound{Limit: q.Limit, Cap: q.Cap}, true
	}
}

// allowance is how many units come before billed ones.
func (q *Quota) allowance() int64 {
	if q.Over == catalog.Bill {
		return q.Limit
	}
	return catalog.Unlimited
}

func (q *Quota) counter(org, meter string) Counter {
	window := string(q.Per)
	if !q.Window.End.IsZero() {
		window += ":" + q.Window.Start.Format("20060102T150405")
	}
	return Counter{Org: org, Meter: meter, Window: window}
}

// upgrade is the first plan above the org's that helps, or nil.
func (e *Entitlements) upgrade(helps func(*catalog.Plan) bool) *catalog.Plan {
	above := e.Catalog.Plans[slices.Index(e.Catalog.Plans, e.Plan)+1:]
	if i := slices.IndexFunc(above, helps); i >= 0 {
		return above[i]
	}
	return nil
}

func (e *Entitlements) hint(format string, helps func(*catalog.Plan) bool) string {
	if plan := e.upgrade(helps); plan != nil {
		return fmt.Sprintf(format, plan.Name)
	}
	return ""
}

// ceiling is the most that a plan admits of a meter in a kind of window.
func ceiling(plan *catalog.Plan, meter string, per catalog.Per) int64 {
	quotas := plan.Quotas[meter]
	if len(quotas) == 0 {
		return 0
	}
	for i := range quotas {
		if b, hard := bound(&quotas[i]); hard && quotas[i].Per == per {
			return b.Limit + b.Cap
		}
	}
	return math.MaxInt64
}
