package reconcile

import (
	"context"
	"errors"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/meter"
)

type observer struct{ *Reconciler }

// Stored reports an org's overage when Stripe drafts an invoice, whenever that
// is, and reads Stripe's reports of dropped meter events.
func (r observer) Stored(ctx context.Context, e follow.Event) error {
	if e.Type != "invoice.created" || e.Customer == "" {
		return r.cfg.Reporter.ReadMeterError(ctx, e.ID, e.Type, e.Created)
	}
	link, err := r.cfg.Engine.LinkOf(ctx, e.Customer)
	if err != nil {
		return unlessGone(err)
	}
	return r.closes.Around(ctx, link.Org, func() error { return nil })
}

// Refreshed follows a period that may have moved.
func (r observer) Refreshed(ctx context.Context, org string, _ follow.State) error {
	account, err := r.cfg.Engine.Account(ctx, org)
	if err != nil {
		return unlessGone(err)
	}
	return r.schedule(ctx, account)
}

func unlessGone(err error) error {
	if errors.Is(err, meter.ErrUnknownOrg) || errors.Is(err, meter.ErrUnknownCustomer) {
		return nil
	}
	return err
}
