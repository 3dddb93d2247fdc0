package shop

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
)

const (
	// collectKey is the metadata that lists a subscription's invoices that are
	// to be collected although it has been cancelled.
	collectKey   = "tollgate_collect"
	maxCollected = 12 // that fit in a value
)

// createOverage makes a subscription that is paid the way the plan's is.
func (s *Shop) createOverage(ctx context.Context, v *view, prices []*stripe.Price, from int64, metadata map[string]string) error {
	metadata[stripeapi.OrgKey], metadata[forKey] = v.account.Org, v.sub.ID
	anchor := stripeapi.Time(v.sub.BillingCycleAnchor)
	params := &stripe.SubscriptionParams{
		Params: stripeapi.Params(ctx), Customer: &v.Customer, Metadata: metadata, DefaultTaxRates: taxRates(v.sub),
		// Unlike a date, this keeps an anchor on the 31st through a short month.
		BillingCycleAnchorConfig: &stripe.SubscriptionBillingCycleAnchorConfigParams{
			DayOfMonth: new(int64(anchor.Day())), Hour: new(int64(anchor.Hour())), Minute: new(int64(anchor.Minute())), Second: new(int64(anchor.Second())),
		},
	}
	for _, price := range prices {
		params.Items = append(params.Items, &stripe.SubscriptionItemsParams{Price: &price.ID})
	}
	if from <= v.now.Unix() {
		params.BackdateStartDate = &from
	}
	if card := cardID(v.sub); card != "" {
		params.DefaultPaymentMethod = &card
	}
	if v.sub.CollectionMethod == stripe.SubscriptionCollectionMethodSendInvoice {
		params.CollectionMethod, params.DaysUntilDue = new("send_invoice"), &v.sub.DaysUntilDue
	}
	if tax := v.sub.AutomaticTax; tax != nil && tax.Enabled {
		params.AutomaticTax = &stripe.SubscriptionAutomaticTaxParams{Enabled: new(true)}
	}
	_, err := s.cfg.Stripe.Subscriptions.New(params)
	return err
}

// end cancels a subscription at once, and invoices all of its usage.
func (s *Shop) end(ctx context.Context, v *view, sub *follow.Subscription, credit bool) error {
	if len(meteredItems(sub)) > 0 {
		if err := s.cfg.Reporter.ReportOrg(ctx, v.account.Org); err != nil {
			return err
		}
	}
	// A plan that is ended while it owes is let off; one that has just renewed is not.
	if len(meteredItems(sub)) > 0 || sub.Status == stripe.SubscriptionStatusActive {
		if err := s.noteUncollected(ctx, sub); err != nil {
			return err
		}
	}
	return s.cancel(ctx, sub, &stripe.SubscriptionCancelParams{InvoiceNow: new(true), Prorate: &credit})
}

func (s *Shop) cancel(ctx context.Context, sub *follow.Subscription, params *stripe.SubscriptionCancelParams) error {
	params.Context = ctx
	_, err := s.cfg.Stripe.Subscriptions.Cancel(sub.ID, params)
	if stripeapi.IsMissing(err) { // it has ended since it was read
		return nil
	}
	return err
}

// dropDouble makes no last invoice, since the other subscription has the same usage.
func (s *Shop) dropDouble(ctx context.Context, sub *follow.Subscription) error {
	return s.cancel(ctx, sub, &stripe.SubscriptionCancelParams{InvoiceNow: new(false)})
}

// billedUntil is the first second that a subscription that has ended did not bill.
func (s *Shop) billedUntil(ctx context.Context, v *view, ended *follow.Subscription) (int64, error) {
	if ended.EndedAt == ended.CurrentPeriodEnd {
		return ended.EndedAt, nil
	}
	if v.madeFor(ended, v.sub.Plan) {
		// A member can cancel it in the portal, and Stripe for want of payment, with no last invoice.
		since := s.cfg.Stripe.Invoices.List(&stripe.InvoiceListParams{
			ListParams: stripeapi.Paged(ctx), Subscription: &ended.ID, CreatedRange: &stripe.RangeQueryParams{GreaterThanOrEqual: ended.EndedAt - int64(time.Minute.Seconds())},
		})
		if !since.Next() {
			return ended.CurrentPeriodStart, since.Err()
		}
	}
	return ended.EndedAt + 1, nil
}

// noteUncollected is needed because cancelling stops the collection of a
// subscription's drafts and open invoices, such as last month's overage.
func (s *Shop) noteUncollected(ctx context.Context, sub *follow.Subscription) error {
	var ids []string
	list := s.cfg.Stripe.Invoices.List(&stripe.InvoiceListParams{ListParams: stripeapi.OnePage(ctx, maxCollected), Subscription: &sub.ID})
	for list.Next() {
		if in := list.Invoice(); in.AutoAdvance && (in.Status == stripe.InvoiceStatusDraft || in.Status == stripe.InvoiceStatusOpen) {
			ids = append(ids, in.ID)
		}
	}
	if err := list.Err(); err != nil || len(ids) == 0 {
		return err
	}
	return s.update(ctx, sub, &stripe.SubscriptionParams{Metadata: map[string]string{collectKey: strings.Join(ids, " ")}})
}

func (s *Shop) keepCollecting(ctx context.Context, ended *follow.Subscription) error {
	for id := range strings.FieldsSeq(ended.Metadata[collectKey]) {
		_, err := s.cfg.Stripe.Invoices.Update(id, &stripe.InvoiceParams{Params: stripeapi.Params(ctx), AutoAdvance: new(true)})
		if stripeapi.IsUnsure(err) { // one that is settled by now is refused
			return err
		}
	}
	return s.update(ctx, ended, &stripe.SubscriptionParams{Metadata: map[string]string{collectKey: ""}})
}

// claimMetered readies an org's overage for a change of plan: it is all reported,
// and a metered subscription made by somebody else becomes ours, for the plan named.
func (s *Shop) claimMetered(ctx context.Context, v *view, plan string) error {
	if !v.has(func(sub *follow.Subscription) bool { return sub.Live() && len(meteredItems(sub)) > 0 }) {
		return nil
	}
	if err := s.cfg.Reporter.ReportOrg(ctx, v.account.Org); err != nil {
		return err
	}
	for _, sub := range v.Subscriptions {
		if sub.Live() && !ours(sub) && len(meteredItems(sub)) == len(sub.Items) {
			err := s.update(ctx, sub, &stripe.SubscriptionParams{Metadata: map[string]string{stripeapi.OrgKey: v.account.Org, planKey: plan, forKey: v.sub.ID}})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// takeOverMetered also moves the metered items off the plan's own subscription.
// Deleting them drops their usage there, and a backdated subscription with the
// same prices picks it up.
func (s *Shop) takeOverMetered(ctx context.Context, v *view, plan string) error {
	items := meteredItems(v.sub)
	if err := s.claimMetered(ctx, v, plan); err != nil || len(items) == 0 {
		return err
	}
	if !v.has(func(heir *follow.Subscription) bool { return tookOver(heir, v.sub) }) {
		var prices []*stripe.Price
		from := v.now.Unix()
		for _, item := range items {
			prices, from = append(prices, item.Price), min(from, max(v.sub.CurrentPeriodStart, item.Created))
		}
		if err := s.createOverage(ctx, v, prices, from, map[string]string{planKey: plan, movedKey: items[0].ID}); err != nil {
			return err
		}
	}
	return s.dropMetered(ctx, v.sub)
}

func tookOver(heir, sub *follow.Subscription) bool {
	return slices.ContainsFunc(sub.Items, func(item follow.Item) bool { return item.ID == heir.Metadata[movedKey] })
}

func (s *Shop) dropMetered(ctx context.Context, sub *follow.Subscription) error {
	return s.update(ctx, sub, &stripe.SubscriptionParams{Items: withoutMetered(sub), ProrationBehavior: new("none")})
}

func withoutMetered(sub *follow.Subscription) (edits []*stripe.SubscriptionItemsParams) {
	for _, item := range meteredItems(sub) {
		edits = append(edits, &stripe.SubscriptionItemsParams{ID: &item.ID, Deleted: new(true)})
	}
	return edits
}
