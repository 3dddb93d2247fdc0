package demo

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	historyDays = 84
	oneDay      = 24 * time.Hour
)

// A pastClock runs at the real pace, some way behind.
type pastClock struct{ behind atomic.Int64 }

func (c *pastClock) now() time.Time { return time.Now().Add(-time.Duration(c.behind.Load())) }

// A history has the sample orgs live through the last months on a real node,
// so that all that the demo shows was made the way it would be.
type history struct {
	site
	clock    *pastClock
	standIn  *stripetest.Server
	webhooks string            // the node's URL for Stripe's
	keys     map[string]string // by org
	random   *rand.Rand
}

func (h *history) live(ctx context.Context) error {
	for ago := historyDays; ago > 0; ago-- {
		if err := h.liveDay(ctx, ago); err != nil {
			return fmt.Errorf("the sample history, %d days ago: %w", ago, err)
		}
	}
	h.clock.behind.Store(0)
	return h.hearStripe(ctx)
}

func (h *history) liveDay(ctx context.Context, ago int) error {
	morning := time.Duration(ago) * oneDay
	h.clock.behind.Store(int64(morning))
	for _, org := range sampleOrgs {
		acts, busy := org.did[ago]
		if busy && h.keys[org.id] == "" {
			acts = append([]act{join}, append(acts, org.takeSeats)...)
		}
		for _, act := range acts {
			if err := act(ctx, h, org.id); err != nil {
				return fmt.Errorf("%s: %w", org.id, err)
			}
			if err := h.hearStripe(ctx); err != nil {
				return err
			}
		}
	}
	for _, later := range []time.Duration{6 * time.Hour, 22 * time.Hour} {
		h.clock.behind.Store(int64(morning - later))
		if err := h.hearStripe(ctx); err != nil {
			return err
		}
		for _, org := range sampleOrgs {
			if err := h.use(ctx, org); err != nil {
				return fmt.Errorf("%s: %w", org.id, err)
			}
		}
	}
	h.Traffic.Flush()
	_, err := h.Reporter.Report(ctx)
	return err
}

// hearStripe delivers the webhooks that wait, and waits until they are in force.
func (h *history) hearStripe(ctx context.Context) error {
	if err := h.standIn.SendWebhooks(ctx, h.webhooks); err != nil {
		return err
	}
	for _, isIdle := range []func(context.Context) (bool, error){h.Follower.Idle, h.Shop.Idle, h.Finance.Idle} {
		for idle, err := isIdle(ctx); !idle; idle, err = isIdle(ctx) {
			if err != nil {
				return err
			}
			time.Sleep(time.Millisecond)
		}
	}
	return nil
}

// use is half of an org's day, with each meter's share as one event. What the
// org's plan or state refuses is left out.
func (h *history) use(ctx context.Context, org sampleOrg) error {
	if h.keys[org.id] == "" {
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(org.daily)) {
		percent := 85 + h.random.Int64N(60)
		if day := h.clock.now().UTC().Weekday(); day == time.Saturday || day == time.Sunday {
			percent /= 2
		}
		var err error
		if quantity := org.daily[name] * percent / 200; name == "emails" {
			_, err = h.Engine.Consume(ctx, meter.Ask{Org: org.id, Meter: name, Quantity: quantity})
		} else {
			err = h.charge(org.id, name, quantity)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (h *history) charge(org, name string, quantity int64) error {
	var ticket meter.Ticket
	route := h.Engine.Catalog().Routes[0]
	if name == "translation_chars" {
		route = h.Engine.Catalog().Routes[1]
	}
	refusal := h.Engine.Identify(&ticket, []byte(h.keys[org]))
	if refusal == nil {
		refusal = ticket.Allow(route.Module, []byte(http.MethodPost))
	}
	if refusal == nil {
		refusal = ticket.Reserve([]catalog.Charge{{Meter: h.Engine.Catalog().Meter(name), Quantity: quantity}})
	}
	if name == "api_requests" {
		h.countTraffic(rollup.Request{Org: org, Route: route.Match, Status: http.StatusOK}, quantity, refusal)
	}
	if refusal != nil {
		return nil
	}
	defer ticket.Cancel()
	return ticket.Settle(meter.Use{Route: route.Match, Status: http.StatusOK}, nil)
}

// countTraffic stands in for the proxy, through which the history does not pass.
func (h *history) countTraffic(r rollup.Request, requests int64, refusal *meter.Refusal) {
	refused, cause := requests/40, meter.RateLimited
	if refusal != nil {
		requests, refused, cause = 0, requests, refusal.Cause
	}
	for i := range requests {
		h.Traffic.Answered(r, time.Duration(12+30*(i%10/9))*time.Millisecond)
	}
	if r.Status = http.StatusTooManyRequests; cause == meter.BillingRequired {
		r.Status = http.StatusPaymentRequired
	}
	for range refused {
		h.Traffic.Refused(r, string(cause))
	}
}
