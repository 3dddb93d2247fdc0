package billing

import (
	"context"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
)

// A Stripe is one Stripe account. A node's parts share it, and so its pace.
type Stripe struct {
	*stripeapi.Client
}

// A StripeError is a call to Stripe that failed.
type StripeError = stripeapi.Error

// A ConflictError is a request that the present state of the books rules out.
type ConflictError struct {
	Code, Reason string
}

func (e *ConflictError) Error() string { return e.Reason }

// OpenStripe makes no call. An empty url is Stripe's own.
func OpenStripe(key, url string) *Stripe { return &Stripe{stripeapi.New(key, url)} }

// Summary is what Stripe has counted for a customer on a meter, between two
// whole minutes.
func (s *Stripe) Summary(ctx context.Context, meterID, customer string, start, end time.Time) (total int64, err error) {
	summaries := s.BillingMeterEventSummaries.List(&stripe.BillingMeterEventSummaryListParams{
		ListParams: stripe.ListParams{Context: ctx},
		ID:         &meterID,
		Customer:   &customer,
		StartTime:  stripe.Int64(start.Unix()),
		EndTime:    stripe.Int64(end.Unix()),
	})
	for summaries.Next() {
		total += int64(summaries.BillingMeterEventSummary().AggregatedValue)
	}
	return total, stripeapi.Explain(summaries.Err())
}
