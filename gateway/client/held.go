package client

import (
	"context"
	"encoding/json"
	"time"
)

// A HeldItem is work that waits for room under a limit.
type HeldItem struct {
	ID             string                     `json:"id"`
	Org            string                     `json:"org"`
	Meter          string                     `json:"meter"`
	Quantity       int64                      `json:"quantity"`
	IdempotencyKey string                     `json:"idempotency_key,omitempty"`
	Metadata       map[string]json.RawMessage `json:"metadata,omitempty"`
	HeldAt         time.Time                  `json:"held_at"`
	ReleasedAt     time.Time                  `json:"released_at,omitzero"`
}

// Held lists the work that waits, by meter and then in order.
func (c *Client) Held(ctx context.Context, org string) ([]HeldItem, error) {
	return list[HeldItem](ctx, c, "orgs", org, "held")
}

// CancelHeld takes an item out of its queue, uncharged.
func (c *Client) CancelHeld(ctx context.Context, org, id, reason string) error {
	return c.remove(ctx, reason, "orgs", org, "held", id)
}
