package reconcile

import (
	"context"
	"errors"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/meter"
)

// Stored reports an org's overage when Stripe drafts an invoice, whenever that
// is, and reads Stripe's reports of dropped meter events.
func (r *Reconciler) Stored(ctx context.Context, e follow.Event) error {
	if billing.IsMeterError(e.Type) {
		return r.cfg.Reporter.ReadMeterError(ctx, e.ID, e.Type, e.Created)
	}
	if e.Type != "invoice.created" || e.Customer == "" {
		return nil
	}
	link, err := r.cfg.Engine.LinkOf(ctx, e.Customer)
	if err != nil {
		return unlessGone(err)
	}
	return r.closes.Around(ctx, link.Org, func() error { return nil })
}

// Refreshed follows a period that may have moved.
func (r *Reconciler) Refreshed(ctx context.Context, org string, _ follow.State) error {
	return unlessGone(r.Schedule(ctx, org))
}

func unlessGone(err error) error {
	if errors.Is(err, meter.ErrUnknownOrg) || errors.Is(err, meter.ErrUnknownCustomer) {
		return nil
	}
	return err
}
