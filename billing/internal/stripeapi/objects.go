package stripeapi

import (
	"context"
	"time"

	"github.com/stripe/stripe-go/v76"
)

// OrgKey is the metadata that names the org of all that Tollgate makes in Stripe.
const OrgKey = "tollgate_org"

// Params are those of a call with a deadline, and perhaps with fields to expand.
func Params(ctx context.Context, expand ...string) stripe.Params {
	return stripe.Params{Context: ctx, Expand: expansions(expand)} //nolint:staticcheck // it serves every kind of call
}

// expansions is nil for none, since the library would send an empty list as an empty field.
func expansions(fields []string) []*string {
	if len(fields) == 0 {
		return nil
	}
	return stripe.StringSlice(fields)
}

// Paged are the parameters of a list that is read in the largest pages.
func Paged(ctx context.Context) stripe.ListParams {
	return stripe.ListParams{Context: ctx, Limit: new(int64(100))}
}

// OnePage are the parameters of a list of which only the newest count, up to 100.
func OnePage(ctx context.Context, limit int) stripe.ListParams {
	return stripe.ListParams{Context: ctx, Limit: new(int64(min(limit, 100))), Single: true}
}

// A list is one of the library's iterators.
type list interface {
	Next() bool
	Current() any
	Err() error
}

// All reads a list to its end. With an error it returns what came before.
func All[T any](l list) (all []*T, err error) {
	for l.Next() {
		all = append(all, l.Current().(*T))
	}
	return all, l.Err()
}

// Time reads one of Stripe's times, where 0 is one that is not set.
func Time(unix int64) time.Time {
	if unix == 0 {
		return time.Time{}
	}
	return time.Unix(unix, 0).UTC()
}

// Metered reports whether a price is billed by usage.
func Metered(p *stripe.Price) bool {
	return p.Recurring != nil && p.Recurring.UsageType == stripe.PriceRecurringUsageTypeMetered
}

// SubscriptionsOf lists a customer's subscriptions of every status, newest first, each with all of its items.
func (c *Client) SubscriptionsOf(ctx context.Context, customer string, expand ...string) ([]*stripe.Subscription, error) {
	subs, err := All[stripe.Subscription](c.Subscriptions.List(&stripe.SubscriptionListParams{
		ListParams: Paged(ctx), Customer: &customer, Status: new("all"), Expand: expansions(expand),
	}))
	for i := 0; i < len(subs) && err == nil; i++ {
		err = c.completeItems(ctx, subs[i])
	}
	return subs, err
}

// Subscription reads one, with all of its items.
func (c *Client) Subscription(ctx context.Context, id string) (*stripe.Subscription, error) {
	sub, err := c.Subscriptions.Get(id, &stripe.SubscriptionParams{Params: Params(ctx)})
	if err != nil {
		return nil, err
	}
	return sub, c.completeItems(ctx, sub)
}

func (c *Client) completeItems(ctx context.Context, sub *stripe.Subscription) (err error) {
	if sub.Items == nil {
		sub.Items = new(stripe.SubscriptionItemList)
	} else if sub.Items.HasMore {
		sub.Items.Data, err = All[stripe.SubscriptionItem](c.SubscriptionItems.List(&stripe.SubscriptionItemListParams{ListParams: Paged(ctx), Subscription: &sub.ID}))
	}
	return err
}

// LinesOf returns all of an invoice's lines, of which it may hold only the first.
func (c *Client) LinesOf(ctx context.Context, invoice *stripe.Invoice) ([]*stripe.InvoiceLineItem, error) {
	if invoice.Lines != nil && !invoice.Lines.HasMore {
		return invoice.Lines.Data, nil
	}
	return All[stripe.InvoiceLineItem](c.Invoices.ListLines(&stripe.InvoiceListLinesParams{ListParams: Paged(ctx), Invoice: &invoice.ID}))
}
