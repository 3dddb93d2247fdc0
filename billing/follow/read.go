package follow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const pageSize = 100

func paged(ctx context.Context) stripe.ListParams {
	return stripe.ListParams{Context: ctx, Limit: stripe.Int64(pageSize)}
}

// A list is one of the library's iterators.
type list interface {
	Next() bool
	Current() any
	Err() error
}

func collect[T any](l list) (all []*T, err error) {
	for l.Next() {
		all = append(all, l.Current().(*T))
	}
	return all, stripeapi.Explain(l.Err())
}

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
	return state, err
}

func (f *Follower) subscriptionsOf(ctx context.Context, customer string) ([]*stripe.Subscription, error) {
	listed, err := collect[stripe.Subscription](f.cfg.Stripe.Subscriptions.List(&stripe.SubscriptionListParams{
		ListParams: paged(ctx), Customer: &customer, Status: stripe.String("all"), Expand: stripe.StringSlice([]string{"data.schedule", "data.discounts"}),
	}))
	if !isMissing(err) {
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
	last, lastErr := f.cfg.Stripe.Subscriptions.Get(account.Followed.ID, &stripe.SubscriptionParams{Params: stripe.Params{Context: ctx}})
	if lastErr != nil || last.Customer == nil || last.Customer.ID != customer {
		return nil, cmp.Or(stripeapi.Explain(lastErr), err)
	}
	return []*stripe.Subscription{last}, nil
}

func (f *Follower) readItems(ctx context.Context, cat *catalog.Catalog, sub *Subscription) (err error) {
	embedded := cmp.Or(sub.Subscription.Items, &stripe.SubscriptionItemList{})
	items := embedded.Data
	if embedded.HasMore {
		items, err = collect[stripe.SubscriptionItem](f.cfg.Stripe.SubscriptionItems.List(&stripe.SubscriptionItemListParams{
			ListParams: paged(ctx), Subscription: &sub.ID,
		}))
		if err != nil {
			return err
		}
	}
	for _, raw := range items {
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
	sub.Next = &Phase{Start: date(schedule.Phases[i].StartDate)}
	for _, planned := range schedule.Phases[i].Items {
		// A phase names its prices by id alone.
		price, err := f.cfg.Stripe.Prices.Get(planned.Price.ID, &stripe.PriceParams{Params: stripe.Params{Context: ctx}})
		if err != nil {
			return stripeapi.Explain(err)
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
	if !item.Metered() || raw.Price.Recurring.Meter == "" {
		return item, nil
	}
	name, err := f.eventName(ctx, raw.Price.Recurring.Meter)
	for _, plan := range cat.Plans {
		for _, quotas := range plan.Quotas {
			if slices.ContainsFunc(quotas, func(q catalog.Quota) bool { return q.StripeMeter == name }) {
				item.StripeMeter = name
			}
		}
	}
	return item, err
}

// eventName remembers its answers, as a meter's event name never changes.
func (f *Follower) eventName(ctx context.Context, meterID string) (string, error) {
	f.mu.Lock()
	name, known := f.eventNames[meterID]
	f.mu.Unlock()
	if known {
		return name, nil
	}
	meters, err := collect[stripe.BillingMeter](f.cfg.Stripe.BillingMeters.List(&stripe.BillingMeterListParams{ListParams: paged(ctx)}))
	if failed, ok := errors.AsType[*billing.StripeError](err); ok && failed.Refused() {
		return "", nil // a restricted key: no plan depends on the answer
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, m := range meters {
		f.eventNames[m.ID] = m.EventName
	}
	return f.eventNames[meterID], err
}

// readFirstFailure finds the oldest of the invoices that have gone unpaid since
// the last paid one. Stripe first tries to collect an invoice as it finalises it.
func (f *Follower) readFirstFailure(ctx context.Context, cat *catalog.Catalog, sub *Subscription) error {
	owing := sub.Status == stripe.SubscriptionStatusPastDue || sub.Status == stripe.SubscriptionStatusUnpaid
	// An org that lapsed for want of payment must not get a second grace when Stripe gives up.
	if !owing && (sub.Live() || cat.Lifecycle.CancelGrace == 0) {
		return nil
	}
	invoices := f.cfg.Stripe.Invoices.List(&stripe.InvoiceListParams{ListParams: paged(ctx), Subscription: &sub.ID})
	for invoices.Next() {
		invoice := invoices.Invoice()
		if invoice.Status == stripe.InvoiceStatusPaid && invoice.AmountPaid > 0 {
			break
		}
		if invoice.Status != stripe.InvoiceStatusOpen && invoice.Status != stripe.InvoiceStatusUncollectible {
			continue
		}
		failed := cmp.Or(invoice.DueDate, cmp.Or(invoice.StatusTransitions, &stripe.InvoiceStatusTransitions{}).FinalizedAt, invoice.Created)
		if owing || failed < sub.EndedAt {
			sub.PastDueSince = date(failed)
		}
	}
	if owing && sub.PastDueSince.IsZero() {
		sub.PastDueSince = date(sub.CurrentPeriodStart)
	}
	return stripeapi.Explain(invoices.Err())
}

// date reads one of Stripe's times, where 0 is one that is not set.
func date(unix int64) time.Time {
	if unix == 0 {
		return time.Time{}
	}
	return time.Unix(unix, 0).UTC()
}

func modeName(live bool) string {
	if live {
		return "live mode"
	}
	return "test mode"
}
