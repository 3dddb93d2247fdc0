package billing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/stripe/stripe-go/v76"
	"github.com/stripe/stripe-go/v76/client"
	"golang.org/x/time/rate"
)

const (
	stripeTimeout = 20 * time.Second
	// Well under Stripe's limits, which the business's own calls share.
	eventsPerSecond = 200
	readsPerSecond  = 10
)

// stripeAPI makes one attempt at each call; the outbox decides about the next.
type stripeAPI struct {
	client        *client.API
	events, reads *rate.Limiter
}

func newStripeAPI(key, url string) *stripeAPI {
	return &stripeAPI{
		client: client.New(key, stripe.NewBackendsWithConfig(&stripe.BackendConfig{
			URL:               stripe.String(strings.TrimSuffix(cmp.Or(url, stripe.APIURL), "/")),
			HTTPClient:        &http.Client{Timeout: stripeTimeout},
			MaxNetworkRetries: stripe.Int64(0),
			EnableTelemetry:   stripe.Bool(false),
			LeveledLogger:     &stripe.LeveledLogger{Level: stripe.LevelNull},
		})),
		events: rate.NewLimiter(eventsPerSecond, reportWorkers),
		reads:  rate.NewLimiter(readsPerSecond, 1),
	}
}

// sendMeterEvent returns nil once Stripe has the report. Each attempt has its
// own idempotency key, since Stripe would replay a 500 under the same one; the
// identifier is what prevents a double.
func (s *stripeAPI) sendMeterEvent(ctx context.Context, r *Report) error {
	if err := s.events.Wait(ctx); err != nil {
		return err
	}
	_, err := s.client.BillingMeterEvents.New(&stripe.BillingMeterEventParams{
		Params:     stripe.Params{Context: ctx, IdempotencyKey: stripe.String(stripe.NewIdempotencyKey())},
		EventName:  &r.StripeMeter,
		Identifier: &r.Identifier,
		Timestamp:  stripe.Int64(r.Timestamp.Unix()),
		Payload:    map[string]string{"stripe_customer_id": r.Customer, "value": strconv.FormatInt(r.Quantity, 10)},
	})
	if answer, ok := errors.AsType[*stripe.Error](err); ok && answer.HTTPStatusCode == http.StatusBadRequest &&
		strings.Contains(answer.Msg, "already exists with identifier") {
		return nil
	}
	return explain(err)
}

// summaryOfMinute is what Stripe has counted for the report's customer and
// meter in the minute of its timestamp.
func (s *stripeAPI) summaryOfMinute(ctx context.Context, r *Report) (int64, error) {
	meterID, err := s.meterID(ctx, r.StripeMeter)
	if err != nil {
		return 0, err
	}
	if err := s.reads.Wait(ctx); err != nil {
		return 0, err
	}
	minute := r.Timestamp.Truncate(time.Minute)
	summaries := s.client.BillingMeterEventSummaries.List(&stripe.BillingMeterEventSummaryListParams{
		ListParams: stripe.ListParams{Context: ctx},
		ID:         &meterID,
		Customer:   &r.Customer,
		StartTime:  stripe.Int64(minute.Unix()),
		EndTime:    stripe.Int64(minute.Add(time.Minute).Unix()),
	})
	var total int64
	for summaries.Next() {
		total += int64(summaries.BillingMeterEventSummary().AggregatedValue)
	}
	return total, explain(summaries.Err())
}

func (s *stripeAPI) meterID(ctx context.Context, eventName string) (string, error) {
	if err := s.reads.Wait(ctx); err != nil {
		return "", err
	}
	meters := s.client.BillingMeters.List(&stripe.BillingMeterListParams{
		ListParams: stripe.ListParams{Context: ctx, Limit: stripe.Int64(100)},
		Status:     stripe.String(string(stripe.BillingMeterStatusActive)),
	})
	for meters.Next() {
		if m := meters.BillingMeter(); m.EventName == eventName {
			return m.ID, nil
		}
	}
	if err := meters.Err(); err != nil {
		return "", explain(err)
	}
	return "", blocked{fmt.Errorf("there is no active meter in Stripe with the event name %q", eventName)}
}

// explain words an error for a person. It is blocked when Stripe surely did not
// act. A 409 or 429 is not that sure: it may answer a resend by net/http.
func explain(err error) error {
	answer, answered := errors.AsType[*stripe.Error](err)
	switch {
	case err == nil:
		return nil
	case !answered:
		return fmt.Errorf("no answer from Stripe: %w", err)
	}
	explained := fmt.Errorf("status %d from Stripe: %s", answer.HTTPStatusCode, answer.Msg)
	switch answer.HTTPStatusCode {
	case http.StatusUnauthorized: // its message quotes the key
		return blocked{errors.New("status 401 from Stripe: STRIPE_SECRET_KEY is not accepted")}
	case http.StatusBadRequest, http.StatusForbidden, http.StatusNotFound:
		return blocked{explained}
	default:
		return explained
	}
}
