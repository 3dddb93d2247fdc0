package billing

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
)

const (
	// attemptMark parts a report's identifier from the rest of an idempotency key.
	attemptMark = ":"

	// Stripe has a monthly allowance for reads.
	customerMemory = 24 * time.Hour
	maxCustomers   = 100_000
)

// stripeAPI makes one attempt at each call; the outbox decides about the next.
type stripeAPI struct {
	client    *Stripe
	customers *lru.Cache[string, time.Time] // when each was last seen to exist

	mu        sync.Mutex
	meters    map[string]*stripe.BillingMeter // nil until they are read
	metersErr error
}

func newStripeAPI(client *Stripe) *stripeAPI {
	customers, _ := lru.New[string, time.Time](maxCustomers) // it fails only without a size
	return &stripeAPI{client: client, customers: customers}
}

// checkCustomer refuses a customer that Stripe does not have. A restricted key
// that may not look is let through.
func (s *stripeAPI) checkCustomer(ctx context.Context, id string, now time.Time) error {
	if seen, ok := s.customers.Get(id); ok && now.Sub(seen) < customerMemory {
		return nil
	}
	customer, err := s.client.Customers.Get(id, &stripe.CustomerParams{Params: stripeapi.Params(ctx)})
	switch {
	case (err == nil && customer.Deleted) || stripeapi.IsMissing(err):
		return blocked{fmt.Errorf("there is no customer %s in Stripe; mend the org's stripe_customer, and the report goes out", id)}
	case err != nil && !hidden(err):
		return blockIfRefused(err)
	}
	s.customers.Add(id, now)
	return nil
}

func hidden(err error) bool {
	status := stripeapi.Answer(err).Status
	return status == http.StatusForbidden || status == http.StatusNotFound
}

// sendMeterEvent returns nil once Stripe has the report. Each attempt has its
// own idempotency key, since Stripe would replay a 500 under the same one; the
// identifier is what prevents a double.
func (s *stripeAPI) sendMeterEvent(ctx context.Context, r *Report) error {
	_, err := s.client.BillingMeterEvents.New(&stripe.BillingMeterEventParams{
		Params:     stripe.Params{Context: ctx, IdempotencyKey: new(r.Identifier + attemptMark + stripe.NewIdempotencyKey())},
		EventName:  &r.StripeMeter,
		Identifier: &r.Identifier,
		Timestamp:  new(r.Timestamp.Unix()),
		Payload:    map[string]string{stripeapi.CustomerKey: r.Customer, stripeapi.ValueKey: strconv.FormatInt(r.Quantity, 10)},
	})
	if answer := stripeapi.Answer(err); answer.Status == http.StatusBadRequest && strings.Contains(answer.Message, "already exists with identifier") {
		return nil
	}
	return blockIfRefused(err)
}

// summaryOfMinute is what Stripe has counted for the report's customer and
// meter in the minute of its timestamp.
func (s *stripeAPI) summaryOfMinute(ctx context.Context, r *Report) (int64, error) {
	meterID, err := s.meterID(ctx, r.StripeMeter)
	if err != nil {
		return 0, err
	}
	minute := r.Timestamp.Truncate(time.Minute)
	total, err := s.client.Summary(ctx, meterID, r.Customer, minute, minute.Add(time.Minute))
	return total, blockIfRefused(err)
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
	m := meters[eventName]
	if m == nil {
		return "", blocked{fmt.Errorf("there is no active meter in Stripe with the event name %q; make one, and the report goes out", eventName)}
	}
	if err := stripeapi.CheckMeter(m); err != nil {
		return "", blocked{err}
	}
	return m.ID, nil
}

// forgetMeters makes the next lookup ask Stripe again.
func (s *stripeAPI) forgetMeters() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.meters = nil
}

// activeMeters remembers a failure too, so that an outage costs one call and
// not one for each report.
func (s *stripeAPI) activeMeters(ctx context.Context) (map[string]*stripe.BillingMeter, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.meters == nil {
		if s.meters, s.metersErr = s.client.ActiveMeters(ctx); hidden(s.metersErr) {
			s.metersErr = blocked{errMetersHidden}
		}
	}
	return s.meters, blockIfRefused(s.metersErr)
}

// blockIfRefused makes an error blocked when Stripe surely did not act.
func blockIfRefused(err error) error {
	if stripeapi.Answer(err).Refused() {
		return blocked{err}
	}
	return err
}
