package billing

import (
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
)

// A Stripe is one Stripe account. A node's parts share it, and so its pace.
type Stripe = stripeapi.Client

// A StripeError is a call to Stripe that failed.
type StripeError = stripeapi.Error

// A ConflictError is a request that the present state of an org's bills rules out.
type ConflictError struct {
	Code, Reason string
}

func (e *ConflictError) Error() string { return e.Reason }

// OpenStripe makes no call. An empty url is Stripe's own.
func OpenStripe(key, url string) *Stripe { return stripeapi.New(key, url) }
