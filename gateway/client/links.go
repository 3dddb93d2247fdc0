package client

import (
	"context"
	"net/http"
	"time"
)

// A SignedLink opens a page for whoever has it, until it expires or the token that asked for it ends.
type SignedLink struct {
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expires_at"`
}

// NewPageLink says where a customer's page is, and for how long.
type NewPageLink struct {
	BaseURL   string `json:"base_url,omitempty"`   // of the customer listener; without it the link is only a path
	ReturnURL string `json:"return_url,omitempty"` // where the page's Back link leads
	ExpiresIn int    `json:"expires_in,omitempty"` // seconds; half an hour by default
}

// PageLink makes a link to an org's own page. It needs a client from [Client.AsMember].
func (c *Client) PageLink(ctx context.Context, org string, link NewPageLink) (SignedLink, error) {
	return send[SignedLink](ctx, c, http.MethodPost, link, "orgs", org, "page_links")
}

// ConsoleLink makes a link that signs in to the console as the client's token.
// It lasts for life, or ten minutes if that is 0.
func (c *Client) ConsoleLink(ctx context.Context, life time.Duration) (SignedLink, error) {
	terms := NewPageLink{BaseURL: c.base, ExpiresIn: int((life + time.Second - 1) / time.Second)}
	return send[SignedLink](ctx, c, http.MethodPost, terms, "console_links")
}
