package client

import (
	"context"
	"net/http"
	"net/url"
)

// A CustomerLink pairs an org with its customer in Stripe.
type CustomerLink struct {
	Org      string `json:"org"`
	Customer string `json:"customer"`
}

// An ImportedCustomer is what became, or would become, of a link.
type ImportedCustomer struct {
	CustomerLink
	Outcome string `json:"outcome"` // to_link, linked, already_linked or refused
	Plan    string `json:"plan,omitempty"`
	Detail  string `json:"detail,omitempty"`
}

// StripeCustomers lists every customer in Stripe, with the org that it has
// under a metadata key, if any.
func (c *Client) StripeCustomers(ctx context.Context, metadataKey string) ([]CustomerLink, error) {
	return listWhere[CustomerLink](ctx, c, url.Values{"metadata_key": {metadataKey}}, "billing", "customers")
}

// ImportCustomers links up to 100 customers, or without apply says what that would do.
func (c *Client) ImportCustomers(ctx context.Context, links []CustomerLink, apply bool, reason string) ([]ImportedCustomer, error) {
	reply, err := send[struct {
		Items []ImportedCustomer `json:"items"`
	}](ctx, c, http.MethodPost, struct {
		Links  []CustomerLink `json:"links"`
		Apply  bool           `json:"apply"`
		Reason string         `json:"reason,omitempty"`
	}{links, apply, reason}, "billing", "import")
	return reply.Items, err
}

// A Checkout buys a plan with its add-ons, or else a grant.
type Checkout struct {
	Plan       string           `json:"plan,omitempty"`
	Cycle      string           `json:"cycle,omitempty"` // month or year
	AddOns     map[string]int64 `json:"add_ons,omitempty"`
	Grant      string           `json:"grant,omitempty"`
	Quantity   int64            `json:"quantity,omitempty"`
	SuccessURL string           `json:"success_url"`
	CancelURL  string           `json:"cancel_url,omitempty"`
	Reason     string           `json:"reason,omitempty"`
}

// A StripeSession is a page of Stripe's to send a member to.
type StripeSession struct {
	ID  string `json:"id"`
	URL string `json:"url"`
}

// Checkout opens Stripe's payment page for an org.
func (c *Client) Checkout(ctx context.Context, org string, wanted Checkout) (StripeSession, error) {
	return send[StripeSession](ctx, c, http.MethodPost, wanted, "orgs", org, "billing", "checkout")
}

// Portal opens Stripe's customer portal for an org.
func (c *Client) Portal(ctx context.Context, org, returnURL string) (StripeSession, error) {
	return send[StripeSession](ctx, c, http.MethodPost, map[string]string{"return_url": returnURL}, "orgs", org, "billing", "portal")
}
