package reconcile

import (
	"context"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
)

// longestDraft is a day more than Stripe can be set to wait before it finalises.
const longestDraft = 4 * 24 * time.Hour

// complete fetches what Stripe says of a period, and gives its line a verdict.
func (s *statement) complete(ctx context.Context, p *period) (err error) {
	if p.charge != nil {
		p.Customer = p.charge.customer
	}
	if p.price, err = s.priceOf(ctx, p); err != nil {
		return err
	}
	if p.Summary, err = s.summaryOf(ctx, p); err != nil {
		return err
	}
	p.Reported = p.units(sent)
	p.Carried = p.due() - p.Billable
	for _, resolution := range s.resolutions {
		if p.holds(resolution.StripeMeter, resolution.UsedAt) {
			p.Resolutions = append(p.Resolutions, s.asInvoiced(resolution))
		}
	}

	c := p.charge
	if c != nil && c.invoice != nil {
		p.Invoice, p.InvoiceNumber, p.InvoiceURL = c.invoice.ID, c.invoice.Number, c.invoice.HostedInvoiceURL
	}
	switch {
	case c == nil:
		s.explainGap(p)
	case c.is(stripe.InvoiceStatusVoid):
		p.short(invoiceVoided, p.due(), "The invoice was voided, and no other has these units.")
	case c.is(stripe.InvoiceStatusDraft) && p.due() > 0 && s.now.Sub(unix(c.invoice.Created)) > longestDraft:
		p.note(stuckDraft, p.due(), "The invoice is still a draft, as after a cancellation or while collection is paused.")
		p.conclude(p.due())
		return nil
	case c.is(stripe.InvoiceStatusDraft) && s.now.Sub(unix(c.invoice.Created)) > longestDraft:
	case c.invoice == nil || c.is(stripe.InvoiceStatusDraft):
		p.Status, p.ExpectedAmount = Pending, money(s.pricing(p).Cost(p.due()), p.price.Currency)
		return nil
	default:
		s.compare(p)
		p.conclude(*p.Invoiced)
		return nil
	}
	p.conclude(0)
	return nil
}

// due is what the period's invoice should have: units go by their report's timestamp.
func (p *period) due() int64 {
	return p.units(func(billing.Report) bool { return true }) + p.unreported
}

func (s *statement) subscription(id string) *stripe.Subscription {
	if i := slices.IndexFunc(s.subscriptions, func(sub *stripe.Subscription) bool { return sub.ID == id }); i >= 0 {
		return s.subscriptions[i]
	}
	return new(stripe.Subscription)
}

// pricing is the period's price, or one that costs nothing in a trial.
func (s *statement) pricing(p *period) *price {
	if sub := s.subscription(p.charge.subscription); p.PeriodStart.Unix() >= sub.TrialStart && p.PeriodEnd.Unix() <= sub.TrialEnd {
		return &price{Currency: p.price.Currency, Transform: p.price.Transform}
	}
	return p.price
}

// priceOf gives a period without a charge the price that it most likely had.
func (s *statement) priceOf(ctx context.Context, p *period) (*price, error) {
	c := p.charge
	if c == nil {
		return s.priceOfGap(ctx, p)
	}
	return s.stripe.ExactPrice(ctx, c.price, c.currency)
}

// summaryOf corrects for the seconds at a period's edges, since Stripe sums only
// whole minutes.
func (s *statement) summaryOf(ctx context.Context, p *period) (*int64, error) {
	var meterID string
	switch {
	case p.charge != nil:
		meterID = p.charge.meterID
	case !s.known:
		return nil, nil
	default:
		active, err := s.stripe.ActiveMeters(ctx)
		if err != nil || active[p.StripeMeter] == nil {
			return nil, err
		}
		meterID = active[p.StripeMeter].ID
	}
	total, start, end := p.units(sent), p.PeriodStart.Truncate(time.Minute), p.PeriodEnd.Truncate(time.Minute)
	if !start.Before(end) {
		return &total, nil
	}
	counted, err := s.stripe.Summary(ctx, meterID, p.Customer, start, end)
	for _, r := range s.ours.Reports {
		if sent(r) && r.StripeMeter == p.StripeMeter && !r.Timestamp.Before(start) && r.Timestamp.Before(end) {
			total -= r.Quantity
		}
	}
	return new(counted + total), err
}

// conclude settles what is unbilled, and the status.
func (p *period) conclude(invoiced int64) {
	var billed, writtenOff int64
	for _, r := range p.Resolutions {
		switch {
		case r.Status == failed:
		case r.Action == Bill:
			if billed += r.Quantity; r.Status == unfinished {
				p.note(billUnfinished, r.Quantity, "Finance billed these units, and Stripe has not confirmed it yet. "+r.Problem)
			}
		case r.Action == WriteOff:
			writtenOff += r.Quantity
		}
	}
	missing := max(0, p.due()-invoiced)
	if billed > missing {
		p.note(invoicedTwice, billed-missing, "Finance billed these units, and an invoice has since taken them in.")
	}
	if p.Unbilled = max(0, missing-billed-writtenOff); p.Unbilled > 0 && p.price != nil {
		charged := invoiced + billed
		p.UnbilledAmount = money(max(0, p.price.Cost(charged+p.Unbilled)-p.price.Cost(charged)), p.price.Currency)
	}

	open := p.toAccept()
	accepted := slices.ContainsFunc(p.Resolutions, func(r Resolution) bool { return r.Action == Accept && r.Accepted == open })
	switch {
	case len(p.Differences) == 0:
		p.Status = Matched
	case p.Unbilled == 0 && (open == "" || accepted):
		p.Status = Resolved
	default:
		p.Status = Differs
	}
}
