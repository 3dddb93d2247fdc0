package client

import (
	"context"
	"net/http"
	"time"
)

// A Grant is credits, or modules for a time, and what has become of them.
type Grant struct {
	ID            string           `json:"id"`
	Name          string           `json:"name,omitempty"`
	State         string           `json:"state"` // active, spent, expired or revoked
	Credits       map[string]int64 `json:"credits,omitempty"`
	Used          map[string]int64 `json:"used,omitempty"`
	Remaining     map[string]int64 `json:"remaining,omitempty"`
	Modules       []string         `json:"modules,omitempty"`
	Billable      bool             `json:"billable,omitempty"`
	Reason        string           `json:"reason,omitempty"`
	CreatedAt     time.Time        `json:"created_at"`
	ExpiresAt     time.Time        `json:"expires_at,omitzero"`
	Rollover      int64            `json:"rollover,omitempty"`
	RolloverUntil time.Time        `json:"rollover_until,omitzero"`
	EndedAt       time.Time        `json:"ended_at,omitzero"`
}

// A NewGrant has the Name of one of the catalog's grants, or else Credits or
// Modules with a Reason.
type NewGrant struct {
	Name           string           `json:"name,omitempty"`
	Quantity       int64            `json:"quantity,omitempty"`
	Credits        map[string]int64 `json:"credits,omitempty"` // by meter
	Modules        []string         `json:"modules,omitempty"`
	ExpiresAt      time.Time        `json:"expires_at,omitzero"`
	IdempotencyKey string           `json:"idempotency_key,omitempty"`
	Reason         string           `json:"reason,omitempty"`
}

// Grants lists an org's grants, live or not, newest first.
func (c *Client) Grants(ctx context.Context, org string) ([]Grant, error) {
	return list[Grant](ctx, c, "orgs", org, "grants")
}

// AddGrant puts a grant in force.
func (c *Client) AddGrant(ctx context.Context, org string, grant NewGrant) (Grant, error) {
	return send[Grant](ctx, c, http.MethodPost, grant, "orgs", org, "grants")
}

// RevokeGrant ends a grant now.
func (c *Client) RevokeGrant(ctx context.Context, org, id, reason string) error {
	return c.remove(ctx, reason, "orgs", org, "grants", id)
}
