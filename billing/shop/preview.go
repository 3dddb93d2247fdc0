package shop

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
)

// A Preview is what a change would do and cost.
type Preview struct {
	When          When          `json:"when" enum:"now,period_end"`
	EffectiveAt   time.Time     `json:"effective_at"`
	ProrationDate time.Time     `json:"proration_date" doc:"Send it with the change, to be charged exactly this."`
	Terms         Terms         `json:"terms" doc:"From effective_at on."`
	Lines         []Charge      `json:"lines" nullable:"false" doc:"Of the invoice made now. Overage so far is invoiced apart."`
	Total         billing.Money `json:"total" doc:"With discounts and tax. A negative one is credited to later invoices."`
	DueNow        billing.Money `json:"due_now" doc:"The total, less the customer's credit."`
	// Holdings has an entry for each add-on that is lowered.
	Holdings map[string]meter.AddOnEffect `json:"holdings" doc:"What lowering each add-on does to the org's holdings, on its present plan."`
}

// A Charge is one line of an invoice.
type Charge struct {
	Description string        `json:"description"`
	Amount      billing.Money `json:"amount"`
}

// Preview says what [Shop.Change] would do, or why it would refuse, and changes nothing.
func (s *Shop) Preview(ctx context.Context, by meter.Origin, org string, c Change) (Preview, error) {
	v, err := s.look(ctx, org)
	if err != nil {
		return Preview{}, err
	}
	if v.sub == nil {
		return Preview{}, noSubscription()
	}
	o, err := s.order(ctx, by, v, c)
	if err != nil {
		return Preview{}, err
	}
	nothing := billing.MoneyFromMinor(0, string(v.sub.Currency))
	p := Preview{
		When: o.When, EffectiveAt: v.now, ProrationDate: v.now, Terms: o.after.terms(),
		Lines: []Charge{}, Total: nothing, DueNow: nothing, Holdings: map[string]meter.AddOnEffect{},
	}
	if c.ProrationDate != nil {
		p.ProrationDate = c.ProrationDate.UTC()
	}
	if o.When == PeriodEnd {
		p.EffectiveAt, p.Terms = stripeapi.Time(v.sub.CurrentPeriodEnd), o.next.terms()
	}
	before := o.present.addOns()
	for _, name := range slices.Sorted(maps.Keys(before)) {
		if left := p.Terms.AddOns[name]; left < before[name] {
			if p.Holdings[name], err = s.cfg.Engine.PreviewAddOn(ctx, org, name, left, c.Archive...); err != nil {
				return Preview{}, err
			}
		}
	}
	free := v.sub.Status == stripe.SubscriptionStatusTrialing || (!o.prorated && (o.unpaid || o.after.cycle == o.present.cycle))
	if free || o.after.equal(o.present) {
		return p, nil
	}
	return p, s.price(ctx, o, &p)
}

func (s *Shop) price(ctx context.Context, o *order, p *Preview) error {
	invoice, err := s.upcoming(ctx, o, p.ProrationDate)
	if err != nil {
		return err
	}
	currency, rest := string(invoice.Currency), invoice.Subtotal
	p.Total, p.DueNow = billing.MoneyFromMinor(invoice.Total, currency), billing.MoneyFromMinor(invoice.AmountDue, currency)
	for _, l := range invoice.Lines.Data {
		p.Lines, rest = append(p.Lines, Charge{l.Description, billing.MoneyFromMinor(l.Amount, currency)}), rest-l.Amount
	}
	if invoice.Lines.HasMore {
		p.Lines = append(p.Lines, Charge{"Further lines", billing.MoneyFromMinor(rest, currency)})
	}
	return nil
}
