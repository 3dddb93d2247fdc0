package stripetest

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v76"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestEventsAreCountedInOrder(t *testing.T) {
	a := newAccount(t)
	earlier := Time(noon).Add(-time.Hour)
	got := Must(a.api.BillingMeterEvents.New(usage("one", "5")))(t)
	Equal(t, "default timestamp", got.Timestamp, Time(noon).Unix())
	Check(t, a.send(at(earlier, usage("two", "7"))))
	Equal(t, "events", a.Events(), []MeterEvent{
		{"one", "overage", "cus_a", 5, Time(noon)},
		{"two", "overage", "cus_a", 7, earlier},
	})
	Equal(t, "total", a.billed(), 12)
	Equal(t, "another customer's total", a.Total("cus_b", "overage"), 0)
	Equal(t, "calls", a.Calls(), 2)
}

func TestAnIdentifierIsUniqueForExactlyADay(t *testing.T) {
	a := newAccount(t)
	Check(t, a.send(usage("one", "5")))
	a.clock.Advance(day - time.Second)
	repeat := refused(t, a.send(usage("one", "6")), 400)
	Equal(t, "type", repeat.Type, stripe.ErrorTypeInvalidRequest)
	Equal(t, "code", repeat.Code, "")
	Equal(t, "message", repeat.Msg, "An event already exists with identifier one.")
	a.clock.Advance(time.Second)
	Check(t, a.send(usage("one", "5")))
	Equal(t, "billed twice", a.billed(), 10)
}

func TestEventsWithoutAnIdentifierAllCount(t *testing.T) {
	a := newAccount(t)
	for range 2 {
		p := usage("", "1")
		p.Identifier = nil
		Check(t, a.send(p))
	}
	Equal(t, "total", a.billed(), 2)
}

func TestBoundsOfAnEvent(t *testing.T) {
	a := newAccount(t)
	oldest, newest := Time(noon).Add(-35*day), Time(noon).Add(5*time.Minute)
	Check(t, a.send(usage(strings.Repeat("x", 100), "1")))
	Check(t, a.send(at(oldest, usage("oldest", "1"))))
	Check(t, a.send(at(newest, usage("newest", "1"))))

	misspelt, nameless, empty, wordy := usage("a", "1"), usage("b", "1"), usage("c", "1"), usage("d", "1")
	misspelt.AddExtra("time_stamp", "1")
	nameless.EventName = nil
	empty.Payload = nil
	wordy.AddExtra("timestamp", "noon")
	for _, c := range []struct {
		params *stripe.BillingMeterEventParams
		param  string
		code   stripe.ErrorCode
	}{
		{usage(strings.Repeat("x", 101), "1"), "identifier", ""},
		{usage("", "1"), "identifier", stripe.ErrorCodeParameterInvalidEmpty},
		{at(oldest.Add(-time.Second), usage("old", "1")), "timestamp", "timestamp_too_far_in_past"},
		{at(newest.Add(time.Second), usage("new", "1")), "timestamp", "timestamp_in_future"},
		{wordy, "timestamp", stripe.ErrorCodeParameterInvalidInteger},
		{misspelt, "time_stamp", stripe.ErrorCodeParameterUnknown},
		{nameless, "event_name", stripe.ErrorCodeParameterMissing},
		{empty, "payload", stripe.ErrorCodeParameterMissing},
	} {
		refusal := refused(t, a.send(c.params), 400)
		Equal(t, "parameter of "+refusal.Msg, refusal.Param, c.param)
		Equal(t, "code of "+refusal.Msg, refusal.Code, c.code)
	}
	Equal(t, "total", a.billed(), 3)
}

func TestA200DoesNotMeanCounted(t *testing.T) {
	a := newAccount(t)
	stranger, unmetered := usage("stranger", "1"), usage("unmetered", "1")
	stranger.Payload["stripe_customer_id"] = "cus_unknown"
	unmetered.EventName = stripe.String("unknown")
	var want, got []string
	for _, p := range []*stripe.BillingMeterEventParams{
		stranger, unmetered, usage("zero", "0"), usage("negative", "-1"), usage("decimal", "1.5"),
		usage("blank", ""), usage("huge", "9223372036854775808"),
	} {
		Check(t, a.send(p))
		want = append(want, *p.Identifier)
	}
	for _, e := range a.Dropped() {
		got = append(got, e.Identifier)
	}
	Equal(t, "dropped", got, want)
	Equal(t, "counted", a.Events(), nil)
	refused(t, a.send(usage("zero", "1")), 400) // a dropped event has used up its identifier
}

func TestOneCallAtATimePerCustomerAndMeter(t *testing.T) {
	var held atomic.Bool
	holding, release := context.WithCancel(t.Context())
	defer release()
	a := newAccount(t, func(s *Server) {
		s.work = func() {
			if held.CompareAndSwap(false, true) {
				<-holding.Done()
			}
		}
	})
	a.AddCustomer("cus_b")
	first := make(chan error, 1)
	go func() { first <- a.send(keyed("first", usage("one", "1"))) }()
	Eventually(t, "the first call is in progress", held.Load)

	refused(t, a.send(keyed("second", usage("two", "2"))), 409)
	Equal(t, "code", refused(t, a.send(keyed("first", usage("one", "1"))), 409).Code, stripe.ErrorCodeIdempotencyKeyInUse)
	other := usage("three", "4")
	other.Payload["stripe_customer_id"] = "cus_b"
	Check(t, a.send(other))

	release()
	Check(t, <-first)
	Check(t, a.send(keyed("second", usage("two", "2"))))
	Equal(t, "total", a.billed(), 3)
}
