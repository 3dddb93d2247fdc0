package follow

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	kindProblems = "stripe_problems" // by customer
	recountEvery = time.Minute
)

// The kinds of [Problem].
const (
	kindUnknownPrice    = "unknown_price"
	kindUnknownCustomer = "unknown_customer"
	kindMissingCustomer = "missing_customer"
	kindOtherGroup      = "other_group"
	kindGrantRefused    = "grant_refused"
)

var problemKinds = []string{kindUnknownPrice, kindUnknownCustomer, kindMissingCustomer, kindOtherGroup, kindGrantRefused}

// A Problem is something in Stripe that could not be put in force. It goes away
// at the first refresh that no longer meets it.
type Problem struct {
	Kind     string    `json:"kind" enum:"unknown_price,unknown_customer,missing_customer,other_group,grant_refused"`
	Org      string    `json:"org,omitempty"`
	Customer string    `json:"customer"`
	Object   string    `json:"object" doc:"The id in Stripe of what it is about."`
	Since    time.Time `json:"since"`
	Detail   string    `json:"detail"`
	NextStep string    `json:"next_step"`
}

func unknownPrice(holder string, price *stripe.Price) Problem {
	name := price.ID
	if price.LookupKey != "" {
		name += " (" + price.LookupKey + ")"
	}
	return Problem{
		Kind: kindUnknownPrice, Object: price.ID, Detail: fmt.Sprintf("%s has the price %s, which the catalog does not name.", holder, name),
		NextStep: "Add it to the stripe_prices of what it buys, or for a metered price name its meter as a stripe_meter, and reload the catalog.",
	}
}

func unknownCustomer(customer string) Problem {
	return Problem{
		Kind: kindUnknownCustomer, Object: customer, Detail: "Stripe has news of a customer that no org is linked to.",
		NextStep: "If it is an org's, set that org's stripe_customer.",
	}
}

func missingCustomer(customer string, live bool) Problem {
	return Problem{
		Kind: kindMissingCustomer, Object: customer, Detail: "Stripe has no such customer in " + modeName(live) + ".",
		NextStep: "Set the org's stripe_customer to one of this account and mode, or unlink it.",
	}
}

func otherGroup(subscription string, guard *meter.GuardError) Problem {
	return Problem{
		Kind: kindOtherGroup, Object: subscription, Detail: guard.Reason,
		NextStep: "Change the subscription in Stripe, or give the org that plan with leave_group and refresh it.",
	}
}

func grantRefused(paidBy string, refused *meter.FieldError) Problem {
	return Problem{
		Kind: kindGrantRefused, Object: paidBy, Detail: "A grant was paid for and cannot be given: " + refused.Error() + ".",
		NextStep: "Mend the cause and refresh the org, or refund the payment.",
	}
}

func (s *State) unknownPrices() (problems []Problem) {
	for _, sub := range s.Subscriptions {
		items := sub.Items
		if sub.Next != nil {
			items = slices.Concat(items, sub.Next.Items)
		}
		for _, item := range items {
			if sub.Live() && !item.known() && !slices.ContainsFunc(problems, func(p Problem) bool { return p.Object == item.Price.ID }) {
				problems = append(problems, unknownPrice(sub.ID, item.Price))
			}
		}
	}
	return problems
}

// Problems returns the problems of a page of customers.
func (f *Follower) Problems(ctx context.Context, cursor string, limit int) (problems []Problem, next string, err error) {
	byCustomer, next, err := meter.Page[[]Problem](ctx, f.store, meter.ListQuery{Kind: kindProblems, After: cursor, Limit: limit})
	return slices.Concat(byCustomer...), next, err
}

// setProblems runs in the customer's turn.
func (f *Follower) setProblems(ctx context.Context, org, customer string, problems []Problem) error {
	stored, err := meter.Load[[]Problem](ctx, f.store, meter.Ref{Kind: kindProblems, ID: customer})
	if err != nil {
		return err
	}
	for i := range problems {
		p := &problems[i]
		p.Org, p.Customer, p.Since = org, customer, f.thisSecond().UTC()
		if j := slices.IndexFunc(stored.Value, func(old Problem) bool { return old.Kind == p.Kind && old.Object == p.Object }); j >= 0 {
			p.Since = stored.Value[j].Since
		} else {
			f.cfg.Log.Warn("something in Stripe cannot be put in force", "kind", p.Kind, "org", org, "customer", customer, "detail", p.Detail)
		}
	}
	if slices.Equal(stored.Value, problems) {
		return nil
	}
	doc := stored.Removal()
	if stored.Value = problems; len(problems) > 0 {
		doc = stored.Next()
	}
	err = f.store.Put(ctx, doc)
	f.problemsChanged.Store(true)
	return err
}

// watchProblems keeps their gauge, and has a new catalog tried on them.
func (f *Follower) watchProblems(ctx context.Context) {
	var tried *catalog.Catalog
	var counted time.Time
	for stopped := ctx.Err(); stopped == nil; stopped = meter.Pause(ctx, 250*time.Millisecond) {
		if cat := f.cfg.Engine.Catalog(); f.problemsChanged.Swap(false) || cat != tried || time.Since(counted) > recountEvery {
			if f.reviewProblems(ctx, cat != tried) == nil {
				tried, counted = cat, time.Now()
			}
		}
	}
}

func (f *Follower) reviewProblems(ctx context.Context, newCatalog bool) error {
	ctx, cancel := context.WithTimeout(ctx, meter.ChoreTimeout)
	defer cancel()
	counts := map[string]int{}
	for stored, err := range scan.Documents[[]Problem](ctx, f.store, meter.ListQuery{Kind: kindProblems}) {
		if err == nil {
			err = f.reviewCustomer(ctx, stored, newCatalog)
		}
		if err != nil && !f.cfg.Engine.Documents().ReportUnreadable(err) {
			return err
		}
		for _, p := range stored.Value {
			counts[p.Kind]++
		}
	}
	for _, kind := range problemKinds {
		f.metrics.problems.WithLabelValues(kind).Set(float64(counts[kind]))
	}
	return nil
}

func (f *Follower) reviewCustomer(ctx context.Context, stored meter.Versioned[[]Problem], newCatalog bool) error {
	first := stored.Value[0]
	_, err := f.cfg.Engine.LinkOf(ctx, first.Customer)
	switch unlinked := errors.Is(err, meter.ErrUnknownCustomer); {
	// The Stripe account may serve other products, whose customers would pile up.
	case unlinked && (first.Kind != kindUnknownCustomer || f.cfg.Now().Sub(first.Since) > EventLife):
		f.problemsChanged.Store(true)
		return f.store.Put(ctx, stored.Removal())
	case unlinked:
		return nil
	case err == nil && (newCatalog || first.Kind == kindUnknownCustomer):
		return f.prompt(ctx, first.Customer)
	}
	return err
}
