package client

import (
	"context"
	"encoding/json"
	"time"
)

// Entitlements are what an org may do, beside what it has used.
type Entitlements struct {
	Plan     string            `json:"plan"`
	Status   string            `json:"status"`
	Access   string            `json:"access"` // full or read_only
	CancelAt *time.Time        `json:"cancel_at"`
	Modules  map[string]string `json:"modules"` // on, off or locked
	Quotas   []Quota           `json:"quotas"`
	Banners  []Banner          `json:"banners"`
	// UnlockedBy gives, for each locked module, the first plan on offer that has it.
	UnlockedBy map[string]string `json:"unlocked_by,omitempty"`
	// Values are the plan's own facts: each a JSON number, boolean or string.
	Values map[string]json.RawMessage `json:"values,omitempty"`
	AddOns map[string]int64           `json:"add_ons,omitempty"` // how many of each
}

// A Quota is one limit and how much of it is used.
type Quota struct {
	Meter     string     `json:"meter"`
	Per       string     `json:"per,omitempty"`
	Limit     *int64     `json:"limit"` // nil when unlimited
	Used      int64      `json:"used"`
	Remaining *int64     `json:"remaining"`          // nil when unlimited
	Stranded  int64      `json:"stranded,omitempty"` // in the leases of silent nodes, and not in Remaining
	Credits   int64      `json:"credits,omitempty"`  // the part of Remaining that is in grants
	Held      int64      `json:"held,omitempty"`     // how many items wait for room
	Percent   int64      `json:"percent"`
	Overage   int64      `json:"overage"`
	ResetsAt  *time.Time `json:"resets_at"`
	Level     string     `json:"level"` // green, yellow, orange or red
	// Bundled is a gauge's units in bundles, which the other figures leave out.
	Bundled Pool `json:"bundled,omitzero"`
}

// A Banner is a message for the org's members.
type Banner struct {
	Code     string     `json:"code"`
	Severity string     `json:"severity"`
	Meter    string     `json:"meter,omitempty"`
	At       *time.Time `json:"at,omitempty"` // when what it announces will happen
	Message  string     `json:"message"`
	// Shortfall goes with over_quota: how many units of the meter are missing.
	Shortfall int64 `json:"shortfall,omitempty"`
}

// Entitlements reads what an org may do and has used.
func (c *Client) Entitlements(ctx context.Context, org string) (Entitlements, error) {
	return get[Entitlements](ctx, c, "orgs", org, "entitlements")
}
