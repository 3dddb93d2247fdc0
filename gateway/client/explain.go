package client

import (
	"context"
	"net/http"
	"net/url"
)

// A Question is a request that an org might send to the proxy, with a good key.
type Question struct {
	Method string // GET by default
	Path   string // percent-encoded
	Host   string // for routes that name one
}

// An Explanation is what the proxy would do with a request, and why.
type Explanation struct {
	Outcome    string   `json:"outcome"` // forwarded, refused, shadowed or answered
	Route      string   `json:"route,omitempty"`
	Steps      []Step   `json:"steps"`
	Costs      []Cost   `json:"costs,omitempty"`
	Refusal    *Problem `json:"refusal,omitempty"`
	RetryAfter int64    `json:"retry_after,omitempty"` // in seconds
}

// A Step is one check on a request's way, in words.
type Step struct {
	Check  string `json:"check"` // route, lifecycle, module, quota or rate
	Passed bool   `json:"passed"`
	Detail string `json:"detail"`
}

// A Cost is what a request takes of one meter.
type Cost struct {
	Meter    string `json:"meter"`
	Quantity int64  `json:"quantity"`
	Credited int64  `json:"credited"` // how many of the units come from grants
	Billable int64  `json:"billable"` // how many are billed
	Estimate bool   `json:"estimate"` // the upstream's reply gives the true quantity
}

// Explain says what would become of an org's request now, and changes nothing.
func (c *Client) Explain(ctx context.Context, org string, q Question) (Explanation, error) {
	query := url.Values{"method": {q.Method}, "path": {q.Path}, "host": {q.Host}}
	return decode[Explanation](c.do(ctx, request{method: http.MethodGet, path: []string{"orgs", org, "explanation"}, query: query}))
}
