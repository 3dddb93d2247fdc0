// Package stripeapi is how every part of billing reaches Stripe: with a
// deadline, at a pace, and with errors that a person can read.
package stripeapi

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/stripe/stripe-go/v76"
	"github.com/stripe/stripe-go/v76/client"
	"golang.org/x/time/rate"
)

const (
	timeout   = 20 * time.Second
	maxCached = 10_000
	// Well under Stripe's limits, which the business's own calls share.
	eventsPerSecond       = 200
	liveCallsPerSecond    = 40
	sandboxCallsPerSecond = 12
)

// A Client makes one attempt at each call; its caller decides about the next.
type Client struct {
	*client.API
	Live bool // the key is a live one, so only live objects count

	prices     *lru.Cache[string, *Price]
	eventNames *lru.Cache[string, string] // by the id of a meter
	contact    *contact
}

// New returns a client for Stripe, or for a stand-in at url. Only Stripe itself
// is paced.
func New(key, url string) *Client {
	live := strings.Contains(key, "_live_")
	direct := &contact{}
	var transport http.RoundTripper = direct
	if url = strings.TrimSuffix(cmp.Or(url, stripe.APIURL), "/"); url == stripe.APIURL {
		calls := sandboxCallsPerSecond
		if live {
			calls = liveCallsPerSecond
		}
		transport = paced{rate.NewLimiter(eventsPerSecond, 8), rate.NewLimiter(rate.Limit(calls), calls), direct}
	}
	prices, _ := lru.New[string, *Price](maxCached) // it fails only without a size
	eventNames, _ := lru.New[string, string](maxCached)
	backends := stripe.NewBackendsWithConfig(&stripe.BackendConfig{
		URL:               &url,
		HTTPClient:        &http.Client{Timeout: timeout, Transport: transport},
		MaxNetworkRetries: stripe.Int64(0),
		EnableTelemetry:   stripe.Bool(false),
		LeveledLogger:     &stripe.LeveledLogger{Level: stripe.LevelNull},
	})
	backends.API = explaining{backends.API}
	return &Client{client.New(key, backends), live, prices, eventNames, direct}
}

type paced struct {
	events, others *rate.Limiter
	next           http.RoundTripper
}

func (p paced) RoundTrip(r *http.Request) (*http.Response, error) {
	limiter := p.others
	if r.URL.Path == "/v1/billing/meter_events" {
		limiter = p.events
	}
	if err := limiter.Wait(r.Context()); err != nil {
		return nil, err
	}
	return p.next.RoundTrip(r)
}
