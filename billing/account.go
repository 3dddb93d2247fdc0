package billing

import "github.com/tollgate-gw/tollgate/billing/internal/stripeapi"

// A Stripe is one Stripe account. A node's parts share it, and so its pace.
type Stripe struct {
	*stripeapi.Client
}

// A StripeError is a call to Stripe that failed.
type StripeError = stripeapi.Error

// OpenStripe makes no call. An empty url is Stripe's own.
func OpenStripe(key, url string) *Stripe { return &Stripe{stripeapi.New(key, url)} }
