package billing

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
)

// stripeAPI makes one attempt at each call; the outbox decides about the next.
type stripeAPI struct {
	client *stripeapi.Client

	mu         sync.Mutex
	metersRead bool
	meters     []*stripe.BillingMeter
	metersErr  error
}

// sendMeterEvent returns nil once Stripe has the report. Each attempt has its
// own idempotency key, since Stripe would replay a 500 under the same one; the
// identifier is what prevents a double.
func (s *stripeAPI) sendMeterEvent(ctx context.Context, r *Report) error {
	_, err := s.client.BillingMeterEvents.New(&stripe.BillingMeterEventParams{
		Params:     stripe.Params{Context: ctx, IdempotencyKey: stripe.String(stripe.NewIdempotencyKey())},
		EventName:  &r.StripeMeter,
		Identifier: &r.Identifier,
		Timestamp:  stripe.Int64(r.Timestamp.Unix()),
		Payload:    map[string]string{stripeapi.CustomerKey: r.Customer, stripeapi.ValueKey: strconv.FormatInt(r.Quantity, 10)},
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

// errMetersHidden does not stop a report: a restricted key may send events
// without being allowed to look.
var errMetersHidden = errors.New("the Stripe key may not list meters")

// meterID finds the meter for an event name, and refuses one that would misbill.
func (s *stripeAPI) meterID(ctx context.Context, eventName string) (string, error) {
	meters, err := s.activeMeters(ctx)
	if err != nil {
		return "", err
	}
	i := slices.IndexFunc(meters, func(m *stripe.BillingMeter) bool { return m.EventName == eventName })
	if i < 0 {
		return "", blocked{fmt.Errorf("there is no active meter in Stripe with the event name %q; make one, and the report goes out", eventName)}
	}
	m := meters[i]
	if err := stripeapi.CheckMeter(m); err != nil {
		return "", blocked{err}
	}
	return m.ID, nil
}

// forgetMeters makes the next lookup ask Stripe again.
func (s *stripeAPI) forgetMeters() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.metersRead = false
}

// activeMeters remembers a failure too, so that an outage costs one call and
// not one for each report.
func (s *stripeAPI) activeMeters(ctx context.Context) ([]*stripe.BillingMeter, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.metersRead {
		return s.meters, s.metersErr
	}
	list := s.client.BillingMeters.List(&stripe.BillingMeterListParams{
		ListParams: stripe.ListParams{Context: ctx, Limit: stripe.Int64(100)},
		Status:     stripe.String(string(stripe.BillingMeterStatusActive)),
	})
	for s.meters = nil; list.Next(); {
		s.meters = append(s.meters, list.BillingMeter())
	}
	s.metersRead, s.metersErr = true, explain(list.Err())
	if answer, ok := errors.AsType[*stripe.Error](list.Err()); ok && slices.Contains([]int{http.StatusForbidden, http.StatusNotFound}, answer.HTTPStatusCode) {
		s.metersErr = blocked{errMetersHidden}
	}
	return s.meters, s.metersErr
}

// explain makes an error blocked when Stripe surely did not act.
func explain(err error) error {
	err = stripeapi.Explain(err)
	if failed, ok := errors.AsType[*stripeapi.Error](err); ok && failed.Refused() {
		return blocked{err}
	}
	return err
}
