package shop

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// through makes a change in Stripe if the org's plan comes from there, and else
// only here. Nothing that Stripe says is written back, so there is no echo.
func (s *Shop) through(ctx context.Context, org string, here func() (meter.Account, error), inStripe func() error) (meter.Account, error) {
	account, err := s.cfg.Engine.Account(ctx, org)
	switch followed := account.Followed; {
	case err != nil && !errors.Is(err, meter.ErrUnknownOrg):
		return account, err
	case account.StripeCustomer == "" || followed.ID == "" || followed.Status == meter.SubscriptionEnded:
		return here()
	}
	if err := inStripe(); err != nil {
		return account, err
	}
	return s.cfg.Engine.Account(ctx, org)
}

// PutOrg is [meter.Engine.PutOrg], with a plan written through to Stripe.
func (s *Shop) PutOrg(ctx context.Context, by meter.Origin, org string, c meter.OrgChange) (meter.Account, error) {
	here := func() (meter.Account, error) { return s.cfg.Follower.PutOrg(ctx, by, org, c) }
	if c.Plan == nil {
		return here()
	}
	return s.through(ctx, org, here, func() error {
		account, err := s.cfg.Engine.Account(ctx, org)
		if err == nil {
			err = s.cfg.Engine.CheckOrgChange(by, account, c)
		}
		if err == nil && (c.StripeCustomer == nil || *c.StripeCustomer == account.StripeCustomer) {
			err = s.Change(ctx, by, org, Change{Plan: *c.Plan, When: Now, LeaveGroup: c.LeaveGroup})
			c = meter.OrgChange{Labels: c.Labels}
		}
		if err == nil {
			_, err = here()
		}
		return err
	})
}

// SetAddOn is [meter.Engine.SetAddOn], written through to Stripe if the add-on has a price.
func (s *Shop) SetAddOn(ctx context.Context, by meter.Origin, org, name string, quantity int64, archive ...string) (meter.Account, error) {
	here := func() (meter.Account, error) { return s.cfg.Engine.SetAddOn(ctx, by, org, name, quantity, archive...) }
	if addOn := s.cfg.Engine.Catalog().AddOn(name); addOn == nil || len(addOn.StripePrices) == 0 {
		return here()
	}
	return s.through(ctx, org, here, func() error {
		if _, err := s.cfg.Engine.PreviewAddOn(ctx, org, name, quantity, archive...); err != nil {
			return err // the same refusal, and hint, as without Stripe
		}
		return s.Change(ctx, by, org, Change{AddOns: map[string]int64{name: quantity}, When: Now, Archive: archive})
	})
}

// A Graduation ends an org's early access.
type Graduation struct {
	Label     string `json:"label" minLength:"1" doc:"The org must carry it, and keeps it."`
	Plan      string `json:"plan" doc:"Subscribed to, if the org has a card on file that pays."`
	Cycle     Cycle  `json:"cycle,omitempty" enum:"month,year" doc:"month by default."`
	Otherwise string `json:"otherwise" doc:"A plan that expires, for any other org."`
}

// An Outcome is how a graduation went.
type Outcome string

// The outcomes.
const (
	Subscribed   Outcome = "subscribed"
	NoCard       Outcome = "no_card"
	CardDeclined Outcome = "card_declined"
	// Unchanged is for an org that has a subscription, or is on the other plan or one that it expires into.
	Unchanged Outcome = "unchanged"
)

// Graduate moves a labelled org to a paid plan if its card pays, and else to a plan that expires.
func (s *Shop) Graduate(ctx context.Context, by meter.Origin, org string, g Graduation) (outcome Outcome, err error) {
	err = s.write(ctx, by, org, func(ctx context.Context, v *view) error {
		if err := s.checkGraduation(by, v, g); err != nil {
			return err
		}
		if outcome = Unchanged; v.sub != nil || expiresInto(v.cat.Plan(g.Otherwise), v.cat.Plan(v.account.Plan)) {
			return nil
		}
		b, err := s.newBasket(ctx, v, v.cat.Plan(g.Plan), g.Cycle, nil)
		if err != nil {
			return err
		}
		if outcome, err = s.subscribe(ctx, v, b); err == nil && outcome != Subscribed {
			_, err = s.cfg.Engine.PutOrg(ctx, by, org, meter.OrgChange{Plan: &g.Otherwise})
		}
		return err
	})
	return outcome, err
}

func (s *Shop) checkGraduation(by meter.Origin, v *view, g Graduation) error {
	for _, name := range []*string{&g.Plan, &g.Otherwise} {
		err := s.cfg.Engine.CheckOrgChange(by, v.account, meter.OrgChange{Plan: name})
		if field, ok := errors.AsType[*meter.FieldError](err); ok && name == &g.Otherwise {
			field.Field = "otherwise"
		}
		if err != nil {
			return err
		}
	}
	switch {
	case v.cat.Plan(g.Otherwise).Expires == nil:
		return badField("otherwise", "name a plan that expires")
	case !slices.Contains(v.account.Labels, g.Label):
		return conflict("not_labelled", fmt.Sprintf("The org does not carry the label %.64q.", g.Label))
	}
	return nil
}

func expiresInto(from, plan *catalog.Plan) bool {
	return from == plan || (from.Expires != nil && expiresInto(from.Expires.Into, plan))
}

func (s *Shop) subscribe(ctx context.Context, v *view, b basket) (Outcome, error) {
	if v.Customer == "" {
		return NoCard, nil
	}
	card, onFile, err := s.cardOf(ctx, v.Customer)
	if err != nil || !onFile {
		return NoCard, err
	}
	if _, err := s.makeWay(ctx, v, stripe.CheckoutSessionModeSubscription, ""); err != nil {
		return "", err
	}
	_, err = s.cfg.Stripe.Subscriptions.New(&stripe.SubscriptionParams{
		Params: stripeapi.Params(ctx), Customer: &v.Customer, Items: basket{}.editsTo(b), DefaultPaymentMethod: card,
		PaymentBehavior: new("error_if_incomplete"), OffSession: new(true), Metadata: map[string]string{stripeapi.OrgKey: v.account.Org},
	})
	if stripeapi.Answer(err).Status == http.StatusPaymentRequired {
		return CardDeclined, nil
	}
	return Subscribed, err
}

// cardOf names no card if the customer has a default, which Stripe then uses.
func (s *Shop) cardOf(ctx context.Context, customer string) (card *string, onFile bool, err error) {
	c, err := s.cfg.Stripe.Customers.Get(customer, &stripe.CustomerParams{Params: stripeapi.Params(ctx)})
	if err != nil {
		return nil, false, err
	}
	if c.DefaultSource != nil || (c.InvoiceSettings != nil && c.InvoiceSettings.DefaultPaymentMethod != nil) {
		return nil, true, nil
	}
	cards := s.cfg.Stripe.PaymentMethods.List(&stripe.PaymentMethodListParams{ListParams: stripeapi.Paged(ctx), Customer: &customer, Type: new("card")})
	if cards.Next() {
		return &cards.PaymentMethod().ID, true, nil
	}
	return nil, false, cards.Err()
}
