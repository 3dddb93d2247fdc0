// Package client calls Tollgate's control API.
package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	defaultTimeout = 30 * time.Second
	maxReplyBytes  = 32 << 20
)

// Config configures [New].
type Config struct {
	URL   string // of the control listener, such as http://127.0.0.1:8081
	Token string // the admin token or a control token
	// Timeout bounds each request whose context has no deadline: 30s by default.
	Timeout time.Duration
	// Transport is [http.DefaultTransport] by default.
	Transport http.RoundTripper
}

// A Client is safe for concurrent use. It does not retry.
type Client struct {
	base, token string
	role        *string // nil unless it acts for a member
	timeout     time.Duration
	http        *http.Client
}

// New checks cfg, and makes no request.
func New(cfg Config) (*Client, error) {
	switch u, err := url.Parse(cfg.URL); {
	case err != nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https") || u.User != nil || strings.ContainsAny(cfg.URL, "?#"):
		return nil, errors.New("the control API's URL must be a plain http or https address, such as http://127.0.0.1:8081")
	case cfg.Token == "":
		return nil, errors.New("the control API needs a token")
	case cfg.Timeout < 0:
		return nil, errors.New("the timeout must not be negative")
	}
	// Following a redirect can turn a change into a GET that seems to succeed.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{
		base: strings.TrimRight(cfg.URL, "/"), token: cfg.Token, timeout: cmp.Or(cfg.Timeout, defaultTimeout),
		http: &http.Client{Transport: cfg.Transport, CheckRedirect: stay},
	}, nil
}

// AsMember returns a client whose calls are made for an org's member with this
// role. An empty role is refused by the server, and not read as none.
func (c *Client) AsMember(role string) *Client {
	member := *c
	member.role = &role
	return &member
}

// A request is one call. Its path is the segments after /v1/, unescaped.
type request struct {
	method string
	path   []string
	query  url.Values
	body   []byte
	// replyHeader, if not nil, gets the reply's.
	replyHeader http.Header
}

func get[Out any](ctx context.Context, c *Client, path ...string) (Out, error) {
	return decode[Out](c.do(ctx, request{method: http.MethodGet, path: path}))
}

func send[Out, In any](ctx context.Context, c *Client, method string, in In, path ...string) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	return decode[Out](c.do(ctx, request{method: method, path: path, body: body}))
}

// list reads every page.
func list[Item any](ctx context.Context, c *Client, path ...string) ([]Item, error) {
	return listWhere[Item](ctx, c, url.Values{}, path...)
}

func listWhere[Item any](ctx context.Context, c *Client, query url.Values, path ...string) ([]Item, error) {
	type page struct {
		Items      []Item `json:"items"`
		NextCursor string `json:"next_cursor"`
	}
	items, r := []Item{}, request{method: http.MethodGet, path: path, query: query}
	for {
		p, err := decode[page](c.do(ctx, r))
		if err != nil {
			return nil, err
		}
		if items = append(items, p.Items...); p.NextCursor == "" {
			return items, nil
		}
		query.Set("cursor", p.NextCursor)
	}
}

func (c *Client) remove(ctx context.Context, reason string, path ...string) error {
	r := request{method: http.MethodDelete, path: path}
	if reason != "" {
		r.query = url.Values{"reason": {reason}}
	}
	_, err := c.do(ctx, r)
	return err
}

func decode[Out any](body []byte, callErr error) (out Out, err error) {
	if callErr != nil {
		return out, callErr
	}
	if err := json.Unmarshal(body, &out); err != nil {
		return out, fmt.Errorf("the reply is not the control API's: %w", err)
	}
	return out, nil
}

func (c *Client) do(ctx context.Context, r request) ([]byte, error) {
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.timeout)
		defer cancel()
	}
	address, err := r.address(c.base)
	if err != nil {
		return nil, err
	}
	call, err := http.NewRequestWithContext(ctx, r.method, address, bytes.NewReader(r.body))
	if err != nil {
		return nil, err
	}
	call.Header.Set("Authorization", "Bearer "+c.token)
	if r.body != nil {
		call.Header.Set("Content-Type", "application/json")
	}
	if c.role != nil {
		call.Header.Set("X-Tollgate-Role", *c.role)
	}
	response, err := c.http.Do(call)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(http.MaxBytesReader(nil, response.Body, maxReplyBytes)) // a part must not pass for the whole
	if err != nil {
		return nil, fmt.Errorf("reading the reply: %w", err)
	}
	if response.StatusCode >= http.StatusMultipleChoices {
		return nil, problemOf(response.StatusCode, body)
	}
	if r.replyHeader != nil {
		maps.Copy(r.replyHeader, response.Header)
	}
	return body, nil
}

func (r request) address(base string) (string, error) {
	address := base + "/v1"
	for _, name := range r.path {
		if name == "" || name == "." || name == ".." { // no escaping keeps these from naming another call
			return "", fmt.Errorf("%q cannot be a name or an id", name)
		}
		address += "/" + url.PathEscape(name)
	}
	if len(r.query) > 0 {
		address += "?" + r.query.Encode()
	}
	return address, nil
}
