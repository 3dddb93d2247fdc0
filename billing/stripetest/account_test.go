package stripetest

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v76"
	"github.com/stripe/stripe-go/v76/client"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

const (
	sandboxKey = "sk_test_standin"
	noon       = "2026-03-10T12:00:00Z"
	day        = 24 * time.Hour
)

// An account has the customer cus_a and the meter overage, and is reached through stripe-go.
type account struct {
	*Server
	clock *Clock
	url   string
	api   *client.API
}

func newAccount(t *testing.T, adjust ...func(*Server)) *account {
	t.Helper()
	return newAccountWithKey(t, sandboxKey, adjust...)
}

func newAccountWithKey(t *testing.T, key string, adjust ...func(*Server)) *account {
	t.Helper()
	a := &account{clock: NewClock(noon)}
	a.Server = New(Config{Key: key, Now: a.clock.Now})
	a.AddCustomer("cus_a")
	a.AddMeter("overage")
	for _, change := range adjust {
		change(a.Server)
	}
	listener := httptest.NewServer(a.Server)
	t.Cleanup(listener.Close)
	a.url = listener.URL
	a.api = a.client(key)
	return a
}

// client makes one request per call: neither stripe-go nor net/http resends.
func (a *account) client(key string) *client.API {
	return client.New(key, stripe.NewBackendsWithConfig(&stripe.BackendConfig{
		URL:               stripe.String(a.url),
		MaxNetworkRetries: stripe.Int64(0),
		HTTPClient:        &http.Client{Transport: &http.Transport{DisableKeepAlives: true}},
		LeveledLogger:     &stripe.LeveledLogger{Level: stripe.LevelNull},
	}))
}

func usage(identifier, value string) *stripe.BillingMeterEventParams {
	return &stripe.BillingMeterEventParams{
		EventName:  stripe.String("overage"),
		Identifier: stripe.String(identifier),
		Payload:    map[string]string{"stripe_customer_id": "cus_a", "value": value},
	}
}

func at(when time.Time, p *stripe.BillingMeterEventParams) *stripe.BillingMeterEventParams {
	p.Timestamp = stripe.Int64(when.Unix())
	return p
}

func keyed(key string, p *stripe.BillingMeterEventParams) *stripe.BillingMeterEventParams {
	p.SetIdempotencyKey(key)
	return p
}

func (a *account) send(p *stripe.BillingMeterEventParams) error {
	_, err := a.api.BillingMeterEvents.New(p)
	return err
}

func (a *account) billed() int64 { return a.Total("cus_a", "overage") }

func refused(t *testing.T, err error, status int) stripe.Error {
	t.Helper()
	refusal, ok := errors.AsType[*stripe.Error](err)
	if !ok {
		t.Fatalf("got %v; want Stripe's %d", err, status)
	}
	Equal(t, "status of "+refusal.Msg, refusal.HTTPStatusCode, status)
	return *refusal
}
