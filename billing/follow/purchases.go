package follow

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	// grantKey is the metadata by which an invoice item or a Checkout buys a grant.
	grantKey = "tollgate_grant"
	// lookBack is how long before a customer was linked a purchase still counts.
	// Older ones are taken to have been honoured some other way.
	lookBack = 30 * 24 * time.Hour
	// newest is how many invoices and Checkouts are read, which is plenty: each payment prompts a look.
	newest = 100
)

// A till turns what one customer has paid for into grants. Each has an
// idempotency key made of Stripe's ids, so it is given once however often it is seen.
type till struct {
	*Follower
	cat           *catalog.Catalog
	org, customer string
	since         int64
	coupons       map[string][]string // the names of the grants that each brings
	problems      []Problem
}

func (f *Follower) grantPurchases(ctx context.Context, link meter.Link, customer string) ([]Problem, error) {
	t := till{
		Follower: f, cat: f.cfg.Engine.Catalog(), org: link.Org, customer: customer,
		since: link.Since.Add(-lookBack).Unix(), coupons: map[string][]string{},
	}
	if len(t.cat.Grants) == 0 {
		return nil, nil
	}
	for _, grant := range t.cat.Grants {
		for _, coupon := range grant.StripeCoupons {
			t.coupons[coupon] = append(t.coupons[coupon], grant.Name)
		}
	}
	err := errors.Join(t.invoices(ctx), t.checkouts(ctx))
	return t.problems, err
}

func (t *till) invoices(ctx context.Context) error {
	params := &stripe.InvoiceListParams{ListParams: stripeapi.OnePage(ctx, newest), Customer: &t.customer, Status: new("paid")}
	if len(t.coupons) > 0 {
		params.AddExpand("data.discounts")
	}
	invoices, err := stripeapi.All[stripe.Invoice](t.cfg.Stripe.Invoices.List(params))
	for _, invoice := range slices.Backward(invoices) {
		if paid := invoice.StatusTransitions; paid != nil && paid.PaidAt >= t.since {
			err = errors.Join(err, t.invoice(ctx, invoice))
		}
	}
	return err
}

func (t *till) invoice(ctx context.Context, invoice *stripe.Invoice) error {
	lines, err := t.cfg.Stripe.LinesOf(ctx, invoice)
	for _, line := range lines {
		// A subscription's line carries the subscription's metadata, at every renewal.
		if line.Type != stripe.InvoiceLineItemTypeInvoiceItem || line.Proration || line.Amount < 0 || line.Quantity == 0 {
			continue
		}
		if name := cmp.Or(t.grantAt(line.Price), line.Metadata[grantKey]); name != "" {
			err = errors.Join(err, t.grant(ctx, invoice.ID, line.ID, name, line.Quantity))
		}
	}
	for _, discount := range append(invoice.Discounts, invoice.Discount) {
		err = errors.Join(err, t.coupon(ctx, invoice.ID, discount))
	}
	return err
}

func (t *till) checkouts(ctx context.Context) error {
	sessions, err := stripeapi.All[stripe.CheckoutSession](t.cfg.Stripe.CheckoutSessions.List(&stripe.CheckoutSessionListParams{
		ListParams: stripeapi.OnePage(ctx, newest), Customer: &t.customer, Status: new("complete"),
	}))
	for _, session := range slices.Backward(sessions) {
		buys := session.Mode == stripe.CheckoutSessionModePayment || (session.Mode == stripe.CheckoutSessionModeSubscription && session.Metadata[grantKey] != "")
		if buys && session.PaymentStatus != stripe.CheckoutSessionPaymentStatusUnpaid && session.Created >= t.since {
			err = errors.Join(err, t.checkoutOnce(ctx, session))
		}
	}
	return err
}

// checkoutOnce saves asking Stripe for the same lines at every refresh.
func (t *till) checkoutOnce(ctx context.Context, session *stripe.CheckoutSession) error {
	done, err := meter.Load[bool](ctx, t.store, meter.Ref{Scope: t.org, Kind: "stripe_checkout", ID: session.ID})
	if err != nil || done.Value {
		return err
	}
	problems := len(t.problems)
	if err := t.checkout(ctx, session); err != nil || len(t.problems) > problems {
		return err
	}
	done.Value = true
	return t.cfg.Engine.Documents().Save(ctx, done.Next())
}

func (t *till) checkout(ctx context.Context, session *stripe.CheckoutSession) error {
	lines, err := stripeapi.All[stripe.LineItem](t.cfg.Stripe.CheckoutSessions.ListLineItems(&stripe.CheckoutSessionListLineItemsParams{
		ListParams: stripeapi.Paged(ctx), Session: &session.ID,
	}))
	if err != nil {
		return err
	}
	// Its invoice, which may not exist yet, will have the same lines and discounts.
	invoiced := session.Mode == stripe.CheckoutSessionModeSubscription || session.Invoice != nil || (session.InvoiceCreation != nil && session.InvoiceCreation.Enabled)
	named := session.Metadata[grantKey]
	for _, line := range lines {
		name := t.grantAt(line.Price)
		switch {
		case name == "" && session.Metadata[grantKey] == "" && line.Price != nil:
			t.problems = append(t.problems, unknownPrice(session.ID, line.Price))
		case name != "" && !invoiced:
			err = errors.Join(err, t.grant(ctx, session.ID, session.ID+":"+line.Price.ID, name, line.Quantity))
		}
		if name == named {
			named = "" // the metadata only repeats the price
		}
	}
	if named != "" {
		err = errors.Join(err, t.grant(ctx, session.ID, session.ID, named, 1))
	}
	if invoiced || len(t.coupons) == 0 || session.TotalDetails == nil || session.TotalDetails.AmountDiscount == 0 {
		return err
	}
	return errors.Join(err, t.checkoutCoupons(ctx, session.ID))
}

func (t *till) checkoutCoupons(ctx context.Context, id string) error {
	session, err := t.cfg.Stripe.CheckoutSessions.Get(id, &stripe.CheckoutSessionParams{Params: stripeapi.Params(ctx, "total_details.breakdown")})
	if err != nil || session.TotalDetails.Breakdown == nil {
		return err
	}
	for _, applied := range session.TotalDetails.Breakdown.Discounts {
		err = errors.Join(err, t.coupon(ctx, id, applied.Discount))
	}
	return err
}

// coupon gives its grants once to an org, however many invoices it lowers.
func (t *till) coupon(ctx context.Context, paidBy string, discount *stripe.Discount) (err error) {
	if discount == nil || discount.Coupon == nil {
		return nil
	}
	for _, name := range t.coupons[discount.Coupon.ID] {
		err = errors.Join(err, t.grant(ctx, paidBy, "coupon:"+discount.Coupon.ID+":"+name, name, 1))
	}
	return err
}

func (t *till) grantAt(price *stripe.Price) string {
	if price != nil {
		if bought, _ := t.cat.Bought(price.ID, price.LookupKey); bought.Grant != nil {
			return bought.Grant.Name
		}
	}
	return ""
}

func (t *till) grant(ctx context.Context, paidBy, key, name string, quantity int64) error {
	by := meter.ByStripe
	by.Reason = "paid by " + paidBy
	_, err := t.cfg.Engine.AddGrant(ctx, by, t.org, meter.NewGrant{Name: name, Quantity: quantity, IdempotencyKey: "stripe:" + key})
	if refused, ok := errors.AsType[*meter.FieldError](err); ok {
		t.problems = append(t.problems, grantRefused(paidBy, refused))
		return nil
	}
	if errors.Is(err, meter.ErrKeyReused) { // it was given, under an older catalog
		return nil
	}
	return err
}
