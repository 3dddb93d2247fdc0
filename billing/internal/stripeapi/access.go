package stripeapi

import (
	"context"
	"net/http"

	"github.com/stripe/stripe-go/v76"
)

// Unreadable tries the key on each kind of object that Tollgate lists, and names
// those that it may not read. What it may write cannot be tried without writing.
func (c *Client) Unreadable(ctx context.Context) (kinds []string, err error) {
	one := stripe.ListParams{Context: ctx, Limit: stripe.Int64(1)}
	for _, kind := range []struct {
		name string
		list func() error
	}{
		{"customers", func() error { return c.Customers.List(&stripe.CustomerListParams{ListParams: one}).Err() }},
		{"subscriptions", func() error { return c.Subscriptions.List(&stripe.SubscriptionListParams{ListParams: one}).Err() }},
		{"prices", func() error { return c.Prices.List(&stripe.PriceListParams{ListParams: one}).Err() }},
		{"invoices", func() error { return c.Invoices.List(&stripe.InvoiceListParams{ListParams: one}).Err() }},
		{"Checkout sessions", func() error { return c.CheckoutSessions.List(&stripe.CheckoutSessionListParams{ListParams: one}).Err() }},
		{"meters", func() error { return c.BillingMeters.List(&stripe.BillingMeterListParams{ListParams: one}).Err() }},
		{"events", func() error { return c.Events.List(&stripe.EventListParams{ListParams: one}).Err() }},
	} {
		if err := kind.list(); Answer(err).Status == http.StatusForbidden {
			kinds = append(kinds, kind.name)
		} else if err != nil {
			return nil, err
		}
	}
	return kinds, nil
}
