package finance

import (
	"context"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Payment is one attempt to move money: a charge, or a refund of one.
// Amounts are decimals in the currency's main unit.
type Payment struct {
	At       time.Time `json:"at"`
	ID       string    `json:"id" doc:"Stripe's id of the charge or refund."`
	Type     string    `json:"type" enum:"payment,refund"`
	Status   string    `json:"status" enum:"succeeded,pending,failed"`
	Org      string    `json:"org" doc:"Empty for a customer that no org has."`
	Customer string    `json:"stripe_customer"`
	Invoice  string    `json:"invoice"`
	Currency string    `json:"currency"`
	Amount   string    `json:"amount"`
	Net      string    `json:"net" doc:"What it brought in: negative for a refund, and zero unless it succeeded."`
	Refunded string    `json:"refunded,omitempty" doc:"Of a payment: the sum of its refunds that succeeded."`
	RefundOf string    `json:"refund_of,omitempty"`
	Reason   string    `json:"reason,omitempty" doc:"Why it failed, or why it was refunded."`
}

const (
	succeeded = "succeeded"
	pending   = "pending"
	failed    = "failed"
)

// Payments returns a page of payments and refunds, oldest first.
func (r *Records) Payments(ctx context.Context, q Query) ([]Payment, string, error) {
	owners := r.owners()
	return pageOf(ctx, r.store, kindPayment, q, func(p Payment) ([]Payment, error) {
		if err := owners.fill(ctx, &p.Org, p.Customer); err != nil || !q.wants(p.Org) {
			return nil, err
		}
		return []Payment{p}, nil
	})
}

func (r *Records) recordMoney(ctx context.Context, o object) error {
	if o.Object == "charge" {
		return r.recordCharge(ctx, o.ID, stripeapi.Time(o.Created))
	}
	if o.Object != "refund" || o.Charge == "" {
		return nil
	}
	// A refund does not say when its charge was made.
	charge, err := r.cfg.Stripe.Charges.Get(o.Charge, &stripe.ChargeParams{Params: stripeapi.Params(ctx)})
	if err != nil {
		return err
	}
	return r.recordCharge(ctx, charge.ID, stripeapi.Time(charge.Created))
}

// recordCharge stores a charge and its refunds as Stripe has them now. It
// loads the stored version before it asks, so an older answer cannot replace a
// newer one.
func (r *Records) recordCharge(ctx context.Context, id string, created time.Time) error {
	return meter.RetryConflicts(ctx, func() error {
		stored, err := meter.Load[Payment](ctx, r.store, datedRef(kindPayment, created, id))
		if err != nil {
			return err
		}
		charge, err := r.readCharge(ctx, id)
		if err != nil {
			return err
		}
		payment, refunds := normalise(charge)
		payment.Org = stored.Value.Org
		if err := r.owners().fill(ctx, &payment.Org, payment.Customer); err != nil {
			return err
		}
		stored.Value = payment
		docs := []rollup.Document{stored.Next()}
		for _, refund := range refunds {
			doc, err := meter.Load[Payment](ctx, r.store, datedRef(kindPayment, refund.At, refund.ID))
			if err != nil {
				return err
			}
			doc.Value, doc.Value.Org = refund, payment.Org
			docs = append(docs, doc.Next())
		}
		return r.documents.Save(ctx, docs...)
	})
}

func (r *Records) readCharge(ctx context.Context, id string) (*stripe.Charge, error) {
	charge, err := r.cfg.Stripe.Charges.Get(id, &stripe.ChargeParams{Params: stripeapi.Params(ctx, "refunds")})
	if err != nil || charge.Refunds == nil || !charge.Refunds.HasMore {
		return charge, err
	}
	charge.Refunds.Data, err = stripeapi.All[stripe.Refund](r.cfg.Stripe.Refunds.List(&stripe.RefundListParams{ListParams: stripeapi.Paged(ctx), Charge: &id}))
	return charge, err
}

func normalise(c *stripe.Charge) (payment Payment, refunds []Payment) {
	shared := Payment{Currency: string(c.Currency)}
	if c.Customer != nil {
		shared.Customer = c.Customer.ID
	}
	if c.Invoice != nil {
		shared.Invoice = c.Invoice.ID
	}
	var refunded int64
	if c.Refunds != nil && c.Captured { // releasing a hold moves no money
		for _, re := range c.Refunds.Data {
			p := shared
			p.At, p.ID, p.Type, p.RefundOf, p.Reason = stripeapi.Time(re.Created), re.ID, "refund", c.ID, string(re.Reason)
			if re.FailureReason != "" {
				p.Reason = string(re.FailureReason)
			}
			refunded -= p.settle(string(re.Status), -re.Amount)
			refunds = append(refunds, p)
		}
	}
	status := string(c.Status)
	if status == succeeded && !c.Captured {
		if status = pending; c.Refunded {
			status = failed
		}
	}
	payment = shared
	payment.At, payment.ID, payment.Type, payment.Reason = stripeapi.Time(c.Created), c.ID, "payment", c.FailureCode
	payment.Refunded = amount(refunded, payment.Currency)
	payment.settle(status, c.Amount)
	return payment, refunds
}

// settle sets the status and amounts, from what success would bring in.
func (p *Payment) settle(status string, signed int64) (net int64) {
	switch status {
	case succeeded:
		p.Status, net = succeeded, signed
	case failed, string(stripe.RefundStatusCanceled):
		p.Status = failed
	default:
		p.Status = pending
	}
	p.Amount, p.Net = amount(max(signed, -signed), p.Currency), amount(net, p.Currency)
	return net
}
