package shop

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	invoicesShown = 12
	billingRole   = "billing"
)

// A Summary is an org's billing page.
type Summary struct {
	Terms
	Status        meter.State   `json:"status"`
	Subscription  string        `json:"subscription_status,omitempty" doc:"Stripe's. Absent if the org has no live subscription."`
	CanCheckout   bool          `json:"can_checkout" doc:"Whether a plan is bought by Checkout, and not by a change."`
	RenewsAt      time.Time     `json:"renews_at,omitzero"`
	CancelAt      time.Time     `json:"cancel_at,omitzero"`
	TrialEndsAt   time.Time     `json:"trial_ends_at,omitzero"`
	PausedUntil   time.Time     `json:"paused_until,omitzero"`
	Scheduled     *Scheduled    `json:"scheduled,omitempty"`
	LatestInvoice *Invoice      `json:"latest_invoice,omitempty"`
	Contact       meter.Contact `json:"contact,omitzero"`
	Offers        Offers        `json:"offers"`
}

// Scheduled are the terms that an org moves to.
type Scheduled struct {
	At time.Time `json:"at"`
	Terms
}

// Offers are what an org can buy.
type Offers struct {
	Plans  []Offer `json:"plans" nullable:"false" doc:"In upgrade order."`
	AddOns []Offer `json:"add_ons" nullable:"false" doc:"On the org's plan."`
	Grants []Offer `json:"grants" nullable:"false"`
}

// An Offer is a plan, an add-on or a grant, with its prices.
type Offer struct {
	Name    string         `json:"name"`
	Current bool           `json:"current,omitempty"`
	Max     int64          `json:"max,omitempty" doc:"Of an add-on."`
	Prices  []OfferedPrice `json:"prices" nullable:"false" doc:"Empty for a free plan."`
	Overage []OverageRate  `json:"overage,omitempty"`
}

// An OfferedPrice is Stripe's.
type OfferedPrice struct {
	Cycle Cycle          `json:"cycle,omitempty" doc:"Absent from what is paid once."`
	Price *billing.Money `json:"price,omitempty" doc:"Absent if it has tiers or packages."`
}

// An OverageRate is what a unit past a plan's limit costs.
type OverageRate struct {
	Meter     string         `json:"meter"`
	UnitPrice *billing.Money `json:"unit_price,omitempty" doc:"Absent if it has tiers or packages."`
}

// An Invoice is one of Stripe's.
type Invoice struct {
	ID        string        `json:"id"`
	Number    string        `json:"number"`
	Status    string        `json:"status" enum:"open,paid,uncollectible,void"`
	CreatedAt time.Time     `json:"created_at"`
	Total     billing.Money `json:"total"`
	Remaining billing.Money `json:"remaining"`
	URL       string        `json:"url" doc:"Stripe's page, where an open one can be paid."`
	PDF       string        `json:"pdf"`
}

// Summary reads an org's billing from Stripe.
func (s *Shop) Summary(ctx context.Context, org string) (Summary, error) {
	v, err := s.look(ctx, org)
	if err != nil {
		return Summary{}, err
	}
	prices, err := s.priceList(ctx, v)
	if err != nil {
		return Summary{}, err
	}
	a := &v.account
	out := Summary{
		Status: meter.Entitle(v.cat, a, v.now).State, CanCheckout: v.mayStart() == nil, Terms: Terms{AddOns: map[string]int64{}},
		CancelAt: a.CancelAt, TrialEndsAt: a.TrialEndsAt, Contact: billingContact(a), Offers: v.offers(prices),
	}
	if a.PausedUntil.After(v.now) {
		out.PausedUntil = a.PausedUntil
	}
	if a.NextPlan != "" && a.NextPlan != a.Plan {
		out.Scheduled = &Scheduled{a.NextPlanAt, Terms{Plan: a.NextPlan, AddOns: map[string]int64{}}}
	}
	if sub := v.sub; sub != nil {
		out.Terms, out.Subscription = basketOf(sub.Plan, sub.Items).terms(), string(sub.Status)
		if end := sub.End(); end.IsZero() || end.Unix() > sub.CurrentPeriodEnd {
			out.RenewsAt = stripeapi.Time(sub.CurrentPeriodEnd)
		}
		if sub.Next != nil {
			out.Scheduled = &Scheduled{sub.Next.Start, basketOf(sub.Next.Plan, sub.Next.Items).terms()}
		}
	}
	out.Plan = a.Plan
	maps.Copy(out.AddOns, a.AddOns)
	invoices, err := s.invoices(ctx, v.Customer, 1)
	if len(invoices) > 0 {
		out.LatestInvoice = &invoices[0]
	}
	return out, err
}

func (v *view) offers(prices priceList) Offers {
	current := v.cat.Plan(v.account.Plan)
	offers := Offers{[]Offer{}, []Offer{}, []Offer{}}
	for _, plan := range v.cat.Plans {
		offer := Offer{Name: plan.Name, Current: plan == current, Prices: prices.offered(plan.StripePrices, plan, Monthly, Yearly)}
		for _, p := range overagePrices(plan) {
			if price := prices[p.key]; price != nil {
				offer.Overage = append(offer.Overage, OverageRate{p.meter, shown(price)})
			}
		}
		allowed := !plan.OperatorOnly && (current == nil || current.Group == "" || current.Group == plan.Group)
		if offer.Current || (allowed && (len(offer.Prices) > 0 || (current != nil && current.FallsTo == plan))) {
			offers.Plans = append(offers.Plans, offer)
		}
	}
	for _, addOn := range v.cat.AddOns {
		if on := prices.offered(addOn.StripePrices, current, Monthly, Yearly); len(on) > 0 && slices.Contains(addOn.Plans, current) {
			offers.AddOns = append(offers.AddOns, Offer{Name: addOn.Name, Current: v.account.AddOns[addOn.Name] > 0, Max: addOn.Max, Prices: on})
		}
	}
	for _, grant := range v.cat.Grants {
		if on := prices.offered(grant.StripePrices, current, ""); len(on) > 0 && sells(v.cat, grant, current) {
			offers.Grants = append(offers.Grants, Offer{Name: grant.Name, Prices: on})
		}
	}
	return offers
}

func (l priceList) offered(among []catalog.Price, plan *catalog.Plan, cycles ...Cycle) []OfferedPrice {
	on := []OfferedPrice{}
	for _, cycle := range cycles {
		if price := l.onSale(among, plan, cycle); price != nil {
			on = append(on, OfferedPrice{cycle, shown(price)})
		}
	}
	return on
}

func shown(price *stripe.Price) *billing.Money {
	if !flat(price) {
		return nil
	}
	return new(moneyOf(unitAmount(price), string(price.Currency)))
}

// Invoices lists an org's last 12 invoices, newest first.
func (s *Shop) Invoices(ctx context.Context, org string) ([]Invoice, error) {
	account, err := s.cfg.Engine.Account(ctx, org)
	if err != nil {
		return nil, err
	}
	return s.invoices(ctx, account.StripeCustomer, invoicesShown)
}

// invoices leaves out drafts, and the empty invoices of a month without overage.
func (s *Shop) invoices(ctx context.Context, customer string, most int) (invoices []Invoice, err error) {
	if customer == "" {
		return nil, nil
	}
	params := &stripe.InvoiceListParams{ListParams: stripeapi.Paged(ctx), Customer: &customer}
	params.Limit = new(int64(2*most + 4))
	list := s.cfg.Stripe.Invoices.List(params)
	for len(invoices) < most && list.Next() {
		in := list.Invoice()
		empty := in.Total == 0 && !slices.ContainsFunc(cmp.Or(in.Lines, &stripe.InvoiceLineItemList{}).Data, func(l *stripe.InvoiceLineItem) bool {
			return l.Quantity != 0 || l.Amount != 0
		})
		if in.Status == stripe.InvoiceStatusDraft || empty {
			continue
		}
		currency := string(in.Currency)
		invoices = append(invoices, Invoice{
			ID: in.ID, Number: in.Number, Status: string(in.Status), CreatedAt: stripeapi.Time(in.Created), URL: in.HostedInvoiceURL, PDF: in.InvoicePDF,
			Total: billing.MoneyFromMinor(in.Total, currency), Remaining: billing.MoneyFromMinor(in.AmountRemaining, currency),
		})
	}
	return invoices, list.Err()
}

func billingContact(a *meter.Account) meter.Contact {
	if i := slices.IndexFunc(a.Contacts, isBilling); i >= 0 {
		return a.Contacts[i]
	}
	return meter.Contact{}
}

func isBilling(c meter.Contact) bool { return c.Role == billingRole }

// SetContact makes someone the org's one billing contact, and has Stripe mail them too.
func (s *Shop) SetContact(ctx context.Context, by meter.Origin, org, email, name string) (meter.Contact, error) {
	contact := meter.Contact{Email: strings.TrimSpace(email), Name: strings.TrimSpace(name), Role: billingRole}
	if err := contact.Check(); err != nil {
		return contact, err
	}
	return contact, s.inTurn(ctx, org, func(ctx context.Context) error {
		account, err := s.cfg.Engine.Account(ctx, org)
		if err != nil {
			return err
		}
		if account.StripeCustomer != "" {
			if _, err := s.cfg.Stripe.Customers.Update(account.StripeCustomer, &stripe.CustomerParams{Params: stripeapi.Params(ctx), Email: &contact.Email}); err != nil {
				return err
			}
		}
		_, err = s.cfg.Engine.SetContacts(ctx, by, org, append(slices.DeleteFunc(account.Contacts, isBilling), contact))
		return err
	})
}
