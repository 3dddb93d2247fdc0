package client

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// A Holding is a named unit of a gauge, such as a seat or a store.
type Holding struct {
	ID        string    `json:"id"` // METER/NAME
	Meter     string    `json:"meter"`
	Name      string    `json:"name"`
	Parent    string    `json:"parent,omitempty"` // its id
	State     string    `json:"state"`            // active, locked, archived or expired
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`

	ReadOnly       bool   `json:"read_only"`
	ReadOnlyReason string `json:"read_only_reason,omitempty"` // locked, countdown, archived, expired, over_limit or parent

	Counted  bool            `json:"counted"`
	InBundle bool            `json:"in_bundle,omitempty"` // it draws on its parent's bundle
	AddOn    string          `json:"add_on,omitempty"`    // to whose slot it is bound
	Bundle   map[string]Pool `json:"bundle,omitempty"`    // what that slot brings, by meter

	OverLimit  bool      `json:"over_limit,omitempty"`
	LocksAt    time.Time `json:"locks_at,omitzero"`
	ArchivesAt time.Time `json:"archives_at,omitzero"`
}

// A Pool is some units of a gauge, and how many of them are taken.
type Pool struct {
	Limit int64 `json:"limit"`
	Used  int64 `json:"used"`
}

// A HoldingChange replaces a holding's parent and expiry.
type HoldingChange struct {
	Parent    string    `json:"parent,omitempty"`    // its id
	ExpiresAt time.Time `json:"expires_at,omitzero"` // zero for never
	AddOn     string    `json:"add_on,omitempty"`    // binds it to a vacant slot of this add-on
	Reason    string    `json:"reason,omitempty"`
}

// A HoldingVerdict has the Holding if it is OK.
type HoldingVerdict struct {
	Verdict
	Holding   *Holding         `json:"holding,omitempty"`
	Shortfall map[string]int64 `json:"shortfall,omitempty"` // the units that are missing, by meter
}

// A HoldingMove is a change of a holding's state.
type HoldingMove string

// The moves. Without room, Restore and Unlock fail with the [Problem] no_room.
const (
	Lock    HoldingMove = "lock"
	Unlock  HoldingMove = "unlock"
	Archive HoldingMove = "archive"
	Restore HoldingMove = "restore"
)

// An AddOnChange sets an add-on's quantity, and archives holdings in the same step.
type AddOnChange struct {
	Quantity int64    `json:"quantity"`
	Archive  []string `json:"archive,omitempty"` // ids
	Reason   string   `json:"reason,omitempty"`
}

// An AddOnEffect is how holdings and gauges would stand after an [AddOnChange].
type AddOnEffect struct {
	Affected  []Holding        `json:"affected"`
	Shortfall map[string]int64 `json:"shortfall"`
}

// Holdings lists all of an org's holdings, in the order of their ids.
func (c *Client) Holdings(ctx context.Context, org string) ([]Holding, error) {
	return list[Holding](ctx, c, "orgs", org, "holdings")
}

// Holding reads one holding.
func (c *Client) Holding(ctx context.Context, org, meter, name string) (Holding, error) {
	return get[Holding](ctx, c, "orgs", org, "holdings", meter, name)
}

// PutHolding takes a named unit of a gauge if there is room. It is safe to repeat.
func (c *Client) PutHolding(ctx context.Context, org, meter, name string, change HoldingChange) (HoldingVerdict, error) {
	return send[HoldingVerdict](ctx, c, http.MethodPut, change, "orgs", org, "holdings", meter, name)
}

// RemoveHolding frees a holding's unit. It is safe to repeat.
func (c *Client) RemoveHolding(ctx context.Context, org, meter, name, reason string) error {
	return c.remove(ctx, reason, "orgs", org, "holdings", meter, name)
}

// MoveHolding locks, unlocks, archives or restores a holding.
func (c *Client) MoveHolding(ctx context.Context, org, meter, name string, move HoldingMove, reason string) (Holding, error) {
	body := struct {
		Reason string `json:"reason"`
	}{reason}
	return send[Holding](ctx, c, http.MethodPost, body, "orgs", org, "holdings", meter, name, string(move))
}

// PreviewAddOn says what SetAddOn would do to holdings, and changes nothing.
func (c *Client) PreviewAddOn(ctx context.Context, org, addOn string, change AddOnChange) (AddOnEffect, error) {
	query := url.Values{"quantity": {strconv.FormatInt(change.Quantity, 10)}}
	if len(change.Archive) > 0 {
		query.Set("archive", strings.Join(change.Archive, ","))
	}
	return decode[AddOnEffect](c.do(ctx, request{method: http.MethodGet, path: []string{"orgs", org, "add_ons", addOn, "effect"}, query: query}))
}

// SetAddOn sets how many of an add-on an org has.
func (c *Client) SetAddOn(ctx context.Context, org, addOn string, change AddOnChange) (Org, error) {
	return send[Org](ctx, c, http.MethodPut, change, "orgs", org, "add_ons", addOn)
}
