package reconcile

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
)

const (
	resolutionKey = "tollgate_resolution"
	// settleTime is how long Stripe gets to show the outcome of a call that failed inside it.
	settleTime = 10 * time.Minute
)

// deliverBills takes an org's unfinished bills to Stripe. It runs in the org's turn.
func (r *Reconciler) deliverBills(ctx context.Context, org string) (next time.Time, err error) {
	all, err := r.resolutionsOf(ctx, org)
	for number, resolution := range all {
		if resolution.Status != unfinished {
			continue
		}
		stored, billErr := meter.Load[Resolution](ctx, r.documents.Store, resolutionRef(org, number))
		if billErr == nil {
			billErr = r.deliver(ctx, &stored)
		}
		if err = errors.Join(err, billErr); stored.Value.Status == unfinished && stored.Value.RetryAt.After(r.cfg.Now()) {
			next = meter.Earliest(next, stored.Value.RetryAt)
		}
	}
	return next, err
}

// deliver looks for the invoice item before it makes one, since an idempotency
// key lasts only a day. The key covers a call that is still on its way.
func (r *Reconciler) deliver(ctx context.Context, stored *meter.Versioned[Resolution]) error {
	org, bill := stored.Ref.Scope, &stored.Value
	before := *bill
	item, err := r.findItem(ctx, bill)
	if err == nil && item == nil && !bill.RetryAt.After(r.cfg.Now()) {
		item, err = r.createItem(ctx, org, bill)
		if stripeapi.Answer(err).Refused() {
			bill.Status, bill.Problem = failed, err.Error()
			by := meter.Origin{Actor: "stripe", Reason: bill.Problem}
			return r.cfg.Engine.Record(ctx, by, "overage.bill_failed", stored.Next(), bill.change(bill.String(), ""))
		}
	}
	if err == nil && item != nil {
		bill.InvoiceItem = item.ID
		err = r.ensureInvoice(ctx, org, bill, item)
	}
	if err != nil {
		bill.Problem = err.Error()
	}
	if stripeapi.Answer(err).Status == http.StatusInternalServerError {
		bill.RetryAt = r.cfg.Now().UTC().Add(settleTime)
	}
	if *bill == before {
		return err
	}
	return errors.Join(err, r.documents.Save(ctx, stored.Next()))
}

// params has a new key only after a 500, which Stripe would replay under the old one.
func (r *Resolution) params(ctx context.Context, call string) stripe.Params {
	return stripe.Params{Context: ctx, IdempotencyKey: new(fmt.Sprintf("%s_%s_%d", r.ID, call, max(0, r.RetryAt.Unix())))}
}

func (r *Reconciler) findItem(ctx context.Context, bill *Resolution) (*stripe.InvoiceItem, error) {
	items, err := stripeapi.All[stripe.InvoiceItem](r.stripe.InvoiceItems.List(&stripe.InvoiceItemListParams{ListParams: stripeapi.Paged(ctx), Customer: &bill.Customer}))
	if i := slices.IndexFunc(items, func(item *stripe.InvoiceItem) bool { return item.Metadata[resolutionKey] == bill.ID }); i >= 0 {
		return items[i], nil
	}
	return nil, err
}

func (r *Reconciler) createItem(ctx context.Context, org string, bill *Resolution) (*stripe.InvoiceItem, error) {
	amount, err := minorUnits(*bill.Amount)
	if err != nil {
		return nil, err
	}
	return r.stripe.InvoiceItems.New(&stripe.InvoiceItemParams{
		Params: bill.params(ctx, "item"), Customer: &bill.Customer, Amount: &amount, Currency: &bill.Amount.Currency,
		Description: new(fmt.Sprintf("%d × %s, not invoiced before", bill.Quantity, bill.StripeMeter)),
		Period:      &stripe.InvoiceItemPeriodParams{Start: new(bill.PeriodStart.Unix()), End: new(meter.Earliest(bill.PeriodEnd, bill.At).Unix())},
		Metadata:    map[string]string{stripeapi.OrgKey: org, resolutionKey: bill.ID},
	})
}

// willCollect reports whether a pending item is sure to be collected. It goes on
// the next invoice of any subscription, so none may be paused or given up on.
func willCollect(subscriptions []*stripe.Subscription) bool {
	return slices.ContainsFunc(subscriptions, renews) && !slices.ContainsFunc(subscriptions, func(sub *stripe.Subscription) bool {
		collects := sub.Status == stripe.SubscriptionStatusActive || sub.Status == stripe.SubscriptionStatusTrialing || sub.Status == stripe.SubscriptionStatusPastDue
		return renews(sub) && (!collects || sub.PauseCollection != nil)
	})
}

// ensureInvoice finishes a bill. It makes an invoice where no subscription will.
func (r *Reconciler) ensureInvoice(ctx context.Context, org string, bill *Resolution, item *stripe.InvoiceItem) error {
	subscriptions, err := r.stripe.SubscriptionsOf(ctx, bill.Customer)
	switch {
	case err != nil:
		return err
	case willCollect(subscriptions):
	case item.Invoice != nil:
		bill.Invoice = item.Invoice.ID
	case bill.RetryAt.After(r.cfg.Now()):
		return nil
	default:
		invoice, err := r.stripe.Invoices.New(&stripe.InvoiceParams{
			Params: bill.params(ctx, "invoice"), Customer: &bill.Customer, Currency: &bill.Amount.Currency,
			AutoAdvance: new(true), PendingInvoiceItemsBehavior: new("include"),
			Metadata: map[string]string{stripeapi.OrgKey: org, resolutionKey: bill.ID},
		})
		if err != nil {
			return err
		}
		bill.Invoice = invoice.ID
	}
	bill.Status, bill.Problem, bill.RetryAt = done, "", time.Time{}
	return nil
}

// noteBills records the invoice that each of finance's bills is on. One that was
// voided and issued again has its lines twice.
func (s *statement) noteBills(invoice *stripe.Invoice, lines []*stripe.InvoiceLineItem) {
	for _, l := range lines {
		if id := l.Metadata[resolutionKey]; id != "" && (s.billedOn[id] == nil || invoice.Status != stripe.InvoiceStatusVoid) {
			s.billedOn[id] = invoice
		}
	}
}

// asInvoiced makes a bill failed if its invoice has been voided.
func (s *statement) asInvoiced(r Resolution) Resolution {
	if invoice := s.billedOn[r.ID]; invoice != nil && invoice.Status == stripe.InvoiceStatusVoid {
		r.Status, r.Problem = failed, "Its invoice, "+invoice.ID+", was voided."
	}
	return r
}
