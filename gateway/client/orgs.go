package client

import (
	"context"
	"net/http"
	"time"
)

// An Org is one customer.
type Org struct {
	Org            string    `json:"org"`
	Plan           string    `json:"plan"`
	StripeCustomer string    `json:"stripe_customer"`
	CreatedAt      time.Time `json:"created_at"`

	Labels       []string                 `json:"labels,omitempty"`
	Subscription Subscription             `json:"subscription,omitzero"`
	PausedUntil  time.Time                `json:"paused_until,omitzero"`
	AddOns       map[string]int64         `json:"add_ons,omitempty"`
	Overage      map[string]OverageSwitch `json:"overage,omitempty"` // by meter
}

// A Subscription holds the dates that decide an org's billing period and state.
type Subscription struct {
	Anchor       time.Time `json:"anchor,omitzero"`
	Months       int       `json:"months,omitempty"`
	TrialEndsAt  time.Time `json:"trial_ends_at,omitzero"`
	PastDueSince time.Time `json:"past_due_since,omitzero"`
	CancelAt     time.Time `json:"cancel_at,omitzero"`
	NextPlan     string    `json:"next_plan,omitempty"`
	NextPlanAt   time.Time `json:"next_plan_at,omitzero"`
}

// An OverageSwitch is an org's own say on one meter's overage.
type OverageSwitch struct {
	Enabled     *bool `json:"enabled,omitempty"` // nil leaves it to the plan
	SpendingCap Money `json:"spending_cap,omitzero"`
}

// Money is a decimal amount, such as "25.00", in a currency.
type Money struct {
	Amount   string `json:"amount"`
	Currency string `json:"currency"`
}

// An OrgChange sets the fields that are not nil.
type OrgChange struct {
	Plan           *string  `json:"plan,omitempty"`
	StripeCustomer *string  `json:"stripe_customer,omitempty"` // empty unlinks
	Labels         []string `json:"labels,omitzero"`           // replaces them all; empty removes them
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
