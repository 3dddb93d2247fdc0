package gateway

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/console"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
	"github.com/tollgate-gw/tollgate/meter"
)

const (
	usagePath    = "/_tollgate/usage"
	usageTimeout = 5 * time.Second
	// Each answer costs the store a few reads.
	usagePerSecond, usageBurst = 5, 50
)

var (
	pagePrefix = []byte(console.CustomerPath)
	// pageFields are all that the customer's page reads of a request's head.
	pageFields = []string{"Content-Type", "Origin", "Sec-Fetch-Site"}
)

// ownUsage is what an org can read about itself with a key.
type ownUsage struct {
	Org string `json:"org"`
	meter.OrgStatus
	// Ignored keeps a caller who sent ?meter= or ?from= from taking the answer as filtered.
	Ignored []string `json:"ignored_parameters,omitempty"`
}

func (c *call) isUsage() bool {
	return string(c.path) == usagePath && (string(c.method) == http.MethodGet || string(c.method) == http.MethodHead)
}

// showUsage needs only a live key, so it answers an org that has lapsed or run out.
func (c *call) showUsage() bool {
	if refusal := c.proxy.engine.Identify(&c.ticket, c.x.Key()); refusal != nil {
		return c.refuse(refusal)
	}
	c.keyed = true
	org := c.ticket.Org()
	if !c.proxy.usagePace.Allow(org, c.proxy.now()) {
		return c.refuse(&meter.Refusal{Cause: meter.RateLimited, Detail: "Usage is being asked for too often.", RetryAfter: time.Second})
	}
	ctx, cancel := context.WithTimeout(context.Background(), usageTimeout)
	defer cancel()
	status, err := c.proxy.engine.Status(ctx, org)
	body, encodeErr := json.Marshal(ownUsage{org, status, parameterNames(string(c.query))})
	if err != nil || encodeErr != nil {
		return c.refuse(&meter.Refusal{Cause: meter.Unavailable, Detail: "Usage cannot be read just now.", RetryAfter: time.Second})
	}
	c.x.Reply(http.StatusOK, "application/json", []byte("Cache-Control: no-store\r\n"), append(body, '\n'))
	return true
}

func parameterNames(query string) (names []string) {
	for pair := range strings.SplitSeq(query, "&") {
		if name, _, _ := strings.Cut(pair, "="); name != "" {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// SetPages gives the proxy the customer's page to serve. Call it before Serve.
func (p *Proxy) SetPages(pages http.Handler) { p.pages = pages }

func (c *call) isPage() bool { return bytes.HasPrefix(c.path, pagePrefix) && c.proxy.pages != nil }

// showPage hands the request to net/http, whose cost only these few pay.
func (c *call) showPage() bool {
	body, err := c.x.ReadBody(console.MaxFormBytes)
	if errors.Is(err, relay.ErrBodyTooLarge) {
		return c.fail(http.StatusRequestEntityTooLarge, "body_too_large", "The form is too large.")
	} else if err != nil {
		return c.fail(http.StatusBadRequest, "bad_request", "The request's body is broken or incomplete.")
	}
	r, err := http.NewRequest(string(c.method), string(c.path)+string(c.x.Query()), bytes.NewReader(body))
	if err != nil {
		return c.fail(http.StatusBadRequest, "bad_request", "The page's address is malformed.")
	}
	r.Host = string(c.host)
	for _, name := range pageFields {
		if value, count := c.x.RequestField(name); count > 0 {
			r.Header.Set(name, string(value))
		}
	}
	page := httptest.NewRecorder()
	c.proxy.pages.ServeHTTP(page, r)
	page.Header().Del("Content-Length") // Reply writes it
	var fields bytes.Buffer
	_ = page.Header().Write(&fields) // a buffer takes everything
	c.x.Reply(page.Code, "", fields.Bytes(), page.Body.Bytes())
	return true
}
