package account

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
)

const kindCustomer = "stripe_customer" // a customer's id to its [Link]

// ErrUnknownCustomer is for a Stripe customer that no org is linked to.
var ErrUnknownCustomer = errors.New("no org has this Stripe customer")

// ByStripe is behind the changes that come from Stripe.
var ByStripe = Origin{Actor: "stripe"}

// A Link says whose a Stripe customer is, and since when.
type Link struct {
	Org   string    `json:"org"`
	Since time.Time `json:"since"`
}

// LinkOf finds a Stripe customer's org.
func (as *Accounts) LinkOf(ctx context.Context, customer string) (Link, error) {
	link, err := as.storedLink(ctx, customer)
	return link.Value, err
}

// As with any index, the account alone decides whether the entry means anything.
func (as *Accounts) storedLink(ctx context.Context, customer string) (docstore.Versioned[Link], error) {
	link, err := docstore.Load[Link](ctx, as.Documents.Store, docstore.Ref{Kind: kindCustomer, ID: customer})
	if err != nil {
		return link, err
	}
	account, err := as.Stored(ctx, link.Value.Org)
	if errors.Is(err, ErrUnknownOrg) || (err == nil && account.Value.StripeCustomer != customer) {
		err = ErrUnknownCustomer
	}
	return link, err
}

// claimCustomer keeps one subscription from paying for two orgs.
func (as *Accounts) claimCustomer(ctx context.Context, org string, customer *string) error {
	if customer == nil || *customer == "" {
		return nil
	}
	return docstore.RetryConflicts(ctx, func() error {
		link, err := as.storedLink(ctx, *customer)
		switch {
		case errors.Is(err, ErrUnknownCustomer):
			link.Value = Link{org, as.today()}
			return as.Documents.Save(ctx, link.Next())
		case err == nil && link.Value.Org != org:
			return &FieldError{"stripe_customer", "another org has this customer; unlink it there first"}
		}
		return err
	})
}

// Followed is the subscription in Stripe that an account last took its plan from.
type Followed struct {
	ID     string `json:"id"`
	Status string `json:"status"` // Stripe's, or CollectionPaused
}

// The statuses that [Accounts.Follow] tells from the others.
const (
	SubscriptionEnded = "canceled"
	CollectionPaused  = "collection_paused"
)

// Subscribed is what a customer's subscriptions come to.
type Subscribed struct {
	Customer string
	// Followed is the one that decides the plan, and is zero if none does.
	Followed
	Plan        *catalog.Plan // nil if its price is unknown
	Dates       Subscription
	PausedUntil time.Time
	// Old is set if it had ended before the customer was linked.
	Old bool
	// AddOns is all that is bought. AddOnsApart is what subscriptions without a
	// plan buy, with 0 for what they once did.
	AddOns, AddOnsApart map[string]int64
	// An unknown price may stand for a better plan or for an add-on, so with these
	// set nothing of the kind is taken away.
	PlanInDoubt, AddOnsInDoubt bool
}

// Follow puts a customer's subscriptions in force, in one audited change or in
// none. A plan outside the org's group is a [GuardError], and changes nothing.
func (as *Accounts) Follow(ctx context.Context, org string, s Subscribed) (Account, error) {
	cat := as.Catalog()
	return as.Change(ctx, as.behindStripe(ctx, org), org, "stripe.follow", func(a *Draft) error {
		if a.StripeCustomer != s.Customer {
			return ErrUnknownCustomer
		}
		current := cat.Plan(a.Plan)
		switch decides := a.heeds(&s, current); {
		case decides && s.Plan != nil && leavesGroup(current, s.Plan):
			return &GuardError{fmt.Sprintf("The %s plan is outside this org's group, %s.", s.Plan.Name, current.Group)}
		case decides:
			a.follow(cat, &s, current)
			a.advance(cat, as.Now())
			if s.Status != SubscriptionEnded {
				return nil
			}
		case s.ID == a.Followed.ID:
			a.Followed.Status = s.Status
		}
		for name, quantity := range s.AddOnsApart {
			a.followAddOn(name, quantity, s.AddOnsInDoubt)
		}
		return nil
	})
}

// heeds takes an end into account once, so that what an operator does afterwards stands.
func (a *Account) heeds(s *Subscribed, current *catalog.Plan) bool {
	following := a.Followed.ID != "" && a.Followed.Status != SubscriptionEnded
	givenByHand := current != nil && current.OperatorOnly && current != s.Plan
	switch {
	case s.ID == "":
		return false
	case s.Status != SubscriptionEnded && (!givenByHand || s.Dates.CancelAt.IsZero()):
		return s.Plan != nil || following
	case s.Plan != nil && leavesGroup(current, s.Plan):
		return false
	case s.ID == a.Followed.ID:
		return following && !givenByHand
	case s.Plan == nil || givenByHand:
		return false
	default:
		return !s.Old || current == nil || !a.TrialEndsAt.IsZero()
	}
}

func (a *Account) follow(cat *catalog.Catalog, s *Subscribed, current *catalog.Plan) {
	plan := s.Plan
	if plan == nil || (s.PlanInDoubt && slices.Index(cat.Plans, plan) < slices.Index(cat.Plans, current)) {
		plan = current
	}
	if s.Status == CollectionPaused || a.Followed.Status == CollectionPaused { // any other pause is support's
		a.PausedUntil = s.PausedUntil
	}
	a.Followed, a.Subscription = s.Followed, s.Dates
	for _, addOn := range cat.AddOns {
		if len(addOn.StripePrices) > 0 {
			a.followAddOn(addOn.Name, s.AddOns[addOn.Name], s.AddOnsInDoubt)
		}
	}
	if plan == nil {
		return
	}
	if next := cat.Plan(a.NextPlan); next != nil && leavesGroup(plan, next) {
		a.NextPlan, a.NextPlanAt = "", time.Time{}
	}
	if a.Plan = plan.Name; plan.FallsTo != nil && !a.CancelAt.IsZero() && (a.NextPlan == "" || a.NextPlan == plan.Name) {
		a.NextPlan, a.NextPlanAt = plan.FallsTo.Name, a.CancelAt.Add(cat.Lifecycle.CancelGrace)
	}
}

func (a *Account) followAddOn(name string, quantity int64, inDoubt bool) {
	switch {
	case inDoubt && quantity < a.AddOns[name]:
	case quantity == 0:
		delete(a.AddOns, name)
	default:
		a.AddOns = nilmap.With(a.AddOns, name, quantity)
	}
}

// falls reports whether the next plan is where the end of the subscription leaves the org.
func (a *Account) falls(cat *catalog.Catalog) bool {
	plan := cat.Plan(a.Plan)
	return plan != nil && plan.FallsTo != nil && plan.FallsTo.Name == a.NextPlan && !a.CancelAt.IsZero() && !a.NextPlanAt.Before(a.CancelAt)
}

// leaveSubscription drops all that was paid for.
func (a *Account) leaveSubscription(cat *catalog.Catalog) {
	a.Subscription, a.AddOns = Subscription{}, maps.Clone(a.AddOns) // a copy of an account shares the map
	maps.DeleteFunc(a.AddOns, func(name string, _ int64) bool {
		addOn := cat.AddOn(name)
		return addOn != nil && len(addOn.StripePrices) > 0
	})
}
