package shop

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	requestKey  = "tollgate_request"  // a Checkout's metadata: a hash of what was asked for
	replacesKey = "tollgate_replaces" // a subscription's: the lapsed one that ends when it begins
	maxGrants   = 1000
)

// A Checkout buys a plan with its add-ons, or else a grant.
type Checkout struct {
	Plan       string           `json:"plan,omitempty"`
	Cycle      Cycle            `json:"cycle,omitempty" enum:"month,year" doc:"month by default."`
	AddOns     map[string]int64 `json:"add_ons,omitempty"`
	Grant      string           `json:"grant,omitempty" doc:"In place of a plan."`
	Quantity   int64            `json:"quantity,omitempty" doc:"Of the grant: 1 by default."`
	SuccessURL string           `json:"success_url" maxLength:"2000" doc:"Where Stripe sends the member after paying."`
	CancelURL  string           `json:"cancel_url,omitempty" maxLength:"2000" doc:"Where its back button leads."`
}

// A Session is a page of Stripe's to send a member to.
type Session struct {
	ID        string    `json:"id"`
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
}

// Checkout opens Stripe's payment page, for a customer that it makes if the org
// has none. While that page is open, the same request gets it again.
func (s *Shop) Checkout(ctx context.Context, by meter.Origin, org string, c Checkout) (session Session, err error) {
	if err := c.check(); err != nil {
		return session, err
	}
	err = s.inTurn(ctx, org, func(ctx context.Context) error {
		v, err := s.look(ctx, org)
		if err != nil {
			return err
		}
		params, what, err := s.checkoutParams(ctx, by, v, c)
		if err != nil {
			return err
		}
		if err := s.needCustomer(ctx, by, v); err != nil {
			return err
		}
		request := digest(what, c.SuccessURL, c.CancelURL, *params.LineItems[0].Price)
		open, err := s.makeWay(ctx, v, stripe.CheckoutSessionMode(*params.Mode), request)
		if open == nil && err == nil {
			params.Customer, params.Metadata = &v.Customer, map[string]string{stripeapi.OrgKey: org, requestKey: request}
			if open, err = s.cfg.Stripe.CheckoutSessions.New(params); err != nil {
				return err
			}
			err = s.cfg.Engine.Note(ctx, by, org, "billing.checkout", meter.Difference{Field: "checkout", To: what})
		}
		if err == nil {
			session = Session{open.ID, open.URL, stripeapi.Time(open.ExpiresAt)}
		}
		return err
	})
	return session, err
}

func (c *Checkout) check() error {
	switch {
	case (c.Plan == "") == (c.Grant == ""):
		return badField("plan", "name a plan or a grant, and not both")
	case c.Grant != "" && (c.Cycle != "" || len(c.AddOns) > 0):
		return badField("grant", "it is paid once, and takes no cycle or add-ons")
	case c.Quantity < 0 || c.Quantity > maxGrants || (c.Plan != "" && c.Quantity != 0):
		return badField("quantity", fmt.Sprintf("use 1 to %d, with a grant", maxGrants))
	}
	return cmp.Or(checkURL("success_url", c.SuccessURL), checkURL("cancel_url", cmp.Or(c.CancelURL, c.SuccessURL)))
}

func checkURL(field, text string) error {
	if u, err := url.Parse(text); err != nil || u.Host == "" || (u.Scheme != "https" && u.Scheme != "http") {
		return badField(field, "give a whole http or https address")
	}
	return nil
}

func digest(parts ...string) string {
	return fmt.Sprintf("%.16x", sha256.Sum256(fmt.Appendf(nil, "%q", parts)))
}

// checkoutParams also says in words what is bought.
func (s *Shop) checkoutParams(ctx context.Context, by meter.Origin, v *view, c Checkout) (params *stripe.CheckoutSessionParams, what string, err error) {
	params = &stripe.CheckoutSessionParams{Params: stripeapi.Params(ctx), ClientReferenceID: &v.account.Org, SuccessURL: &c.SuccessURL}
	if c.CancelURL != "" {
		params.CancelURL = &c.CancelURL
	}
	if c.Grant != "" {
		price, err := s.grantPrice(ctx, v, c.Grant)
		if err != nil {
			return nil, "", err
		}
		params.Mode, params.InvoiceCreation = new("payment"), &stripe.CheckoutSessionInvoiceCreationParams{Enabled: new(true)}
		params.LineItems = []*stripe.CheckoutSessionLineItemParams{{Price: &price.ID, Quantity: new(max(1, c.Quantity))}}
		return params, fmt.Sprintf("%d %s", max(1, c.Quantity), c.Grant), nil
	}
	if err := cmp.Or(s.cfg.Engine.CheckOrgChange(by, v.account, meter.OrgChange{Plan: &c.Plan}), v.mayStart()); err != nil {
		return nil, "", err
	}
	b, err := s.newBasket(ctx, v, v.cat.Plan(c.Plan), c.Cycle, c.AddOns)
	if err != nil {
		return nil, "", err
	}
	params.Mode, params.AllowPromotionCodes = new("subscription"), new(true)
	params.SubscriptionData = &stripe.CheckoutSessionSubscriptionDataParams{Metadata: map[string]string{stripeapi.OrgKey: v.account.Org}}
	if v.sub != nil {
		params.SubscriptionData.Metadata[replacesKey] = v.sub.ID
	}
	for _, l := range b.lines {
		params.LineItems = append(params.LineItems, &stripe.CheckoutSessionLineItemParams{Price: &l.price.ID, Quantity: l.count()})
	}
	return params, b.String(), nil
}

func (s *Shop) grantPrice(ctx context.Context, v *view, name string) (*stripe.Price, error) {
	grant, plan := v.cat.Grant(name), v.cat.Plan(v.account.Plan)
	switch {
	case grant == nil:
		return nil, meter.NotInCatalog("grant", name, v.cat.Grants, func(g *catalog.Grant) string { return g.Name })
	case !sells(v.cat, grant, plan):
		return nil, notSoldWith(name+" grant", cmp.Or(v.account.Plan, "org's"))
	}
	prices, err := s.priceList(ctx, v)
	if err != nil {
		return nil, err
	}
	if price := prices.onSale(grant.StripePrices, plan, ""); price != nil {
		return price, nil
	}
	return nil, notOnSale("The "+name+" grant", "")
}

// sells lets an org with no plan buy what is sold on every plan.
func sells(cat *catalog.Catalog, grant *catalog.Grant, plan *catalog.Plan) bool {
	return slices.Contains(grant.Plans, plan) || len(grant.Plans) == len(cat.Plans)
}

func (s *Shop) newBasket(ctx context.Context, v *view, plan *catalog.Plan, cycle Cycle, addOns map[string]int64) (basket, error) {
	prices, err := s.priceList(ctx, v)
	if err != nil {
		return basket{}, err
	}
	b, err := basket{}.revised(v.cat, prices, plan, cycle, addOns)
	if err == nil {
		_, err = v.meteredPrices(prices, plan, overagePrices(plan))
	}
	return b, err
}

// mayStart refuses a second subscription to a plan, unless Stripe has given up on the first.
func (v *view) mayStart() error {
	for _, sub := range v.Subscriptions {
		switch {
		case sub.Status == stripe.SubscriptionStatusIncomplete && sub.Plan != nil:
			return conflict("payment_pending", "The first payment of a subscription is still pending. Pay its invoice, or wait up to 23 hours for it to lapse.")
		case sub != v.sub || sub.Status == stripe.SubscriptionStatusUnpaid || sub.Status == stripe.SubscriptionStatusPaused:
		case sub.Status == stripe.SubscriptionStatusPastDue:
			return conflict("already_subscribed", "The org's subscription has an unpaid invoice. Pay it, or give another card in the portal.")
		default:
			return conflict("already_subscribed", "The org has a subscription; change or resume that one.")
		}
	}
	return nil
}

// makeWay returns the open Checkout for a request, if there is one. Ahead of a
// subscription it closes the others, which could each start a second one.
func (s *Shop) makeWay(ctx context.Context, v *view, mode stripe.CheckoutSessionMode, request string) (same *stripe.CheckoutSession, err error) {
	var rivals []string
	list := s.cfg.Stripe.CheckoutSessions.List(&stripe.CheckoutSessionListParams{ListParams: stripeapi.Paged(ctx), Customer: &v.Customer, Status: new("open")})
	for list.Next() {
		if open := list.CheckoutSession(); same == nil && request != "" && open.Metadata[requestKey] == request {
			same = open
		} else if open.Mode == stripe.CheckoutSessionModeSubscription {
			rivals = append(rivals, open.ID)
		}
	}
	if err := list.Err(); err != nil || mode != stripe.CheckoutSessionModeSubscription {
		return same, err
	}
	for _, id := range rivals {
		if _, err := s.cfg.Stripe.CheckoutSessions.Expire(id, &stripe.CheckoutSessionExpireParams{Params: stripeapi.Params(ctx)}); err != nil {
			return nil, err
		}
	}
	// One may have been paid since the view was read.
	if v, err = s.look(ctx, v.account.Org); err != nil {
		return nil, err
	}
	return same, v.mayStart()
}

// needCustomer makes and links a customer for an org that has none.
func (s *Shop) needCustomer(ctx context.Context, by meter.Origin, v *view) (err error) {
	if v.Customer != "" {
		return nil
	}
	org, email := v.account.Org, billingContact(&v.account).Email
	var made *stripe.Customer
	// The key finds a customer whose reply was lost. It would replay a 500 too, so that moves on to the next.
	for attempt := range 3 {
		params := &stripe.CustomerParams{Params: stripeapi.Params(ctx), Description: &org, Metadata: map[string]string{stripeapi.OrgKey: org}}
		if email != "" {
			params.Email = &email
		}
		params.SetIdempotencyKey(digest(org, email, v.account.CreatedAt.String(), v.now.Format("2006010215"), strconv.Itoa(attempt)))
		made, err = s.cfg.Stripe.Customers.New(params)
		if stripeapi.Answer(err).Status != http.StatusInternalServerError {
			break
		}
	}
	if err != nil {
		return err
	}
	v.Customer = made.ID
	_, err = s.cfg.Engine.PutOrg(ctx, by, org, meter.OrgChange{StripeCustomer: &made.ID})
	return err
}

// Portal opens Stripe's customer portal. An org with no customer gets one, so
// that it can put a card on file.
func (s *Shop) Portal(ctx context.Context, by meter.Origin, org, returnURL string) (session Session, err error) {
	if err := checkURL("return_url", returnURL); err != nil {
		return session, err
	}
	err = s.inTurn(ctx, org, func(ctx context.Context) error {
		account, err := s.cfg.Engine.Account(ctx, org)
		if err != nil {
			return err
		}
		v := s.viewOf(account, follow.State{Customer: account.StripeCustomer})
		if err := s.needCustomer(ctx, by, v); err != nil {
			return err
		}
		made, err := s.cfg.Stripe.BillingPortalSessions.New(&stripe.BillingPortalSessionParams{Params: stripeapi.Params(ctx), Customer: &v.Customer, ReturnURL: &returnURL})
		if err == nil {
			session = Session{ID: made.ID, URL: made.URL}
		}
		return err
	})
	return session, err
}
