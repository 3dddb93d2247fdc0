// Package stripeapi is how every part of billing reaches Stripe: with a
// deadline, at a pace, and with errors that a person can read.
package stripeapi

import (
	"cmp"
	"errors"
	"fmt"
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
	maxPrices = 10_000
	// Well under Stripe's limits, which the business's own calls share.
	eventsPerSecond       = 200
	liveCallsPerSecond    = 40
	sandboxCallsPerSecond = 12
)

// A Client makes one attempt at each call; its caller decides about the next.
type Client struct {
	*client.API
	Live bool // the key is a live one, so only live objects count

	prices  *lru.Cache[string, *Price]
	contact *contact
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
	prices, _ := lru.New[string, *Price](maxPrices) // it fails only without a size
	return &Client{client.New(key, stripe.NewBackendsWithConfig(&stripe.BackendConfig{
		URL:               &url,
		HTTPClient:        &http.Client{Timeout: timeout, Transport: transport},
		MaxNetworkRetries: stripe.Int64(0),
		EnableTelemetry:   stripe.Bool(false),
		LeveledLogger:     &stripe.LeveledLogger{Level: stripe.LevelNull},
	})), live, prices, direct}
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

// An Error is a call to Stripe that failed.
type Error struct {
	Status  int    // 0 if there was no answer
	Code    string // Stripe's, such as resource_missing
	Message string
}

func (e *Error) Error() string {
	if e.Status == 0 {
		return "no answer from Stripe: " + e.Message
	}
	return fmt.Sprintf("status %d from Stripe: %s", e.Status, e.Message)
}

// Refused reports whether Stripe surely did not act. A 409 or 429 is not that
// sure: it may answer a resend by net/http.
func (e *Error) Refused() bool { return e.Status >= 400 && e.Status <= http.StatusNotFound }

// Explain turns the library's error into an [*Error], or nil.
func Explain(err error) error {
	answer, answered := errors.AsType[*stripe.Error](err)
	switch {
	case err == nil:
		return nil
	case !answered:
		return &Error{Message: err.Error()}
	case answer.HTTPStatusCode == http.StatusUnauthorized: // its message quotes the key
		return &Error{Status: http.StatusUnauthorized, Message: "STRIPE_SECRET_KEY is not accepted"}
	default:
		return &Error{answer.HTTPStatusCode, string(answer.Code), answer.Msg}
	}
}
