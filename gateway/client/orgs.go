package client

import (
	"context"
	"net/http"
	"time"
)

// An Org is one customer.
type Org struct {
	Org            string            `json:"org"`
	Plan           string            `json:"plan"`
	StripeCustomer string            `json:"stripe_customer"`
	Labels         map[string]string `json:"labels,omitempty"`
	CreatedAt      time.Time         `json:"created_at"`
}

// An OrgChange sets the fields that are not nil.
type OrgChange struct {
	Plan           *string           `json:"plan,omitempty"`
	StripeCustomer *string           `json:"stripe_customer,omitempty"` // empty unlinks
	Labels         map[string]string `json:"labels,omitzero"`
	// LeaveGroup lets an operator move the org to a plan of another group.
	LeaveGroup bool   `json:"leave_group,omitempty"`
	Reason     string `json:"reason,omitempty"`
}

// Orgs lists every org in the order of their ids.
func (c *Client) Orgs(ctx context.Context) ([]Org, error) { return list[Org](ctx, c, "orgs") }

// Org reads one org.
func (c *Client) Org(ctx context.Context, org string) (Org, error) {
	return get[Org](ctx, c, "orgs", org)
}

// PutOrg creates an org or changes it.
func (c *Client) PutOrg(ctx context.Context, org string, change OrgChange) (Org, error) {
	return send[Org](ctx, c, http.MethodPut, change, "orgs", org)
}

// SwitchModule turns one of an org's modules off, or on again.
func (c *Client) SwitchModule(ctx context.Context, org, module string, enabled bool, reason string) error {
	_, err := send[struct{}](ctx, c, http.MethodPut, struct {
		Enabled bool   `json:"enabled"`
		Reason  string `json:"reason,omitempty"`
	}{enabled, reason}, "orgs", org, "modules", module)
	return err
}
