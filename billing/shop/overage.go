package shop

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// Stripe drops the usage of a metered item that is swapped or deleted, and an
// annual subscription cannot hold a monthly one. So metered items live on an
// overage subscription: monthly, anchored like the plan's, and never edited.
// When the plan changes it ends with an invoice, and another begins where it ended.

// The metadata of an overage subscription.
const (
	planKey  = "tollgate_overage_plan" // the plan whose prices it has
	forKey   = "tollgate_overage_for"  // that plan's subscription
	movedKey = "tollgate_moved_from"   // an item that it took over from that subscription
	// formerPlan is no plan's name, so what is marked with it is replaced.
	formerPlan = "(former)"
)

const maxSteps = 10

type observer struct{ *Shop }

func (observer) Stored(context.Context, follow.Event) error { return nil }

func (o observer) Refreshed(ctx context.Context, org string, state follow.State) error {
	if o.nextStep(o.viewOf(meter.Account{Org: org}, state)) == nil {
		return nil
	}
	defer o.agenda.Nudge(org)
	return o.agenda.Wake(ctx, org, o.cfg.Now().Truncate(time.Minute).Add(time.Minute)) // in case this node dies first
}

// keepInStep is the job. It reads Stripe again after each step.
func (s *Shop) keepInStep(ctx context.Context, org string) (never time.Time, err error) {
	for range maxSteps {
		v, err := s.look(ctx, org)
		if stripeapi.IsMissing(err) || errors.Is(err, meter.ErrUnknownOrg) {
			return never, nil
		} else if err != nil {
			return never, err
		}
		step := s.nextStep(v)
		if step == nil {
			return never, nil
		}
		err = step(ctx)
		if stuck, ok := errors.AsType[*billing.ConflictError](err); ok && stuck.Code == "not_on_sale" {
			s.cfg.Log.Error("an org's overage will not be invoiced until this is mended and the org refreshed", "org", org, "problem", err)
			return never, nil
		} else if err != nil {
			return never, err
		}
	}
	return never, fmt.Errorf("the overage subscription of %s is still out of step after %d steps", org, maxSteps)
}

// nextStep is nil when the customer's subscriptions are as they should be. It makes no call itself.
func (s *Shop) nextStep(v *view) func(context.Context) error {
	for _, sub := range v.Subscriptions {
		switch {
		case !sub.Live() && sub.Metadata[collectKey] != "":
			return func(ctx context.Context) error { return s.keepCollecting(ctx, sub) }
		case v.has(func(other *follow.Subscription) bool { return doubles(sub, other) }):
			return func(ctx context.Context) error { return s.dropDouble(ctx, sub) }
		case sub.Live() && v.replaced(sub):
			return func(ctx context.Context) error { return s.end(ctx, v, sub, false) }
		case sub.Live() && len(meteredItems(sub)) > 0 && v.has(func(heir *follow.Subscription) bool { return tookOver(heir, sub) }):
			return func(ctx context.Context) error { return s.dropMetered(ctx, sub) }
		}
	}
	if v.sub != nil && v.sub.Plan == nil {
		return nil // an unknown price changes nothing
	}
	for _, sub := range v.Subscriptions {
		switch {
		case !sub.Live():
		case !ours(sub) && v.sub != nil && (sub == v.sub || onlyMetered(sub)) && slices.ContainsFunc(sub.Items, v.ofAnotherPlan):
			return func(ctx context.Context) error { return s.takeOverMetered(ctx, v, formerPlan) }
		case !ours(sub):
		case !v.fits(sub):
			return func(ctx context.Context) error { return s.end(ctx, v, sub, false) }
		case sub.CancelAtPeriodEnd != (v.planEnds().Unix() == sub.CurrentPeriodEnd):
			// Stripe then ends it on the very second that the plan ends, whenever we hear of that.
			return func(ctx context.Context) error {
				return s.update(ctx, sub, &stripe.SubscriptionParams{CancelAtPeriodEnd: new(!sub.CancelAtPeriodEnd)})
			}
		case cardID(sub) != cardID(v.sub):
			return func(ctx context.Context) error {
				return s.update(ctx, sub, &stripe.SubscriptionParams{DefaultPaymentMethod: new(cardID(v.sub))})
			}
		}
	}
	if lacking := v.unbilledMeters(); len(lacking) > 0 {
		return func(ctx context.Context) error { return s.startOverage(ctx, v, lacking) }
	}
	return nil
}

func (v *view) has(matches func(*follow.Subscription) bool) bool {
	return slices.ContainsFunc(v.Subscriptions, matches)
}

func (v *view) replaced(lapsed *follow.Subscription) bool {
	return v.has(func(sub *follow.Subscription) bool { return sub.Live() && sub.Metadata[replacesKey] == lapsed.ID })
}

// doubles reports whether all that one of our overage subscriptions would invoice
// is on another too. A call that timed out can take effect after its repeat.
func doubles(sub, other *follow.Subscription) bool {
	return sub != other && sub.Live() && other.Live() && ours(sub) && ours(other) && other.CurrentPeriodStart <= sub.CurrentPeriodStart &&
		slices.EqualFunc(sub.Items, other.Items, func(a, b follow.Item) bool { return a.Price.ID == b.Price.ID })
}

func ours(sub *follow.Subscription) bool { return sub.Metadata[planKey] != "" && onlyMetered(sub) }

func meteredItems(sub *follow.Subscription) []follow.Item {
	return slices.DeleteFunc(slices.Clone(sub.Items), func(item follow.Item) bool { return item.StripeMeter == "" })
}

func onlyMetered(sub *follow.Subscription) bool {
	return !slices.ContainsFunc(sub.Items, func(item follow.Item) bool { return !stripeapi.Metered(item.Price) })
}

func bills(sub *follow.Subscription, stripeMeter string) bool {
	return slices.ContainsFunc(sub.Items, func(item follow.Item) bool { return item.StripeMeter == stripeMeter })
}

func cardID(sub *follow.Subscription) string {
	if sub.DefaultPaymentMethod == nil {
		return ""
	}
	return sub.DefaultPaymentMethod.ID
}

func (v *view) ofAnotherPlan(item follow.Item) bool {
	return item.StripeMeter != "" && slices.ContainsFunc(v.cat.Plans, func(plan *catalog.Plan) bool {
		return plan != v.sub.Plan && item.Price.LookupKey == plan.Name+"_"+item.StripeMeter
	})
}

// planEnds is when the subscription ends or moves to another plan, or the zero time.
func (v *view) planEnds() time.Time {
	if next := v.sub.Next; next != nil && next.Plan != v.sub.Plan {
		return meter.Earliest(v.sub.End(), next.Start)
	}
	return v.sub.End()
}

func (v *view) madeFor(sub *follow.Subscription, plan *catalog.Plan) bool {
	return v.sub != nil && sub.Metadata[forKey] == v.sub.ID && v.cat.Plan(sub.Metadata[planKey]) == plan
}

// fits reports whether one of our overage subscriptions may go on. It gives way
// to a metered item that somebody else has added, which would bill the same usage.
func (v *view) fits(sub *follow.Subscription) bool {
	const dayAndTime = "02 15:04:05"
	return v.sub != nil && v.madeFor(sub, v.sub.Plan) &&
		stripeapi.Time(sub.BillingCycleAnchor).Format(dayAndTime) == stripeapi.Time(v.sub.BillingCycleAnchor).Format(dayAndTime) &&
		!v.has(func(other *follow.Subscription) bool {
			return other != sub && other.Live() && slices.ContainsFunc(meteredItems(sub), func(item follow.Item) bool { return bills(other, item.StripeMeter) })
		})
}

// unbilledMeters are the plan's billed quotas that no live subscription has an item for.
func (v *view) unbilledMeters() []overagePrice {
	if v.sub == nil || (v.sub.Status != stripe.SubscriptionStatusActive && v.sub.Status != stripe.SubscriptionStatusPastDue) {
		return nil
	}
	if ends := v.planEnds(); !ends.IsZero() && !v.now.Before(ends) {
		return nil // Stripe is about to say what follows
	}
	return slices.DeleteFunc(overagePrices(v.sub.Plan), func(p overagePrice) bool {
		return v.has(func(sub *follow.Subscription) bool { return sub.Live() && bills(sub, p.StripeMeter) })
	})
}

// meteredPrices chooses for each meter the price that the org already pays on
// this plan, or else the catalog's, or else the last that the org had.
func (v *view) meteredPrices(prices priceList, plan *catalog.Plan, wanted []overagePrice) (chosen []*stripe.Price, err error) {
	for _, p := range wanted {
		var same, other []*stripe.Price
		for _, sub := range v.Subscriptions {
			for _, item := range sub.Items {
				if item.StripeMeter == p.StripeMeter && v.madeFor(sub, plan) {
					same = append(same, item.Price)
				} else if item.StripeMeter == p.StripeMeter && !p.UnitPrice.Valid {
					other = append(other, item.Price)
				}
			}
		}
		choices := slices.Concat(same, []*stripe.Price{prices[p.key]}, other)
		i := slices.IndexFunc(choices, func(price *stripe.Price) bool {
			return price != nil && price.Active && stripeapi.Metered(price) && cycleOf(price) == Monthly
		})
		if i < 0 {
			return nil, notOnSale(fmt.Sprintf("Overage of %s on the %s plan (lookup key %s)", p.meter, plan.Name, p.key), Monthly)
		}
		chosen = append(chosen, choices[i])
	}
	return chosen, nil
}

// startOverage begins with the billing month, or where the last subscription
// for these meters ended, so that no second is billed twice however late it runs.
func (s *Shop) startOverage(ctx context.Context, v *view, lacking []overagePrice) error {
	prices, err := s.priceList(ctx, v)
	if err != nil {
		return err
	}
	chosen, err := v.meteredPrices(prices, v.sub.Plan, lacking)
	if err != nil {
		return err
	}
	month := catalog.BillingMonth.At(v.now, catalog.Cycle{Anchor: stripeapi.Time(v.sub.BillingCycleAnchor)})
	from := max(month.Start.Unix(), v.sub.CurrentPeriodStart)
	for _, sub := range v.Subscriptions {
		if !slices.ContainsFunc(lacking, func(p overagePrice) bool { return bills(sub, p.StripeMeter) }) {
			continue
		}
		if sub.EndedAt < from {
			continue
		}
		billed, err := s.billedUntil(ctx, v, sub)
		if err != nil {
			return err
		}
		from = max(from, billed)
	}
	return s.createOverage(ctx, v, chosen, from, map[string]string{planKey: v.sub.Plan.Name})
}
