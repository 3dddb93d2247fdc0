package reconcile

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
)

func renews(sub *stripe.Subscription) bool {
	return sub.Status != stripe.SubscriptionStatusCanceled && sub.Status != stripe.SubscriptionStatusIncompleteExpired
}

// onMeter leaves out the older kind of metered price, which takes usage records.
func onMeter(p *stripe.Price) bool { return p != nil && p.Recurring != nil && p.Recurring.Meter != "" }

// A charge is a metered price over a span, on an invoice or on its way to one.
type charge struct {
	customer         string
	subscription     string
	invoice          *stripe.Invoice // nil while the period is open
	price            *stripe.Price
	currency         stripe.Currency
	meterID          string
	start, end       time.Time
	quantity, amount int64
}

// accruing are the charges of a subscription's open period. Only its upcoming
// invoice tells that a price came in the middle of the period.
func (s *statement) accruing(ctx context.Context, customer string, sub *stripe.Subscription, now time.Time) (charges []charge, err error) {
	lines, err := stripeapi.All[stripe.InvoiceLineItem](s.stripe.Invoices.UpcomingLines(&stripe.InvoiceUpcomingLinesParams{
		ListParams: stripeapi.Paged(ctx), Customer: &customer, Subscription: &sub.ID,
	}))
	if err != nil && stripeapi.Answer(err).Code != string(stripe.ErrorCodeInvoiceUpcomingNone) {
		return nil, err
	}
	add := func(p *stripe.Price, start, end int64) {
		if !onMeter(p) || slices.ContainsFunc(charges, func(c charge) bool { return c.meterID == p.Recurring.Meter }) {
			return
		}
		end = max(end, sub.CurrentPeriodEnd)
		charges = append(charges, charge{
			customer: customer, subscription: sub.ID, price: p, currency: sub.Currency, meterID: p.Recurring.Meter,
			start: unix(max(start, sub.CurrentPeriodStart)), end: unix(min(end, cmp.Or(sub.CancelAt, end))),
		})
	}
	for _, l := range lines {
		if l.Period != nil && l.Period.Start <= now.Unix() {
			add(l.Price, l.Period.Start, l.Period.End)
		}
	}
	for _, item := range sub.Items.Data {
		add(item.Price, 0, 0)
	}
	return charges, nil
}

// invoiced are the charges on the invoices made since a time.
func (s *statement) invoiced(ctx context.Context, customer string, since time.Time) (charges []charge, err error) {
	invoices, err := stripeapi.All[stripe.Invoice](s.stripe.Invoices.List(&stripe.InvoiceListParams{
		ListParams: stripeapi.Paged(ctx), Customer: &customer, CreatedRange: &stripe.RangeQueryParams{GreaterThanOrEqual: max(1, since.Unix())},
	}))
	if err != nil {
		return nil, err
	}
	for _, invoice := range invoices {
		lines, err := s.stripe.LinesOf(ctx, invoice)
		if err != nil {
			return nil, err
		}
		s.noteBills(invoice, lines)
		charges = append(charges, chargesOn(invoice, customer, lines)...)
	}
	return charges, nil
}

// chargesOn adds up the lines that a tiered price is spread over.
func chargesOn(invoice *stripe.Invoice, customer string, lines []*stripe.InvoiceLineItem) (charges []charge) {
	for _, l := range lines {
		if !onMeter(l.Price) || l.Period == nil || announces(l, invoice.Created) {
			continue
		}
		i := slices.IndexFunc(charges, func(c charge) bool { return c.price.ID == l.Price.ID && c.start.Unix() == l.Period.Start })
		if i < 0 {
			i, charges = len(charges), append(charges, charge{
				customer: customer, invoice: invoice, price: l.Price, currency: invoice.Currency, meterID: l.Price.Recurring.Meter,
				start: unix(l.Period.Start), end: unix(min(l.Period.End, invoice.Created)),
			})
			if l.Subscription != nil {
				charges[i].subscription = l.Subscription.ID
			}
		}
		charges[i].quantity += l.Quantity
		charges[i].amount += l.Amount
	}
	return charges
}

// announces tells the empty line for a period that is still to come. Usage is
// billed in arrears.
func announces(l *stripe.InvoiceLineItem, created int64) bool {
	return l.Quantity == 0 && (l.Period.Start >= created || (l.Period.End > created && l.Amount == 0))
}
