package stripetest

import (
	"context"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v76"
	"github.com/stripe/stripe-go/v76/webhook"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestWebhooksAreSignedInEitherShape(t *testing.T) {
	for _, version := range []Version{OldVersion, NewVersion} {
		s := newShop(t)
		s.SetEventVersion(version)
		sub := s.subscribe("basic")
		last := map[string]stripe.Event{}
		for _, d := range s.TakeDeliveries() {
			options := webhook.ConstructEventOptions{IgnoreAPIVersionMismatch: version == NewVersion}
			last[d.Type] = Must(webhook.ConstructEventWithOptions(d.Body, d.Signature, DefaultWebhookSecret, options))(t)
			Fails(t, webhook.ValidatePayload(d.Body, d.Signed("whsec_other", time.Now()).Signature, DefaultWebhookSecret), "no valid signature")
		}
		created, updated, bill := last["customer.subscription.created"], last[subscriptionUpdated], last["invoice.paid"]
		Equal(t, "statuses", []string{created.GetObjectValue("status"), updated.GetPreviousValue("status"), updated.GetObjectValue("status")},
			[]string{incomplete, incomplete, active})
		Equal(t, "period on top", updated.GetObjectValue("current_period_end") != "", version == OldVersion)
		Equal(t, "period on items", updated.GetObjectValue("items", "data", "0", "current_period_end") != "", version == NewVersion)
		Equal(t, "subscription on top", bill.GetObjectValue("subscription") == sub.ID, version == OldVersion)
		if version == NewVersion {
			Equal(t, "parent", bill.GetObjectValue("parent", "subscription_details", "subscription"), sub.ID)
			Equal(t, "price", bill.GetObjectValue("lines", "data", "0", "pricing", "price_details", "price"), s.PriceID("basic"))
		}
	}
}

func TestARefusedWebhookIsSentAgain(t *testing.T) {
	s := newShop(t)
	s.TakeDeliveries()
	statuses := make(chan int, 2)
	statuses <- 500
	statuses <- 200
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(<-statuses) }))
	defer receiver.Close()
	s.AddCustomer("cus_b")
	Fails(t, s.SendWebhooks(t.Context(), receiver.URL), "customer.created", "status 500")
	Check(t, s.SendWebhooks(t.Context(), receiver.URL))
	Equal(t, "answers left", len(statuses), 1)
	ctx, stop := context.WithCancel(t.Context())
	stopped := make(chan error)
	go func() { stopped <- s.ForwardWebhooks(ctx, receiver.URL) }()
	s.clock.Advance(time.Minute)
	Eventually(t, "it is sent again", func() bool { return len(statuses) == 0 })
	stop()
	Check(t, <-stopped)
}

func TestEventsAreListedFor30Days(t *testing.T) {
	s := newShop(t)
	count := func(p *stripe.EventListParams) (n int) {
		i := s.api.Events.List(p)
		for i.Next() {
			n++
		}
		Check(t, i.Err())
		return n
	}
	s.clock.Advance(day)
	for i := range 25 {
		s.AddCustomer("cus_" + strconv.Itoa(i))
	}
	Equal(t, "since", count(&stripe.EventListParams{CreatedRange: &stripe.RangeQueryParams{GreaterThanOrEqual: s.clock.Now().Unix()}}), 25)
	Equal(t, "by pattern", count(&stripe.EventListParams{Type: new("price.*")}), 8)
	Equal(t, "by types", count(&stripe.EventListParams{Types: []*string{new("price.created"), new("product.created")}}), 16)
	s.clock.Advance(29 * day)
	Equal(t, "remembered", count(nil), 25)
}

func TestDroppedUsageIsReportedLaterAndLostUsageNever(t *testing.T) {
	s := newShop(t)
	s.TakeDeliveries()
	s.LoseMeterEvents(1)
	Check(t, s.send(usage("lost", "5")))
	Check(t, s.send(usage("bad", "1.5")))
	Equal(t, "at once", s.eventTypes(), "")
	s.clock.Advance(ErrorReportLag)
	sent := s.TakeDeliveries()
	Equal(t, "reports", len(sent), 1)
	Equal(t, "thin", strings.Contains(string(sent[0].Body), "bad"), false)
	for _, path := range []string{"/v2/core/events", "/v2/core/events/" + sent[0].EventID} {
		var answer stripe.APIResource
		Check(t, s.api.Events.B.Call(http.MethodGet, path, sandboxKey, nil, &answer))
		Contains(t, string(answer.LastResponse.RawJSON), "error_report_triggered", `"identifier":"bad"`, "meter_event_invalid_value")
	}
	Equal(t, "total", s.billed(), 0)
}

func TestFaultsHitAnyRouteAndRequestsAreRecorded(t *testing.T) {
	s := newShop(t)
	s.InjectOn("POST /v1/subscriptions", LoseReply)
	s.InjectOn("", Throttle)
	refused(t, errorOf(s.api.Customers.Get("cus_a", nil)), 429)
	p := s.order("basic")
	p.SetIdempotencyKey("k")
	Fails(t, errorOf(s.api.Subscriptions.New(p)), "EOF")
	Must(s.api.Subscriptions.New(p))(t)
	s.wantInvoices(firstBasic)
	Equal(t, "request", s.Requests()[2], Request{"POST", "/v1/subscriptions", url.Values{"customer": {"cus_a"}, "items[0][price]": {s.PriceID("basic")}}})
}
