package shop

import (
	"context"
	"errors"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
)

// A CustomerLink pairs an org with its customer in Stripe.
type CustomerLink struct {
	Org      string `json:"org" maxLength:"500"`
	Customer string `json:"customer" maxLength:"500"`
}

// An Imported is what became, or would become, of a link.
type Imported struct {
	CustomerLink
	Outcome string `json:"outcome" enum:"to_link,linked,already_linked,refused"`
	Plan    string `json:"plan,omitempty" doc:"What the customer's live subscription buys."`
	Detail  string `json:"detail,omitempty"`
}

// Customers lists a page of Stripe's customers, each with the org that it has
// under a metadata key, if any.
func (s *Shop) Customers(ctx context.Context, metadataKey, cursor string, limit int) (links []CustomerLink, next string, err error) {
	params := &stripe.CustomerListParams{ListParams: stripeapi.OnePage(ctx, limit)}
	if cursor != "" {
		params.StartingAfter = &cursor
	}
	list := s.cfg.Stripe.Customers.List(params)
	for list.Next() {
		links = append(links, CustomerLink{list.Customer().Metadata[metadataKey], list.Customer().ID})
	}
	if list.Err() == nil && list.Meta().HasMore {
		next = links[len(links)-1].Customer
	}
	return links, next, list.Err()
}

// Import says what linking each customer would do, and with apply does it,
// making any org that is not there.
func (s *Shop) Import(ctx context.Context, by meter.Origin, links []CustomerLink, apply bool) (rows []Imported, err error) {
	for _, link := range links {
		row := Imported{CustomerLink: link}
		err := s.importOne(ctx, by, &row, apply)
		_, mistaken := errors.AsType[*meter.FieldError](err)
		_, guarded := errors.AsType[*meter.GuardError](err)
		if mistaken || guarded || stripeapi.IsMissing(err) {
			row.Outcome, row.Detail = "refused", err.Error()
		} else if err != nil {
			return nil, err
		}
		rows = append(rows, row)
	}
	return rows, nil
}

func (s *Shop) importOne(ctx context.Context, by meter.Origin, row *Imported, apply bool) error {
	account, err := s.cfg.Engine.Account(ctx, row.Org)
	if errors.Is(err, meter.ErrUnknownOrg) {
		account, row.Detail = meter.Account{Org: row.Org}, "a new org"
	} else if err != nil {
		return err
	}
	if err := s.checkLink(ctx, by, account, row.Customer); err != nil {
		return err
	}
	state, err := s.cfg.Follower.Read(ctx, row.Customer)
	if err != nil {
		return err
	}
	switch sub := s.viewOf(account, state).sub; {
	case sub == nil:
	case sub.Plan == nil:
		row.Detail = "its subscription has a price that the catalog does not name"
	default:
		row.Plan = sub.Plan.Name
		// Stripe may give an operator's plan, but never one of another group.
		if err := s.cfg.Engine.CheckOrgChange(meter.Origin{Operator: true}, account, meter.OrgChange{Plan: &row.Plan}); err != nil {
			return err
		}
		if account.Plan != "" && account.Plan != row.Plan {
			row.Detail = "the org leaves " + account.Plan
		}
	}
	switch {
	case account.StripeCustomer == row.Customer:
		row.Outcome = "already_linked"
	case apply:
		row.Outcome = "linked"
		_, err = s.cfg.Follower.PutOrg(ctx, by, row.Org, meter.OrgChange{StripeCustomer: &row.Customer})
	default:
		row.Outcome = "to_link"
	}
	return err
}

func (s *Shop) checkLink(ctx context.Context, by meter.Origin, account meter.Account, customer string) error {
	if customer == "" {
		return badField("customer", "give its id in Stripe")
	}
	if err := s.cfg.Engine.CheckOrgChange(by, account, meter.OrgChange{StripeCustomer: &customer}); err != nil {
		return err
	}
	if account.StripeCustomer != "" && account.StripeCustomer != customer {
		return badField("org", "it has another customer, "+account.StripeCustomer)
	}
	switch link, err := s.cfg.Engine.LinkOf(ctx, customer); {
	case errors.Is(err, meter.ErrUnknownCustomer):
		return nil
	case err == nil && link.Org != account.Org:
		return badField("customer", "it is linked to another org, "+link.Org)
	default:
		return err
	}
}
