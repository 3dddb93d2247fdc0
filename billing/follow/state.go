package follow

import (
	"cmp"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A State is what Stripe holds of one customer, read against the catalog.
type State struct {
	Customer      string
	Subscriptions []*Subscription // of every status, newest first
	// Deciding is the one that decides the plan. It may have ended, and is nil if
	// the customer never had one.
	Deciding *Subscription

	overageUnpaidSince time.Time // of an invoice from a metered subscription beside the deciding one

	// An [Observer] is also told when the state was put in force, and of the first
	// event that called for it, if one did. They are zero if it was read again.
	AppliedAt, EventCreated, EventReceivedAt time.Time
}

// A Subscription is Stripe's, with its schedule and discounts expanded.
type Subscription struct {
	*stripe.Subscription
	Items []Item        // all of them
	Plan  *catalog.Plan // nil if no item buys one
	Next  *Phase        // of its schedule, if there is one to come
	// PastDueSince is when a payment first failed. Only the deciding one has it.
	PastDueSince time.Time
}

// A Phase is what a subscription will hold from a time on. Its items have no ids.
type Phase struct {
	Start time.Time
	Items []Item
	Plan  *catalog.Plan
}

// An Item is a price, a quantity and what they buy.
type Item struct {
	*stripe.SubscriptionItem
	Buys        catalog.Purchase // zero if the catalog does not name the price
	StripeMeter string           // the catalog's stripe_meter that it bills, if any
}

// known reports whether the catalog accounts for the item.
func (i Item) known() bool { return i.Buys.Key != "" || i.StripeMeter != "" }

// statusesByRank are those of a subscription that has begun, the best first.
var statusesByRank = []stripe.SubscriptionStatus{
	stripe.SubscriptionStatusActive, stripe.SubscriptionStatusPastDue, stripe.SubscriptionStatusUnpaid,
	stripe.SubscriptionStatusPaused, stripe.SubscriptionStatusCanceled,
}

// standing is -1 until the first payment has been made.
func (s *Subscription) standing() int {
	if s.Status == stripe.SubscriptionStatusTrialing {
		return 0
	}
	return slices.Index(statusesByRank, s.Status)
}

// Live reports whether the subscription has begun and not ended.
func (s *Subscription) Live() bool {
	return s.standing() >= 0 && s.Status != stripe.SubscriptionStatusCanceled
}

// End is when the subscription ended or is set to, or the zero time.
func (s *Subscription) End() time.Time {
	switch schedule := s.Schedule; {
	case s.Status == stripe.SubscriptionStatusCanceled:
		return stripeapi.Time(cmp.Or(s.EndedAt, s.CanceledAt, s.CurrentPeriodEnd))
	case s.CancelAt != 0:
		return stripeapi.Time(s.CancelAt)
	case s.CancelAtPeriodEnd:
		return stripeapi.Time(s.CurrentPeriodEnd)
	case schedule != nil && schedule.EndBehavior == stripe.SubscriptionScheduleEndBehaviorCancel && len(schedule.Phases) > 0:
		return stripeapi.Time(schedule.Phases[len(schedule.Phases)-1].EndDate)
	}
	return time.Time{}
}

// inDoubt reports whether an item could be a plan or an add-on under a new price.
func (s *Subscription) inDoubt() bool {
	return slices.ContainsFunc(s.Items, func(i Item) bool { return !i.known() && !stripeapi.Metered(i.Price) })
}

func bestPlan(cat *catalog.Catalog, items []Item) (best *catalog.Plan) {
	for _, item := range items {
		if slices.Index(cat.Plans, item.Buys.Plan) > slices.Index(cat.Plans, best) {
			best = item.Buys.Plan
		}
	}
	return best
}

// ranked lists the subscriptions that have a say in the plan, the deciding one first.
func (s *State) ranked(cat *catalog.Catalog) []*Subscription {
	ranked := slices.DeleteFunc(slices.Clone(s.Subscriptions), func(sub *Subscription) bool {
		return sub.standing() < 0 || (sub.Plan == nil && !sub.inDoubt())
	})
	slices.SortStableFunc(ranked, func(a, b *Subscription) int {
		return cmp.Or(
			trueFirst(a.Live(), b.Live()),
			cmp.Compare(b.EndedAt, a.EndedAt),
			trueFirst(a.Plan != nil, b.Plan != nil),
			cmp.Compare(a.standing(), b.standing()),
			cmp.Compare(slices.Index(cat.Plans, b.Plan), slices.Index(cat.Plans, a.Plan)),
		)
	})
	return ranked
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	default:
		return 1
	}
}

// subscribed folds all of the subscriptions into what the account takes from them.
func (s *State) subscribed(cat *catalog.Catalog, link meter.Link) meter.Subscribed {
	out := meter.Subscribed{Customer: s.Customer, AddOns: map[string]int64{}, AddOnsApart: map[string]int64{}}
	for _, sub := range s.Subscriptions {
		paying := sub.standing() == 0 || sub.Status == stripe.SubscriptionStatusPastDue
		if sub.Live() && sub.inDoubt() {
			out.AddOnsInDoubt, out.PlanInDoubt = true, out.PlanInDoubt || sub.Plan == nil
		}
		if sub.standing() >= 0 {
			sub.countAddOns(out.AddOns, paying || sub == s.Deciding)
		}
		if sub.standing() >= 0 && sub.Plan == nil {
			sub.countAddOns(out.AddOnsApart, paying)
		}
	}
	sub := s.Deciding
	if sub == nil {
		return out
	}
	out.ID, out.Status, out.Plan, out.Dates = sub.ID, string(sub.Status), sub.Plan, sub.dates(cat)
	out.Dates.OverageUnpaidSince = s.overageUnpaidSince
	out.Old = !sub.Live() && !sub.End().After(link.Since)
	if pause := sub.PauseCollection; pause != nil && sub.Live() {
		// One without an end is put off again at each renewal.
		out.Status, out.PausedUntil = meter.CollectionPaused, cmp.Or(stripeapi.Time(pause.ResumesAt), stripeapi.Time(sub.CurrentPeriodEnd).Add(cat.Lifecycle.MaxPause))
	}
	s.handOver(cat, &out.Dates)
	return out
}

// handOver keeps an org from lapsing when another subscription outlasts the deciding one.
func (s *State) handOver(cat *catalog.Catalog, dates *meter.Subscription) {
	for _, other := range s.ranked(cat) {
		if end := other.End(); !dates.CancelAt.IsZero() && other.standing() == 0 && (end.IsZero() || end.After(dates.CancelAt)) {
			if other.Plan != nil && other.Plan != s.Deciding.Plan {
				dates.NextPlan, dates.NextPlanAt = other.Plan.Name, dates.CancelAt
			}
			dates.CancelAt = end
			return
		}
	}
}

func (s *Subscription) countAddOns(quantities map[string]int64, counts bool) {
	for _, item := range s.Items {
		if addOn := item.Buys.AddOn; addOn != nil {
			total := quantities[addOn.Name]
			if counts {
				total += min(item.Quantity, catalog.MaxAddOns)
			}
			quantities[addOn.Name] = min(total, catalog.MaxAddOns)
		}
	}
}

func (s *Subscription) dates(cat *catalog.Catalog) meter.Subscription {
	d := meter.Subscription{CancelAt: s.End(), PastDueSince: s.PastDueSince}
	if d.Months = s.months(); d.Months > 0 {
		d.Anchor = stripeapi.Time(s.BillingCycleAnchor)
	}
	goesOnAt := func(t time.Time) bool { return d.CancelAt.IsZero() || t.Before(d.CancelAt) }
	switch trial := cat.Lifecycle.Trial; s.Status {
	case stripe.SubscriptionStatusTrialing:
		// The org goes on until Stripe says that it has not paid, so a late webhook locks nobody out.
		if d.TrialEndsAt = stripeapi.Time(s.TrialEnd); s.Plan != nil && goesOnAt(d.TrialEndsAt) {
			d.NextPlan, d.NextPlanAt = s.Plan.Name, d.TrialEndsAt
		}
	case stripe.SubscriptionStatusPaused: // its trial ended without a card
		if d.TrialEndsAt = stripeapi.Time(cmp.Or(s.TrialEnd, s.CurrentPeriodStart)); trial != nil && trial.Then != nil {
			d.NextPlan, d.NextPlanAt = trial.Then.Name, d.TrialEndsAt
		}
		return d
	default:
	}
	if next := s.Next; next != nil && next.Plan != nil && next.Plan != s.Plan && goesOnAt(next.Start) && (d.NextPlan == "" || !next.Start.After(d.NextPlanAt)) {
		d.NextPlan, d.NextPlanAt = next.Plan.Name, next.Start
	}
	return d
}

// months is 0 for a subscription that renews by the day or the week.
func (s *Subscription) months() int {
	every := s.Items[0].Price.Recurring // all items share it
	if every == nil {
		return 0
	}
	return int(max(1, every.IntervalCount)) * map[stripe.PriceRecurringInterval]int{
		stripe.PriceRecurringIntervalMonth: 1, stripe.PriceRecurringIntervalYear: 12,
	}[every.Interval]
}
