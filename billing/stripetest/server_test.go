package stripetest

import (
	"context"
	"errors"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v76"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestAWrongKeyIsRefused(t *testing.T) {
	a := newAccount(t)
	for _, key := range []string{"sk_test_other", ""} {
		_, err := a.client(key).BillingMeterEvents.New(usage("one", "1"))
		refused(t, err, 401)
	}
	Equal(t, "total", a.billed(), 0)
}

func TestAnUnknownURLIsNamed(t *testing.T) {
	_, err := newAccount(t).api.Balance.Get(nil)
	Contains(t, refused(t, err, 404).Msg, "GET: /v1/balance")
}

func TestAnIdempotencyKeyReplaysForADay(t *testing.T) {
	a := newAccount(t)
	Check(t, a.send(keyed("k", usage("one", "5"))))
	a.clock.Advance(day - time.Second)
	replay := Must(a.api.BillingMeterEvents.New(keyed("k", usage("one", "5"))))(t)
	Equal(t, "created", replay.Created, Time(noon).Unix())
	Equal(t, "marked", replay.LastResponse.Header.Get("Idempotent-Replayed"), "true")
	Equal(t, "type", refused(t, a.send(keyed("k", usage("one", "6"))), 400).Type, stripe.ErrorTypeIdempotency)
	Equal(t, "total", a.billed(), 5)
	a.clock.Advance(time.Second)
	Check(t, a.send(keyed("k", usage("two", "6"))))
	Equal(t, "total once the key is forgotten", a.billed(), 11)
}

func TestBadParametersDoNotUseUpAnIdempotencyKey(t *testing.T) {
	a := newAccount(t)
	refused(t, a.send(keyed("k", usage(strings.Repeat("x", 101), "5"))), 400)
	Check(t, a.send(keyed("k", usage("one", "5"))))
}

func TestFaults(t *testing.T) {
	const hungUp = 0
	outcome := func(t *testing.T, err error) int {
		t.Helper()
		if refusal, ok := errors.AsType[*stripe.Error](err); ok {
			return refusal.HTTPStatusCode
		}
		if _, ok := errors.AsType[*url.Error](err); ok {
			return hungUp
		}
		Check(t, err)
		return 200
	}
	for name, c := range map[string]struct {
		fault                  Fault
		applied                int64
		first, sameKey, newKey int
	}{
		"lose reply":   {LoseReply, 5, hungUp, 200, 400},
		"lose request": {LoseRequest, 0, hungUp, 200, 400},
		"fail before":  {FailBefore, 0, 500, 500, 200},
		"fail after":   {FailAfter, 5, 500, 500, 400},
		"throttle":     {Throttle, 0, 429, 200, 400},
		"conflict":     {Conflict, 0, 409, 200, 400},
	} {
		t.Run(name, func(t *testing.T) {
			a := newAccount(t)
			a.Inject(c.fault)
			Equal(t, "first call", outcome(t, a.send(keyed("k", usage("one", "5")))), c.first)
			Equal(t, "applied", a.billed(), c.applied)
			Equal(t, "same key", outcome(t, a.send(keyed("k", usage("one", "5")))), c.sameKey)
			Equal(t, "new key", outcome(t, a.send(keyed("k2", usage("one", "5")))), c.newKey)
			Equal(t, "total", a.billed(), 5)
		})
	}
}

func TestAStalledCallIsAppliedAndNeverAnswered(t *testing.T) {
	a := newAccount(t)
	a.Inject(Stall)
	ctx, leave := context.WithCancel(t.Context())
	p := usage("one", "5")
	p.Context = ctx
	result := make(chan error, 1)
	go func() { result <- a.send(p) }()
	Eventually(t, "the event is applied", func() bool { return a.billed() == 5 })
	Check(t, a.send(usage("two", "1")))
	leave()
	Fails(t, <-result, context.Canceled.Error())
}

func TestFaultsWaitInOrderThroughAnOutageAndOtherCalls(t *testing.T) {
	a := newAccount(t)
	a.Inject(Throttle, Conflict)
	a.SetDown(true)
	refused(t, a.send(usage("one", "1")), 503)
	refused(t, a.api.BillingMeters.List(nil).Err(), 503)
	a.SetDown(false)
	Check(t, a.api.BillingMeters.List(nil).Err())
	Equal(t, "faults left", a.FaultsLeft(), 2)
	refused(t, a.send(usage("one", "1")), 429)
	refused(t, a.send(usage("one", "1")), 409)
	Equal(t, "faults left", a.FaultsLeft(), 0)
	Equal(t, "calls", a.Calls(), 5)
}

func TestMeterEventsAreLimitedByRealTime(t *testing.T) {
	elapsed := NewClock(noon)
	a := newAccount(t, func(s *Server) { s.realNow, s.work = elapsed.Now, func() {} })
	for i := range 1000 {
		Check(t, a.send(usage(strconv.Itoa(i), "1")))
	}
	a.clock.Advance(time.Hour)
	elapsed.Advance(time.Second - time.Millisecond)
	Equal(t, "code", refused(t, a.send(usage("more", "1")), 429).Code, stripe.ErrorCodeRateLimit)
	Check(t, a.api.BillingMeters.List(nil).Err())
	elapsed.Advance(time.Millisecond)
	Check(t, a.send(usage("more", "1")))
	Equal(t, "total", a.billed(), 1001)
}

func TestOtherCallsAreLimitedPerEndpointAndInASandboxTogether(t *testing.T) {
	for key, otherEndpointOpen := range map[string]bool{sandboxKey: false, "sk_live_standin": true} {
		a := newAccountWithKey(t, key, func(s *Server) { s.realNow = NewClock(noon).Now })
		for range 25 {
			Check(t, a.api.BillingMeters.List(nil).Err())
		}
		refused(t, a.api.BillingMeters.List(nil).Err(), 429)
		if _, err := a.api.BillingMeters.New(meterParams("other")); otherEndpointOpen {
			Check(t, err)
		} else {
			refused(t, err, 429)
		}
	}
}
