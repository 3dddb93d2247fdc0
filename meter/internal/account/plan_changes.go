package account

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

const maxLabels = 32

var label = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.:=-]{0,63}$`)

// An OrgChange sets the fields that are not nil.
type OrgChange struct {
	// Plan is active at once: it ends a trial, a lapse or a cancellation.
	Plan           *string
	StripeCustomer *string // empty unlinks the customer
	Labels         *[]string
	// LeaveGroup lets an operator give a plan of another group.
	LeaveGroup bool
}

// PutOrg creates an org or changes it. One created without a plan starts the
// catalog's trial, if there is one.
func (as *Accounts) PutOrg(ctx context.Context, by Origin, org string, c OrgChange) (Account, error) {
	cat := as.Catalog()
	if err := c.check(cat, org); err != nil {
		return Account{}, err
	}
	if err := as.index(ctx, docstore.Ref{Kind: KindOrg, ID: org}, org); err != nil {
		return Account{}, err
	}
	if err := as.claimCustomer(ctx, org, c.StripeCustomer); err != nil {
		return Account{}, err
	}
	return as.Change(ctx, by, org, actionPutOrg, func(a *Draft) error {
		if trial := cat.Lifecycle.Trial; c.Plan != nil {
			if err := a.takePlan(cat, cat.Plan(*c.Plan), by, c.LeaveGroup, as.today()); err != nil {
				return err
			}
		} else if a.isNew && trial != nil {
			a.startTrial(trial, as.today())
		}
		if c.StripeCustomer != nil {
			a.StripeCustomer = *c.StripeCustomer
		}
		if c.Labels != nil {
			a.Labels = slices.Compact(slices.Sorted(slices.Values(*c.Labels)))
		}
		return nil
	})
}

// CheckOrgChange says why [Accounts.PutOrg] would refuse a change to an account, or nil.
func (as *Accounts) CheckOrgChange(by Origin, a Account, c OrgChange) error {
	cat := as.Catalog()
	if err := c.check(cat, a.Org); err != nil || c.Plan == nil {
		return err
	}
	return a.takePlan(cat, cat.Plan(*c.Plan), by, c.LeaveGroup, as.today())
}

// today is the time for an account's dates, which are whole seconds like Stripe's.
func (as *Accounts) today() time.Time { return as.Now().UTC().Truncate(time.Second) }

func (c *OrgChange) check(cat *catalog.Catalog, org string) error {
	switch {
	case !orgID.MatchString(org):
		return &FieldError{"org", "use 1 to 128 letters, digits and _ . : @ -, starting with a letter or digit"}
	case c.Plan != nil && cat.Plan(*c.Plan) == nil:
		return unknownPlan(cat, "plan", *c.Plan)
	case c.StripeCustomer != nil && *c.StripeCustomer != "" && !stripeCustomer.MatchString(*c.StripeCustomer):
		return &FieldError{"stripe_customer", `use the customer's id in Stripe, which starts with "cus_"`}
	case c.Labels != nil && (len(*c.Labels) > maxLabels || slices.ContainsFunc(*c.Labels, func(l string) bool { return !label.MatchString(l) })):
		return &FieldError{"labels", fmt.Sprintf("give at most %d, each of 1 to 64 letters, digits and _ . : = -", maxLabels)}
	}
	return nil
}

func unknownPlan(cat *catalog.Catalog, field, name string) error {
	return NotInCatalog(field, name, cat.Plans, func(p *catalog.Plan) string { return p.Name })
}

// NotInCatalog refuses a name, and suggests the nearest of those known.
func NotInCatalog[T any](field, name string, known []T, nameOf func(T) string) error {
	names := make([]string, len(known))
	for i, k := range known {
		names[i] = nameOf(k)
	}
	return &FieldError{field, fmt.Sprintf("%.80q is not in the catalog; %s", name, catalog.Suggest(name, names))}
}

func (a *Account) takePlan(cat *catalog.Catalog, plan *catalog.Plan, by Origin, leaveGroup bool, now time.Time) error {
	current := cat.Plan(a.Plan)
	// Ending a trial or a lapse gives the plan as surely as moving to it does.
	if plan != current || !a.TrialEndsAt.IsZero() || !a.PastDueSince.IsZero() || !a.CancelAt.IsZero() {
		if err := guardPlan(current, plan, by, leaveGroup); err != nil {
			return err
		}
	}
	if plan != current || !a.TrialEndsAt.IsZero() || a.falls(cat) { // giving the same plan again does not put off its expiry
		a.join(plan, now)
	}
	a.Plan, a.TrialEndsAt, a.PastDueSince, a.CancelAt = plan.Name, time.Time{}, time.Time{}, time.Time{}
	return nil
}

func guardPlan(from, to *catalog.Plan, by Origin, leaveGroup bool) error {
	switch {
	case to.OperatorOnly && !by.Operator:
		return &GuardError{fmt.Sprintf("Only an operator can give the %s plan.", to.Name)}
	case leavesGroup(from, to) && (!by.Operator || !leaveGroup):
		return &GuardError{fmt.Sprintf("The %s plan is outside this org's group, %s. An operator can move it there with leave_group.", to.Name, from.Group)}
	}
	return nil
}

// A GuardError is a change of plan that the catalog keeps from this caller.
type GuardError struct {
	Reason string
}

func (e *GuardError) Error() string { return e.Reason }

// A Subscription is the dates that decide an org's windows and its state. A
// zero time is one that is not set.
type Subscription struct {
	// Anchor and Months give the billing period. Without an anchor it follows
	// the calendar.
	Anchor       time.Time `json:"anchor,omitzero"`
	Months       int       `json:"months,omitempty"`
	TrialEndsAt  time.Time `json:"trial_ends_at,omitzero"`
	PastDueSince time.Time `json:"past_due_since,omitzero"`
	CancelAt     time.Time `json:"cancel_at,omitzero"`
	// OverageUnpaidSince is when an invoice for overage alone first went unpaid.
	OverageUnpaidSince time.Time `json:"overage_unpaid_since,omitzero"`
	// The org moves to NextPlan at NextPlanAt, which also ends a trial.
	NextPlan   string    `json:"next_plan,omitempty"`
	NextPlanAt time.Time `json:"next_plan_at,omitzero"`
}

// Cycle is the billing period that a subscription gives.
func Cycle(s *Subscription) catalog.Cycle {
	return catalog.Cycle{Anchor: s.Anchor, Months: s.Months}
}

// SetSubscription replaces an org's dates.
func (as *Accounts) SetSubscription(ctx context.Context, by Origin, org string, s Subscription) (Account, error) {
	cat := as.Catalog()
	for field, date := range map[string]*time.Time{
		"anchor": &s.Anchor, "trial_ends_at": &s.TrialEndsAt, "past_due_since": &s.PastDueSince, "cancel_at": &s.CancelAt, "next_plan_at": &s.NextPlanAt,
	} {
		if *date = date.UTC().Truncate(time.Second); !date.IsZero() && (date.Year() < 2000 || date.Year() >= 2100) {
			return Account{}, &FieldError{field, "use a time from 2000 to 2099, or leave it out"}
		}
	}
	next := cat.Plan(s.NextPlan)
	switch {
	case s.Months < 0 || s.Months > 36 || (s.Months > 1 && s.Anchor.IsZero()):
		return Account{}, &FieldError{"months", "use 1 to 36, together with an anchor"}
	case (s.NextPlan == "") != s.NextPlanAt.IsZero():
		return Account{}, &FieldError{"next_plan_at", "it goes with next_plan: give both or neither"}
	case s.NextPlan != "" && next == nil:
		return Account{}, unknownPlan(cat, "next_plan", s.NextPlan)
	case next != nil:
		s.NextPlan = next.Name
	}
	return as.Change(ctx, by, org, "subscription.set", func(a *Draft) error {
		if next != nil && next != cat.Plan(a.NextPlan) {
			if err := guardPlan(cat.Plan(a.Plan), next, by, false); err != nil {
				return err
			}
		}
		a.Subscription = s
		return nil
	})
}

// CheckPause says why [Accounts.Pause] would refuse a time, or nil.
func (as *Accounts) CheckPause(until time.Time) error {
	until = until.Truncate(time.Second)
	longest, now := as.Catalog().Lifecycle.MaxPause, as.today()
	if !until.IsZero() && (!until.After(now) || until.Sub(now) > longest) {
		return &FieldError{"until", "use a time in the future, no later than " + now.Add(longest).Format(time.RFC3339)}
	}
	return nil
}

// Pause makes an org read-only until a time. A zero time ends the pause.
func (as *Accounts) Pause(ctx context.Context, by Origin, org string, until time.Time) (Account, error) {
	until = until.UTC().Truncate(time.Second)
	if err := as.CheckPause(until); err != nil {
		return Account{}, err
	}
	return as.Change(ctx, by, org, "org.pause", func(a *Draft) error {
		a.PausedUntil = until
		return nil
	})
}
