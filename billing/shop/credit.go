package shop

import (
	"context"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
)

// Stripe prorates by the calendar, whatever was paid. What is here keeps a change
// from earning credit for time that was never charged, or from going uncharged itself.

// A chargedPeriod is what the invoices say of a subscription's present period.
type chargedPeriod struct {
	forgiven   bool  // its own invoice is void or uncollectible, as after a pause
	lastChange int64 // when its latest invoice was made
}

func (s *Shop) readPeriod(ctx context.Context, sub *follow.Subscription) (p chargedPeriod, err error) {
	invoices := s.cfg.Stripe.Invoices.List(&stripe.InvoiceListParams{
		ListParams: stripeapi.Paged(ctx), Subscription: &sub.ID, CreatedRange: &stripe.RangeQueryParams{GreaterThanOrEqual: sub.CurrentPeriodStart},
	})
	for invoices.Next() { // newest first, so the period's own is the last
		in := invoices.Invoice()
		p.forgiven = in.Status == stripe.InvoiceStatusVoid || in.Status == stripe.InvoiceStatusUncollectible
		if !p.forgiven && in.BillingReason == stripe.InvoiceBillingReasonSubscriptionUpdate {
			p.lastChange = max(p.lastChange, in.Created)
		}
	}
	return p, invoices.Err()
}

// checkCollectable refuses an order whose invoice would be void, or would take
// the place of an unpaid one and so make the subscription active.
func (o *order) checkCollectable() error {
	changesNow := !o.after.equal(o.present)
	switch status := o.sub.Status; {
	case changesNow && (status == stripe.SubscriptionStatusPastDue || status == stripe.SubscriptionStatusUnpaid):
		return conflict("payment_overdue", "The subscription has an unpaid invoice. Pay it first, or make the change at the period's end.")
	case o.sub.PauseCollection != nil && (changesNow || (o.next.cycle == Yearly && o.present.cycle != Yearly)):
		return conflict("subscription_paused", "The pause would void this change's invoice; end the pause first.")
	}
	return nil
}

// settleProration decides whether an order that takes effect now is prorated.
func (s *Shop) settleProration(ctx context.Context, by meter.Origin, o *order) error {
	if o.after.equal(o.present) {
		return nil
	}
	period, err := s.readPeriod(ctx, o.sub)
	if err != nil {
		return err
	}
	if at := o.ProrationDate; at != nil && !o.unpaid &&
		(at.After(o.now) || o.now.Sub(*at) > previewLife || at.Unix() < max(o.sub.CurrentPeriodStart, period.lastChange)) {
		return conflict("preview_expired", "proration_date must be from a preview of the last hour, in this period and since the last change; preview the change again.")
	}
	switch {
	case o.unpaid: // a member could spend the credit on a new period, and so a new allowance
		o.prorated = by.Operator && !period.forgiven && o.sub.Status == stripe.SubscriptionStatusActive
	case !period.forgiven:
		o.prorated = true
	case o.after.cycle == o.present.cycle: // it is charged if it costs more, and else free
		o.prorated = true
		invoice, err := s.upcoming(ctx, o, o.now)
		if err != nil {
			return err
		}
		o.prorated = invoice.Total > 0
	}
	return nil
}

func (o *order) prorationBehavior() *string {
	if o.prorated {
		return new("always_invoice")
	}
	return new("none")
}

// upcoming asks Stripe for the invoice that the order would make.
func (s *Shop) upcoming(ctx context.Context, o *order, prorationDate time.Time) (*stripe.Invoice, error) {
	params := &stripe.InvoiceUpcomingParams{Params: stripeapi.Params(ctx), Customer: &o.Customer, Subscription: &o.sub.ID}
	if o.unpaid {
		params.SubscriptionCancelNow = new(true)
	} else {
		params.SubscriptionItems = append(o.present.editsTo(o.after), withoutMetered(o.sub)...)
		params.SubscriptionProrationBehavior = o.prorationBehavior()
	}
	if o.prorated && !o.unpaid {
		params.SubscriptionProrationDate = new(prorationDate.Unix())
	}
	invoice, err := s.cfg.Stripe.Invoices.Upcoming(params)
	return invoice, err
}
