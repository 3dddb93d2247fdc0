package client

import (
	"context"
	"net/http"
	"net/url"
	"time"
)

// A Contact is someone at an org who gets the mail for a role.
type Contact struct {
	Email string `json:"email"`
	Name  string `json:"name,omitempty"`
	Role  string `json:"role"`
}

// A Message is the body of a webhook. One that comes again has the same ID.
type Message struct {
	ID        string    `json:"id"`
	Type      string    `json:"type"` // such as quota.threshold or held.released
	Timestamp time.Time `json:"timestamp"`
	Data      Facts     `json:"data"`
}

// Facts are what a message says. Each type sets the fields that concern it.
type Facts struct {
	Org     string    `json:"org"`
	Plan    string    `json:"plan,omitempty"`
	From    string    `json:"from,omitempty"`
	To      string    `json:"to,omitempty"`
	At      time.Time `json:"at,omitzero"`
	Reason  string    `json:"reason,omitempty"`
	Meter   string    `json:"meter,omitempty"`
	Per     string    `json:"per,omitempty"`
	Percent int64     `json:"percent,omitempty"`
	Used    int64     `json:"used,omitempty"`
	Limit   *int64    `json:"limit,omitempty"`
	Over    string    `json:"over,omitempty"`
	Holding string    `json:"holding,omitempty"`
	Item    *HeldItem `json:"item,omitempty"`
}

// A Notice is a message and what became of it.
type Notice struct {
	Message
	Deliveries []Delivery `json:"deliveries"`
}

// A Delivery is a notice's way to the webhook, or to one contact.
type Delivery struct {
	Channel  string    `json:"channel"` // webhook or mail
	To       Contact   `json:"to,omitzero"`
	Status   string    `json:"status"` // pending, delivered or failed
	Failures int       `json:"failures"`
	NextAt   time.Time `json:"next_at,omitzero"`
	Attempts []Attempt `json:"attempts,omitempty"`
}

// An Attempt is one try at a delivery.
type Attempt struct {
	At    time.Time `json:"at"`
	Error string    `json:"error,omitempty"`
}

// Contacts lists who gets an org's mail.
func (c *Client) Contacts(ctx context.Context, org string) ([]Contact, error) {
	return list[Contact](ctx, c, "orgs", org, "contacts")
}

// SetContacts replaces who gets an org's mail.
func (c *Client) SetContacts(ctx context.Context, org string, contacts []Contact, reason string) error {
	_, err := send[struct{}](ctx, c, http.MethodPut, struct {
		Contacts []Contact `json:"contacts"`
		Reason   string    `json:"reason,omitempty"`
	}{append([]Contact{}, contacts...), reason}, "orgs", org, "contacts")
	return err
}

// Notices lists an org's notices, newest first.
func (c *Client) Notices(ctx context.Context, org string) ([]Notice, error) {
	return list[Notice](ctx, c, "orgs", org, "notices")
}

// HeldNotices lists the releases of a meter's held work, newest first.
func (c *Client) HeldNotices(ctx context.Context, org, meter string) ([]Notice, error) {
	return listWhere[Notice](ctx, c, url.Values{"held": {meter}}, "orgs", org, "notices")
}

// RetryNotice has a notice's failed and pending deliveries tried now.
func (c *Client) RetryNotice(ctx context.Context, org, id string) (Notice, error) {
	return decode[Notice](c.do(ctx, request{method: http.MethodPost, path: []string{"orgs", org, "notices", id, "retry"}}))
}
