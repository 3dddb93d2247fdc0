package finance

import (
	"context"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
)

// A FailedInvoice is an invoice whose payment failed at least once, and what
// became of it.
type FailedInvoice struct {
	CreatedAt   time.Time `json:"created_at"`
	Invoice     string    `json:"invoice"`
	Org         string    `json:"org"`
	Customer    string    `json:"stripe_customer"`
	Currency    string    `json:"currency"`
	Amount      string    `json:"amount"`
	Outcome     string    `json:"outcome" enum:"open,recovered,lost" doc:"lost: void, uncollectible, or no longer retried after its subscription has ended."`
	FailedAt    time.Time `json:"failed_at" doc:"The first failure."`
	RecoveredAt time.Time `json:"recovered_at,omitzero"`
}

const (
	open      = "open"
	recovered = "recovered"
	lost      = "lost"
)

// FailedInvoices returns a page of them by when they were created, oldest first.
func (r *Records) FailedInvoices(ctx context.Context, q Query) ([]FailedInvoice, string, error) {
	owners := r.owners()
	return pageOf(ctx, r.store, kindFailure, q, func(f FailedInvoice) ([]FailedInvoice, error) {
		if err := owners.fill(ctx, &f.Org, f.Customer); err != nil || !q.wants(f.Org) {
			return nil, err
		}
		return []FailedInvoice{f}, nil
	})
}

// recordFailure writes before it asks Stripe: a payment whose event found no
// record was then made before the question, and is in the answer.
func (r *Records) recordFailure(ctx context.Context, in object, at time.Time) error {
	err := meter.RetryConflicts(ctx, func() error {
		f, err := meter.Load[FailedInvoice](ctx, r.store, datedRef(kindFailure, stripeapi.Time(in.Created), in.ID))
		if err != nil {
			return err
		}
		if f.Version == 0 {
			f.Value = FailedInvoice{
				CreatedAt: stripeapi.Time(in.Created), Invoice: in.ID, Customer: in.Customer, Outcome: open,
				Currency: in.Currency, Amount: amount(in.AmountDue, in.Currency),
			}
		}
		f.Value.FailedAt = meter.Earliest(f.Value.FailedAt, at.UTC())
		if err := r.owners().fill(ctx, &f.Value.Org, in.Customer); err != nil {
			return err
		}
		return r.documents.Save(ctx, f.Next())
	})
	if err != nil {
		return err
	}
	return r.recordOutcome(ctx, in)
}

// recordOutcome does nothing for an invoice that has not failed.
func (r *Records) recordOutcome(ctx context.Context, in object) error {
	return meter.RetryConflicts(ctx, func() error {
		f, err := meter.Load[FailedInvoice](ctx, r.store, datedRef(kindFailure, stripeapi.Time(in.Created), in.ID))
		if err != nil || f.Version == 0 {
			return err
		}
		invoice, err := r.cfg.Stripe.Invoices.Get(in.ID, &stripe.InvoiceParams{Params: stripeapi.Params(ctx, "subscription")})
		if err != nil {
			return err
		}
		switch {
		case invoice.Status == stripe.InvoiceStatusPaid:
			f.Value.Outcome, f.Value.RecoveredAt = recovered, stripeapi.Time(invoice.StatusTransitions.PaidAt)
		case invoice.Status != stripe.InvoiceStatusOpen || (invoice.Subscription != nil && invoice.Subscription.EndedAt != 0 && invoice.NextPaymentAttempt == 0):
			f.Value.Outcome = lost
		default:
			f.Value.Outcome = open
		}
		return r.documents.Save(ctx, f.Next())
	})
}

// recordAbandoned looks at the invoices that an ended subscription has left
// open, which Stripe stops collecting without an event.
func (r *Records) recordAbandoned(ctx context.Context, subscription string) error {
	invoices := r.cfg.Stripe.Invoices.List(&stripe.InvoiceListParams{
		ListParams: stripeapi.Paged(ctx), Subscription: &subscription, Status: new(string(stripe.InvoiceStatusOpen)),
	})
	for invoices.Next() {
		if err := r.recordOutcome(ctx, object{ID: invoices.Invoice().ID, Created: invoices.Invoice().Created}); err != nil {
			return err
		}
	}
	return invoices.Err()
}
