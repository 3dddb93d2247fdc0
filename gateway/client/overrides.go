package client

import (
	"context"
	"net/http"
	"time"
)

// An Override gives one org another limit, or a module, beside its plan.
type Override struct {
	ID        string    `json:"id"`
	Meter     string    `json:"meter,omitempty"`
	Per       string    `json:"per,omitempty"`
	Limit     *int64    `json:"limit,omitempty"`
	Unlimited bool      `json:"unlimited,omitempty"`
	Module    string    `json:"module,omitempty"`
	Reason    string    `json:"reason"`
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
}

// A NewOverride names a Meter with a Limit or Unlimited, or else a Module.
type NewOverride struct {
	Meter     string    `json:"meter,omitempty"`
	Per       string    `json:"per,omitempty"` // which of the meter's quotas
	Limit     *int64    `json:"limit,omitempty"`
	Unlimited bool      `json:"unlimited,omitempty"`
	Module    string    `json:"module,omitempty"`
	ExpiresAt time.Time `json:"expires_at,omitzero"` // zero for a lasting one
	Reason    string    `json:"reason"`              // required
}

// Overrides lists the overrides in force, newest first.
func (c *Client) Overrides(ctx context.Context, org string) ([]Override, error) {
	return list[Override](ctx, c, "orgs", org, "overrides")
}

// AddOverride puts an override in force.
func (c *Client) AddOverride(ctx context.Context, org string, override NewOverride) (Override, error) {
	return send[Override](ctx, c, http.MethodPost, override, "orgs", org, "overrides")
}

// RemoveOverride ends an override now.
func (c *Client) RemoveOverride(ctx context.Context, org, id, reason string) error {
	return c.remove(ctx, reason, "orgs", org, "overrides", id)
}
