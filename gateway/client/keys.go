package client

import (
	"context"
	"net/http"
	"time"
)

// A Key lets an org call the API behind the gateway.
type Key struct {
	ID        string    `json:"id"`
	Key       string    `json:"key,omitempty"` // the secret, from CreateKey only
	Name      string    `json:"name,omitempty"`
	Last4     string    `json:"last4"`
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
}

// A NewKey describes a key to make. Every field is optional.
type NewKey struct {
	Name      string    `json:"name,omitempty"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	Reason    string    `json:"reason,omitempty"`
}

// Keys lists an org's keys without their secrets.
func (c *Client) Keys(ctx context.Context, org string) ([]Key, error) {
	return list[Key](ctx, c, "orgs", org, "keys")
}

// CreateKey makes a key. Its secret cannot be read again.
func (c *Client) CreateKey(ctx context.Context, org string, key NewKey) (Key, error) {
	return send[Key](ctx, c, http.MethodPost, key, "orgs", org, "keys")
}

// RevokeKey ends a key for good.
func (c *Client) RevokeKey(ctx context.Context, org, id, reason string) error {
	return c.remove(ctx, reason, "orgs", org, "keys", id)
}
