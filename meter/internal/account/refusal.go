package account

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A Cause is why a request is refused.
type Cause string

// The causes, named as they appear in a problem's code.
const (
	InvalidKey      Cause = "invalid_key"
	BillingRequired Cause = "billing_required"
	ModuleDisabled  Cause = "module_disabled"
	RateLimited     Cause = "rate_limited"
	QuotaExceeded   Cause = "quota_exceeded"
	Unavailable     Cause = "metering_unavailable"
)

// RatePolicy is the name of the rate limit among a request's standings.
const RatePolicy = "rate"

// A Refusal says why a request may not go on. Its texts are fit to show to the
// org's own developers.
type Refusal struct {
	Cause       Cause
	Detail      string
	Reason      string // with ModuleDisabled, not_in_plan or turned_off; for a lapsed org, its State
	UpgradeHint string
	Violated    []string      // the policies that were exceeded
	RetryAfter  time.Duration // 0 when waiting does not help
	Deny        catalog.Deny  // the catalog's own status and code for this refusal
}

// A RefusedError is a change that the org's plan does not allow.
type RefusedError struct {
	Refusal
}

func (e *RefusedError) Error() string { return e.Detail }

// RefuseNoPlan is for an org without a plan that the catalog knows.
func RefuseNoPlan(e *Entitlements) Refusal {
	if e.Account.Plan != "" { // the operator's fault, so the org is not asked to pay
		return Refusal{Cause: Unavailable, Detail: "This node's catalog lacks the org's plan, " + e.Account.Plan + ".", RetryAfter: time.Second}
	}
	return Refusal{
		Cause: BillingRequired, Detail: "This org has no plan.",
		UpgradeHint: e.planHint("Subscribe to a plan, such as %s.", func(*catalog.Plan) bool { return true }),
	}
}

// RefuseLapsed is for an org whose state lacks full access.
func RefuseLapsed(e *Entitlements) Refusal {
	return Refusal{Cause: BillingRequired, Reason: string(e.State), Detail: e.Banners[0].Message}
}

// RefuseModule refuses a module that is not on.
func RefuseModule(e *Entitlements, module string) (Refusal, bool) {
	switch e.Module(module) {
	case ModuleLocked:
		return Refusal{
			Cause: ModuleDisabled, Reason: "not_in_plan",
			Detail: fmt.Sprintf("The %s module is not in this org's plan.", module),
			UpgradeHint: e.hint("includes it",
				func(a *catalog.AddOn) bool { return slices.Contains(a.Modules, module) },
				func(g *catalog.Grant) bool { return slices.Contains(g.Modules, module) },
				func(p *catalog.Plan) bool { return slices.Contains(p.Modules, module) }),
		}, true
	case ModuleOff:
		return Refusal{
			Cause: ModuleDisabled, Reason: "turned_off", Detail: fmt.Sprintf("The %s module is turned off for this org.", module),
		}, true
	default:
		return Refusal{}, false
	}
}

// RefuseMeter is for a meter that the org's plan does not include.
func RefuseMeter(e *Entitlements, meter string) Refusal {
	return Refusal{
		Cause: BillingRequired, Detail: fmt.Sprintf("This org's plan does not include %s.", meter),
		UpgradeHint: e.hint("includes it",
			func(*catalog.AddOn) bool { return false }, // one only adds to a quota that the plan has
			func(g *catalog.Grant) bool { return g.Credits[meter] > 0 },
			func(p *catalog.Plan) bool { return len(p.Quotas[meter]) > 0 }),
	}
}

// RefuseQuota is for a quota that has no room.
func RefuseQuota(e *Entitlements, meter *catalog.Meter, q *Quota) *Refusal {
	if q.onlyCredits {
		return new(RefuseMeter(e, meter.Name))
	}
	window := "for this " + strings.ReplaceAll(string(q.Per), "_", " ")
	if span, rolling := strings.CutPrefix(string(q.Per), "rolling "); rolling {
		window = "in any " + span
	} else if q.Window.End.IsZero() {
		window = "for this org"
	}
	limit, overageCap, _ := HardLimit(&q.Quota)
	if overageCap > 0 {
		window += fmt.Sprintf(", with overage capped at %d,", overageCap)
	}
	sold := MainWindow(e, meter) == q.Per
	return &Refusal{
		Cause: QuotaExceeded, Deny: meter.Deny,
		Detail: fmt.Sprintf("The quota of %d %s %s has no room for this request.", limit, meter.Name, window),
		UpgradeHint: e.hint("allows more",
			func(a *catalog.AddOn) bool { return e.addOnRaises(a, meter, q) },
			func(g *catalog.Grant) bool { return sold && g.Credits[meter.Name] > 0 },
			func(p *catalog.Plan) bool { return e.ceiling(p, meter, q.Per) > limit+overageCap }),
	}
}

// RefuseRate is for a request past the plan's rate limit.
func RefuseRate(e *Entitlements) *Refusal {
	rate := e.Plan.Rate
	return &Refusal{
		Cause: RateLimited, Violated: []string{RatePolicy},
		Detail: fmt.Sprintf("The rate limit of %d requests in %s is exceeded.", rate.Limit, rate.Per),
		UpgradeHint: e.planHint("The %s plan allows more.", func(p *catalog.Plan) bool {
			return p.Rate == nil || p.Rate.Interval() < rate.Interval()
		}),
	}
}

// RefuseWork keeps an org that has lapsed from using anything but free meters.
func RefuseWork(e *Entitlements, meter *catalog.Meter) (Refusal, bool) {
	switch {
	case e.Plan == nil:
		return RefuseNoPlan(e), true
	case e.State.FullAccess() || meter.Free:
		return Refusal{}, false
	default:
		return RefuseLapsed(e), true
	}
}
