package reconcile

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/eventpage"
)

const (
	// summaryLag is how long a report may be missing from a summary.
	summaryLag = time.Hour
	// invoiceLag is how long before an invoice is finalised a report can still miss it.
	invoiceLag = 10 * time.Minute
)

// note adds a difference that only a person can judge.
func (p *period) note(cause Cause, quantity int64, detail string) {
	p.Differences = append(p.Differences, LineDifference{Cause: cause, Quantity: quantity, Detail: strings.TrimSpace(detail), NextStep: nextSteps[cause]})
}

// short adds a difference that leaves units off the invoice, if there are any.
func (p *period) short(cause Cause, quantity int64, detail string) {
	if quantity > 0 {
		p.note(cause, quantity, detail)
		p.Differences[len(p.Differences)-1].unbilled = true
	}
}

// toAccept describes the differences that billing or writing off does not settle.
func (p *period) toAccept() string {
	var open []string
	for _, d := range p.Differences {
		switch {
		case d.unbilled:
		case d.Cause == wrongAmount:
			open = append(open, fmt.Sprint(d.Cause, " ", p.Amount.Amount))
		default:
			open = append(open, fmt.Sprint(d.Cause, " ", d.Quantity))
		}
	}
	return strings.Join(open, ", ")
}

// compare follows a period's units from the outbox to Stripe's summary, and from
// there to the final invoice, and names what each step lost or gained.
func (s *statement) compare(p *period) {
	c, finalised := p.charge, unix(p.charge.invoice.StatusTransitions.FinalizedAt)
	sentAfter := func(t time.Time) int64 {
		return p.units(func(r billing.Report) bool { return sent(r) && r.LastAttempt.After(t) })
	}
	recent, maybeLate := sentAfter(s.now.Add(-summaryLag)), sentAfter(finalised.Add(-invoiceLag))
	reported, summary := p.Reported, *p.Summary
	invoiced := p.invoicedUnits(reported, reported-sentAfter(finalised), summary)
	p.Invoiced = &invoiced

	// What Stripe has beyond the sent reports is first those whose outcome is unknown.
	surplus := max(0, summary-reported, min(invoiced-reported, summary-reported+recent))
	unsure := min(surplus, p.units(func(r billing.Report) bool { return !r.UnknownSince.IsZero() }))
	foreign := surplus - unsure
	missing := max(0, reported-summary)
	missing -= min(missing, recent, maybeLate+max(0, invoiced-summary))
	lost := min(missing, max(0, reported-invoiced))

	rest := reported + surplus - lost - invoiced // what Stripe counted and did not invoice
	take := func(most int64) int64 {
		taken := max(0, min(rest, most))
		rest -= taken
		return taken
	}
	late := take(maybeLate + unsure)
	uninvoiced := take(foreign)
	beforePrice := take(p.units(func(r billing.Report) bool { return sent(r) && r.LastAttempt.Unix() <= p.PeriodStart.Unix() }))

	p.explainUnsent(unsure)
	p.short(lostReport, lost, "Stripe accepted these units, and its summary does not have them.")
	p.short(lateUsage, late, "These units reached Stripe too late for the invoice, which was finalised at "+finalised.Format(time.RFC3339)+".")
	p.short(priceChanged, beforePrice, "These units were reported in the second in which the item got its price, and Stripe dropped them with the old one.")
	if missing > lost {
		p.note(summaryShort, missing-lost, "The invoice has these units, and Stripe's summary does not.")
	}
	if foreign > 0 {
		p.note(foreignEvent, foreign, fmt.Sprintf("Stripe counted units that Tollgate did not send for this org; %d of them were invoiced.", foreign-uninvoiced))
	}
	edited := fmt.Sprintf("The invoice line has %d units, where Stripe had counted %d in time.", invoiced, invoiced+rest)
	if p.short(lineEdited, rest, edited); rest < 0 {
		p.note(lineEdited, -rest, edited)
	}
	for _, other := range p.extra {
		if other.quantity > 0 {
			p.note(invoicedTwice, other.quantity, "The invoice "+other.invoice.ID+" bills the same meter for the same time.")
		}
	}

	p.Amount = money(c.amount, string(c.currency))
	if p.ExpectedAmount = p.Amount; !allows(s.pricing(p), invoiced, c.amount) {
		p.ExpectedAmount = money(s.pricing(p).Cost(invoiced), p.price.Currency)
		p.note(wrongAmount, 0, fmt.Sprintf("The price makes %d units %s, and the invoice line has %s %s.",
			invoiced, p.ExpectedAmount.Amount, p.Amount.Amount, strings.ToUpper(p.Amount.Currency)))
	}
}

// invoicedUnits allows for a line whose quantity counts packages, by finding the
// number of units that explains both it and the amount.
func (p *period) invoicedUnits(candidates ...int64) int64 {
	c := p.charge
	if !slices.Contains(candidates, c.quantity) {
		for _, units := range candidates {
			if p.price.Packages(units) == c.quantity && allows(p.price, units, c.amount) {
				return units
			}
		}
	}
	return c.quantity
}

// explainUnsent covers the units that Stripe has not accepted, less those that it
// turns out to have.
func (p *period) explainUnsent(counted int64) {
	var unsent, rejected int64
	var problem, rejection string
	for _, r := range p.reports {
		switch {
		case r.Rejection != "":
			rejected, rejection = rejected+r.Quantity, r.Rejection
		case !sent(r):
			unsent, problem = unsent+r.Quantity, r.Problem
		}
	}
	p.short(rejectedReport, rejected, rejection)
	if problem == "" {
		p.short(lateUsage, unsent-counted+max(0, p.unreported), "These units had not been reported when the invoice was finalised.")
	} else {
		p.short(notReported, unsent-counted+max(0, p.unreported), "These units have not reached Stripe: "+problem+".")
	}
	switch {
	case p.unreported < 0 && p.OverCap > 0:
		p.note(overReported, -p.unreported, "These units were reported, and then earlier usage arrived and put them over the cap.")
	case p.unreported < 0:
		p.note(overReported, -p.unreported, "The reports hold more than the ledger now has as billable.")
	}
}

// explainGap says why nothing invoices a period.
func (s *statement) explainGap(p *period) {
	next := s.periodAt(p.StripeMeter, p.PeriodEnd)
	switch sub := s.endedIn(p); {
	case s.account.StripeCustomer == "":
		p.short(unknownCustomer, p.due(), "The org has no stripe_customer.")
	case !s.known:
		p.short(unknownCustomer, p.due(), "Stripe has no customer "+s.account.StripeCustomer+".")
	case sub != nil:
		p.short(cancelled, p.due(), fmt.Sprintf("The subscription %s ended at %s with no invoice for this usage.", sub.ID, unix(sub.EndedAt).Format(time.RFC3339)))
	case next != nil && next.charge != nil && s.subscription(next.charge.subscription).StartDate < p.PeriodEnd.Unix():
		p.short(priceChanged, p.due(), "The subscription got its metered price at "+p.PeriodEnd.Format(time.RFC3339)+", and Stripe bills no usage from before.")
	default:
		p.short(noMeteredItem, p.due(), "No subscription had a price on the Stripe meter "+p.StripeMeter+" at the time.")
	}
}

// endedIn finds a metered subscription that ended while a period ran.
func (s *statement) endedIn(p *period) *stripe.Subscription {
	for _, sub := range s.subscriptions {
		if sub.EndedAt >= p.PeriodStart.Unix() && sub.EndedAt <= p.PeriodEnd.Unix() &&
			slices.ContainsFunc(sub.Items.Data, func(item *stripe.SubscriptionItem) bool { return onMeter(item.Price) }) {
			return sub
		}
	}
	return nil
}

// priceOfGap tries the subscription that ended in the period, then the period
// before it, and then the catalog. It does not guess from a later price.
func (s *statement) priceOfGap(ctx context.Context, p *period) (*price, error) {
	if sub := s.endedIn(p); sub != nil {
		for _, item := range sub.Items.Data {
			if !onMeter(item.Price) {
				continue
			}
			name, err := s.stripe.EventName(ctx, item.Price.Recurring.Meter)
			if err != nil {
				return nil, err
			}
			if name == p.StripeMeter {
				return s.stripe.ExactPrice(ctx, item.Price, sub.Currency)
			}
		}
	}
	if before := s.periodAt(p.StripeMeter, p.PeriodStart.Add(-time.Second)); before != nil && before.charge != nil {
		return s.priceOf(ctx, before)
	}
	return s.catalogPrice(p), nil
}

// catalogPrice is the unit price of the plans that give the allowance which the
// period's overage was used under, if they agree on one.
func (s *statement) catalogPrice(p *period) (found *price) {
	cat := s.cfg.Engine.Catalog()
	currency := strings.ToLower(cmp.Or(cat.Currency, "usd"))
	for _, u := range s.ours.Uses {
		if p.shares[eventpage.TallyKey{Meter: u.Meter, Terms: u.TermsID}].Billable == 0 {
			continue
		}
		for _, plan := range cat.Plans {
			for _, q := range plan.Quotas[u.Meter] {
				if q.StripeMeter != p.StripeMeter || q.Limit != u.Terms.Allowance || !q.UnitPrice.Valid {
					continue
				}
				unit := q.UnitPrice.Decimal.Shift(billing.DecimalPlaces(currency))
				if found != nil && !found.Unit.Equal(unit) {
					return nil
				}
				found = &price{Currency: currency, Unit: unit}
			}
		}
	}
	return found
}
