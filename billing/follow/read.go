package follow

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// Read asks Stripe for a customer's present state, and changes nothing.
func (f *Follower) Read(ctx context.Context, customer string) (State, error) {
	cat := f.cfg.Engine.Catalog()
	listed, err := f.subscriptionsOf(ctx, customer)
	if err != nil {
		return State{}, err
	}
	state := State{Customer: customer}
	for _, raw := range listed {
		if raw.Livemode != f.cfg.Stripe.Live {
			return State{}, fmt.Errorf("subscription %s is in %s, and the key is not", raw.ID, modeName(raw.Livemode))
		}
		sub := &Subscription{Subscription: raw}
		if err := f.readItems(ctx, cat, sub); err != nil {
			return State{}, err
		}
		if err := f.readNextPhase(ctx, cat, sub); err != nil {
			return State{}, err
		}
		state.Subscriptions = append(state.Subscriptions, sub)
	}
	if ranked := state.ranked(cat); len(ranked) > 0 {
		state.Deciding = ranked[0]
		err = f.readFirstFailure(ctx, cat, state.Deciding)
	}
	if err == nil && state.Deciding != nil && state.Deciding.Live() {
		state.overageUnpaidSince, err = f.readUnpaidOverage(ctx, &state)
	}
	return state, err
}

func (f *Follower) subscriptionsOf(ctx context.Context, customer string) ([]*stripe.Subscription, error) {
	listed, err := f.cfg.Stripe.SubscriptionsOf(ctx, customer, "data.schedule", "data.discounts")
	if !stripeapi.IsMissing(err) {
		return listed, err
	}
	// Deleting a customer cancels its subscriptions, which can still be read by id.
	link, linkErr := f.cfg.Engine.LinkOf(ctx, customer)
	if linkErr != nil {
		return nil, err
	}
	account, accountErr := f.cfg.Engine.Account(ctx, link.Org)
	if accountErr != nil || account.Followed.ID == "" {
		return nil, cmp.Or(accountErr, err)
	}
	last, lastErr := f.cfg.Stripe.Subscription(ctx, account.Followed.ID)
	if lastErr != nil || last.Customer == nil || last.Customer.ID != customer {
		return nil, cmp.Or(lastErr, err)
	}
	return []*stripe.Subscription{last}, nil
}

func (f *Follower) readItems(ctx context.Context, cat *catalog.Catalog, sub *Subscription) error {
	for _, raw := range sub.Subscription.Items.Data {
		item, err := f.recognise(ctx, cat, raw)
		if err != nil {
			return err
		}
		sub.Items = append(sub.Items, item)
	}
	sub.Plan = bestPlan(cat, sub.Items)
	return nil
}

func (f *Follower) readNextPhase(ctx context.Context, cat *catalog.Catalog, sub *Subscription) error {
	schedule := sub.Schedule
	if schedule == nil || schedule.CurrentPhase == nil || !sub.Live() {
		return nil
	}
	i := slices.IndexFunc(schedule.Phases, func(p *stripe.SubscriptionSchedulePhase) bool { return p.StartDate >= schedule.CurrentPhase.EndDate })
	if i < 0 {
		return nil
	}
	sub.Next = &Phase{Start: stripeapi.Time(schedule.Phases[i].StartDate)}
	for _, planned := range schedule.Phases[i].Items {
		// A phase names its prices by id alone.
		price, err := f.cfg.Stripe.Prices.Get(planned.Price.ID, &stripe.PriceParams{Params: stripeapi.Params(ctx)})
		if err != nil {
			return err
		}
		item, err := f.recognise(ctx, cat, &stripe.SubscriptionItem{Price: price, Quantity: planned.Quantity})
		if err != nil {
			return err
		}
		sub.Next.Items = append(sub.Next.Items, item)
	}
	sub.Next.Plan = bestPlan(cat, sub.Next.Items)
	return nil
}

func (f *Follower) recognise(ctx context.Context, cat *catalog.Catalog, raw *stripe.SubscriptionItem) (Item, error) {
	item := Item{SubscriptionItem: raw}
	item.Buys, _ = cat.Bought(raw.Price.ID, raw.Price.LookupKey)
	if !stripeapi.Metered(item.Price) || raw.Price.Recurring.Meter == "" {
		return item, nil
	}
	name, err := f.cfg.Stripe.EventName(ctx, raw.Price.Recurring.Meter)
	if stripeapi.Answer(err).Refused() {
		return item, nil // a restricted key: no plan depends on the answer
	}
	for _, plan := range cat.Plans {
		for _, quotas := range plan.Quotas {
			if slices.ContainsFunc(quotas, func(q catalog.Quota) bool { return q.StripeMeter == name }) {
				item.StripeMeter = name
			}
		}
	}
	return item, err
}

func (f *Follower) readFirstFailure(ctx context.Context, cat *catalog.Catalog, sub *Subscription) (err error) {
	owing := sub.Status == stripe.SubscriptionStatusPastDue || sub.Status == stripe.SubscriptionStatusUnpaid
	// An org that lapsed for want of payment must not get a second grace when Stripe gives up.
	if !owing && (sub.Live() || cat.Lifecycle.CancelGrace == 0) {
		return nil
	}
	sub.PastDueSince, err = f.firstUnpaid(&stripe.InvoiceListParams{ListParams: stripeapi.Paged(ctx), Subscription: &sub.ID}, func(*stripe.Invoice) bool { return true })
	switch {
	case owing && sub.PastDueSince.IsZero():
		sub.PastDueSince = stripeapi.Time(sub.CurrentPeriodStart)
	case !owing && sub.PastDueSince.Unix() >= sub.EndedAt:
		sub.PastDueSince = time.Time{}
	}
	return err
}

// readUnpaidOverage includes the subscriptions that have ended, since one that
// Stripe cancels for want of payment is made again.
func (f *Follower) readUnpaidOverage(ctx context.Context, state *State) (time.Time, error) {
	metered, mayOwe := map[string]bool{}, false
	for _, sub := range state.Subscriptions {
		if sub != state.Deciding && sub.Plan == nil && slices.ContainsFunc(sub.Items, func(i Item) bool { return i.StripeMeter != "" }) {
			metered[sub.ID], mayOwe = true, mayOwe || sub.standing() > 0
		}
	}
	if !mayOwe {
		return time.Time{}, nil
	}
	return f.firstUnpaid(&stripe.InvoiceListParams{ListParams: stripeapi.Paged(ctx), Customer: &state.Customer}, func(in *stripe.Invoice) bool {
		return in.Subscription != nil && metered[in.Subscription.ID] && (in.Attempted || in.DueDate != 0)
	})
}

// firstUnpaid is when the oldest of the invoices that have gone unpaid since the
// last paid one fell due. Stripe first tries to collect an invoice as it finalises it.
func (f *Follower) firstUnpaid(list *stripe.InvoiceListParams, counts func(*stripe.Invoice) bool) (since time.Time, _ error) {
	invoices := f.cfg.Stripe.Invoices.List(list)
	for invoices.Next() {
		switch in := invoices.Invoice(); {
		case !counts(in):
		case in.Status == stripe.InvoiceStatusPaid && in.AmountPaid > 0:
			return since, nil
		case in.Status == stripe.InvoiceStatusOpen || in.Status == stripe.InvoiceStatusUncollectible:
			since = stripeapi.Time(cmp.Or(in.DueDate, cmp.Or(in.StatusTransitions, &stripe.InvoiceStatusTransitions{}).FinalizedAt, in.Created))
		}
	}
	return since, invoices.Err()
}

func modeName(live bool) string {
	if live {
		return "live mode"
	}
	return "test mode"
}
