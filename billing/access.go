package billing

import (
	"context"
	"errors"
	"net/http"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
)

// Unreadable tries the key on each kind of object that Tollgate lists, and names
// those that it may not read. What it may write cannot be tried without writing.
func (s *Stripe) Unreadable(ctx context.Context) (kinds []string, err error) {
	one := stripe.ListParams{Context: ctx, Limit: stripe.Int64(1)}
	for _, kind := range []struct {
		name string
		list func() error
	}{
		{"customers", func() error { return s.Customers.List(&stripe.CustomerListParams{ListParams: one}).Err() }},
		{"subscriptions", func() error { return s.Subscriptions.List(&stripe.SubscriptionListParams{ListParams: one}).Err() }},
		{"prices", func() error { return s.Prices.List(&stripe.PriceListParams{ListParams: one}).Err() }},
		{"invoices", func() error { return s.Invoices.List(&stripe.InvoiceListParams{ListParams: one}).Err() }},
		{"Checkout sessions", func() error { return s.CheckoutSessions.List(&stripe.CheckoutSessionListParams{ListParams: one}).Err() }},
		{"meters", func() error { return s.BillingMeters.List(&stripe.BillingMeterListParams{ListParams: one}).Err() }},
		{"events", func() error { return s.Events.List(&stripe.EventListParams{ListParams: one}).Err() }},
	} {
		err := stripeapi.Explain(kind.list())
		if failed, ok := errors.AsType[*StripeError](err); ok && failed.Status == http.StatusForbidden {
			kinds = append(kinds, kind.name)
		} else if err != nil {
			return nil, err
		}
	}
	return kinds, nil
}
