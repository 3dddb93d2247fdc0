package account

import (
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A State is where an org is in its life. It follows from the dates in its
// account and the clock, so access never waits for a background job.
type State string

// The states, from the best to the worst.
const (
	Active      State = "active"
	Trial       State = "trial"
	Grace       State = "grace"
	Paused      State = "paused"
	ReadOnly    State = "read_only"
	DeletionDue State = "deletion_due"
	Inactive    State = "inactive" // has no plan
)

var statesByRank = []State{Active, Trial, Grace, Paused, ReadOnly, DeletionDue, Inactive}

// FullAccess reports whether an org in this state may use all that it has.
func (s State) FullAccess() bool { return s == Active || s == Trial || s == Grace }

// A Banner is a message for the org's members, ready to show.
type Banner struct {
	Code     string     `json:"code" enum:"over_quota,deletion_due,subscription_ended,payment_overdue,trial_ended,paused,quota_reached,payment_failed,overage_unpaid,subscription_ending,quota_near,trial,plan_changing"`
	Severity string     `json:"severity" enum:"red,yellow,info"`
	Meter    string     `json:"meter,omitempty"`
	At       *time.Time `json:"at,omitempty" doc:"When what it announces will happen."`
	Message  string     `json:"message"`

	Shortfall int64 `json:"shortfall,omitempty" doc:"With over_quota: how many units of the meter are missing."`
}

// bannersByRank puts the most pressing first.
var bannersByRank = []struct{ code, severity string }{
	{"over_quota", "red"},
	{"deletion_due", "red"}, {"subscription_ended", "red"}, {"payment_overdue", "red"}, {"trial_ended", "red"}, {"paused", "red"},
	{"quota_reached", "red"},
	{"payment_failed", "yellow"}, {"overage_unpaid", "yellow"}, {"subscription_ending", "yellow"}, {"quota_near", "yellow"},
	{"trial", "info"}, {"plan_changing", "info"},
}

// Ranked sorts banners, the most pressing first, and fills in their severity.
func Ranked(banners []Banner) []Banner {
	sorted := []Banner{}
	for _, rank := range bannersByRank {
		for _, b := range banners {
			if b.Code == rank.code {
				b.Severity = rank.severity
				sorted = append(sorted, b)
			}
		}
	}
	return sorted
}

// advance moves an account through the changes of plan that have come due, and
// returns when the last of them did, or the zero time.
func (a *Account) advance(cat *catalog.Catalog, now time.Time) (last time.Time) {
	for _, name := range []*string{&a.Plan, &a.NextPlan} {
		if plan := cat.Plan(*name); plan != nil {
			*name = plan.Name // it may have become an alias
		}
	}
	for a.NextPlan != "" && !now.Before(a.NextPlanAt) {
		last, a.TrialEndsAt = a.NextPlanAt, time.Time{}
		plan := cat.Plan(a.NextPlan)
		if plan == nil {
			a.Plan, a.NextPlan, a.NextPlanAt = a.NextPlan, "", time.Time{}
			break
		}
		if a.falls(cat) {
			a.leaveSubscription(cat)
		}
		a.join(plan, last)
	}
	return last
}

func (a *Account) join(plan *catalog.Plan, at time.Time) {
	a.Plan, a.NextPlan, a.NextPlanAt = plan.Name, "", time.Time{}
	if plan.Expires != nil {
		a.NextPlan, a.NextPlanAt = plan.Expires.Into.Name, at.Add(plan.Expires.After)
	}
}

func (a *Account) startTrial(trial *catalog.Trial, now time.Time) {
	a.Plan, a.TrialEndsAt = trial.Plan.Name, now.Add(trial.Length)
	if trial.Then != nil {
		a.NextPlan, a.NextPlanAt = trial.Then.Name, a.TrialEndsAt
	}
}

// foldLifecycle lets each of the account's dates have its say. The worst state wins.
func (e *Entitlements) foldLifecycle() {
	a, rules := e.Account, &e.Catalog.Lifecycle
	if e.State = Active; e.Plan == nil {
		e.State = Inactive
		return
	}
	switch {
	case a.TrialEndsAt.IsZero():
	case e.passed(a.TrialEndsAt):
		e.enter(ReadOnly, "trial_ended", "The trial has ended. Subscribe to make changes again.", time.Time{})
	default:
		e.enter(Trial, "trial", "The trial ends on ", a.TrialEndsAt)
	}

	switch graceEnds := a.PastDueSince.Add(rules.PaymentGrace); {
	case a.PastDueSince.IsZero() || !e.passed(a.PastDueSince):
	case e.passed(graceEnds):
		e.enter(ReadOnly, "payment_overdue", "A payment is overdue. Pay it to make changes again.", time.Time{})
	default:
		e.enter(Grace, "payment_failed", "A payment has failed. Unless it is paid, the org becomes read-only on ", graceEnds)
	}

	switch graceEnds := a.OverageUnpaidSince.Add(rules.PaymentGrace); {
	case a.OverageUnpaidSince.IsZero() || !e.passed(a.OverageUnpaidSince):
	case e.passed(graceEnds):
		e.enter(Active, "overage_unpaid", "An invoice for overage is overdue. Pay it to go past the plan's limits again.", time.Time{})
	default:
		e.enter(Active, "overage_unpaid", "An invoice for overage is unpaid. Unless it is paid, usage stops at the plan's limits on ", graceEnds)
	}

	switch lapses := a.CancelAt.Add(rules.CancelGrace); {
	case a.CancelAt.IsZero():
	case !e.passed(a.CancelAt):
		e.enter(Active, "subscription_ending", "The subscription ends on ", a.CancelAt)
	case a.falls(e.Catalog):
		e.enter(Grace, "subscription_ending", "The subscription has ended. The org keeps its plan until ", a.NextPlanAt)
	case !e.passed(lapses):
		e.enter(Grace, "subscription_ending", "The subscription has ended. The org becomes read-only on ", lapses)
	case rules.Retention == 0:
		e.enter(ReadOnly, "subscription_ended", "The subscription has ended. Subscribe to make changes again.", time.Time{})
	case !e.passed(lapses.Add(rules.Retention)):
		e.enter(ReadOnly, "subscription_ended", "The subscription has ended. The org's data may be deleted from ", lapses.Add(rules.Retention))
	default:
		e.enter(DeletionDue, "deletion_due", "The subscription has ended, and the org's data may be deleted.", time.Time{})
	}

	if !a.PausedUntil.IsZero() && !e.passed(a.PausedUntil) {
		e.enter(Paused, "paused", "The org is paused until ", a.PausedUntil)
	}
	if a.NextPlan != "" && a.TrialEndsAt.IsZero() {
		e.enter(Active, "plan_changing", "The plan changes to "+a.NextPlan+" on ", a.NextPlanAt)
	}
}

// enter raises a banner, whose message a date completes if there is one.
func (e *Entitlements) enter(state State, code, message string, at time.Time) {
	if slices.Index(statesByRank, state) > slices.Index(statesByRank, e.State) {
		e.State = state
	}
	b := Banner{Code: code, Message: message}
	if !at.IsZero() {
		b.At, b.Message = new(at.UTC()), message+at.UTC().Format("2 January 2006")+"."
	}
	e.Banners = Ranked(append(e.Banners, b))
}

// invoiced reports whether a subscription stands behind the org, so that
// overage would reach an invoice and be paid.
func (e *Entitlements) invoiced() bool {
	ended := !e.Account.CancelAt.IsZero() && e.passed(e.Account.CancelAt)
	owes := !e.Account.OverageUnpaidSince.IsZero() && e.passed(e.Account.OverageUnpaidSince.Add(e.Catalog.Lifecycle.PaymentGrace))
	return e.State.FullAccess() && e.Account.TrialEndsAt.IsZero() && !ended && !owes
}

// Open reports whether the org's state lets a request through.
func Open(e *Entitlements, module string, method []byte) bool {
	if e.State.FullAccess() {
		return true
	}
	rules := &e.Catalog.Lifecycle.ReadOnly
	if slices.Contains(rules.Writable, module) {
		return true
	}
	return slices.Contains(rules.Methods, string(method)) && (module == "" || slices.Contains(rules.Modules, module))
}
