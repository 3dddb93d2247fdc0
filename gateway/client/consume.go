package client

import (
	"context"
	"encoding/json"
	"net/http"
)

// An Ask is work that the app does by itself, outside the proxy.
type Ask struct {
	Org      string `json:"org"`
	Meter    string `json:"meter"`
	Quantity int64  `json:"quantity"`
	// IdempotencyKey makes it safe to ask again after an error.
	IdempotencyKey string `json:"idempotency_key,omitempty"`
	// Metadata values are JSON strings, numbers and booleans.
	Metadata map[string]json.RawMessage `json:"metadata,omitempty"`
}

// A Verdict answers an Ask. A refusal is a verdict, not an error.
type Verdict struct {
	Verdict     string `json:"verdict"`            // ok, limit_reached, billing_required or held
	Remaining   *int64 `json:"remaining"`          // nil when unlimited
	Billable    int64  `json:"billable"`           // how many of the units are overage
	Credited    int64  `json:"credited,omitempty"` // how many came from grants
	HeldID      string `json:"held_id,omitempty"`
	UpgradeHint string `json:"upgrade_hint,omitempty"`
	Code        string `json:"code,omitempty"`
	Status      int    `json:"status,omitempty"` // for the app to answer with, if the meter has one
	Detail      string `json:"detail,omitempty"`
}

// OK reports whether the work may go ahead.
func (v Verdict) OK() bool { return v.Verdict == "ok" }

// Check says what Consume would answer, and changes nothing.
func (c *Client) Check(ctx context.Context, ask Ask) (Verdict, error) {
	return send[Verdict](ctx, c, http.MethodPost, ask, "check")
}

// Consume takes units of a counter or a gauge, if there is room for them all.
func (c *Client) Consume(ctx context.Context, ask Ask) (Verdict, error) {
	return send[Verdict](ctx, c, http.MethodPost, ask, "consume")
}

// Release lowers a gauge.
func (c *Client) Release(ctx context.Context, ask Ask) (Verdict, error) {
	return send[Verdict](ctx, c, http.MethodPost, ask, "release")
}
