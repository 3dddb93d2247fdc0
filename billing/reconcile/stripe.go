package reconcile

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
)

const (
	pageSize  = 100
	maxCached = 10_000
)

// A stripeReader remembers only what cannot change: a meter's event name.
type stripeReader struct {
	*billing.Stripe
	eventNames *lru.Cache[string, string] // by meter id
}

func newStripeReader(account *billing.Stripe) *stripeReader {
	eventNames, _ := lru.New[string, string](maxCached) // it fails only without a size
	return &stripeReader{account, eventNames}
}

func listing(ctx context.Context) stripe.ListParams {
	return stripe.ListParams{Context: ctx, Limit: stripe.Int64(pageSize)}
}

type iterator interface {
	Next() bool
	Current() any
	Err() error
}

func collect[T any](list iterator) (all []T, err error) {
	for list.Next() {
		if item, ok := list.Current().(T); ok {
			all = append(all, item)
		}
	}
	return all, stripeapi.Explain(list.Err())
}

func hasCode(err error, code stripe.ErrorCode) bool {
	failed, ok := errors.AsType[*billing.StripeError](err)
	return ok && failed.Code == string(code)
}

func unix(second int64) time.Time { return time.Unix(second, 0).UTC() }

func (s *stripeReader) subscriptions(ctx context.Context, customer string) ([]*stripe.Subscription, error) {
	return collect[*stripe.Subscription](s.Subscriptions.List(&stripe.SubscriptionListParams{
		ListParams: listing(ctx), Customer: &customer, Status: stripe.String("all"),
	}))
}

func renews(sub *stripe.Subscription) bool {
	return sub.Status != stripe.SubscriptionStatusCanceled && sub.Status != stripe.SubscriptionStatusIncompleteExpired
}

func metered(p *stripe.Price) bool { return p != nil && p.Recurring != nil && p.Recurring.Meter != "" }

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
func (s *stripeReader) accruing(ctx context.Context, customer string, sub *stripe.Subscription, now time.Time) (charges []charge, err error) {
	lines, err := collect[*stripe.InvoiceLineItem](s.Invoices.UpcomingLines(&stripe.InvoiceUpcomingLinesParams{
		ListParams: listing(ctx), Customer: &customer, Subscription: &sub.ID,
	}))
	if err != nil && !hasCode(err, stripe.ErrorCodeInvoiceUpcomingNone) {
		return nil, err
	}
	add := func(p *stripe.Price, start, end int64) {
		if !metered(p) || slices.ContainsFunc(charges, func(c charge) bool { return c.meterID == p.Recurring.Meter }) {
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
func (s *stripeReader) invoiced(ctx context.Context, customer string, since time.Time) (charges []charge, err error) {
	invoices, err := collect[*stripe.Invoice](s.Invoices.List(&stripe.InvoiceListParams{
		ListParams: listing(ctx), Customer: &customer, CreatedRange: &stripe.RangeQueryParams{GreaterThanOrEqual: max(1, since.Unix())},
	}))
	if err != nil {
		return nil, err
	}
	for _, invoice := range invoices {
		lines := invoice.Lines.Data
		if invoice.Lines.HasMore {
			lines, err = collect[*stripe.InvoiceLineItem](s.Invoices.ListLines(&stripe.InvoiceListLinesParams{ListParams: listing(ctx), Invoice: &invoice.ID}))
			if err != nil {
				return nil, err
			}
		}
		charges = append(charges, chargesOn(invoice, customer, lines)...)
	}
	return charges, nil
}

// chargesOn adds up the lines that a tiered price is spread over.
func chargesOn(invoice *stripe.Invoice, customer string, lines []*stripe.InvoiceLineItem) (charges []charge) {
	for _, l := range lines {
		if !metered(l.Price) || l.Period == nil || announces(l, invoice.Created) {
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

func (s *stripeReader) eventName(ctx context.Context, meterID string) (string, error) {
	if name, ok := s.eventNames.Get(meterID); ok {
		return name, nil
	}
	m, err := s.BillingMeters.Get(meterID, &stripe.BillingMeterParams{Params: stripe.Params{Context: ctx}})
	if err != nil {
		return "", stripeapi.Explain(err)
	}
	s.eventNames.Add(meterID, m.EventName)
	return m.EventName, nil
}

// activeMeter is empty if an event name has none.
func (s *stripeReader) activeMeter(ctx context.Context, eventName string) (id string, err error) {
	meters, err := collect[*stripe.BillingMeter](s.BillingMeters.List(&stripe.BillingMeterListParams{
		ListParams: listing(ctx), Status: stripe.String(string(stripe.BillingMeterStatusActive)),
	}))
	if i := slices.IndexFunc(meters, func(m *stripe.BillingMeter) bool { return m.EventName == eventName }); i >= 0 {
		id = meters[i].ID
	}
	return id, err
}
