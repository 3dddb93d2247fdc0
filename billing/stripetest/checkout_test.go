package stripetest

import (
	"io"
	"net/http"
	"net/url"
	"testing"

	"github.com/stripe/stripe-go/v76"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// visit opens a page, or presses a button on it, and follows any redirect.
func (s *shop) visit(page, button string) string {
	s.t.Helper()
	method := http.MethodGet
	if button != "" {
		method, page = http.MethodPost, page+"?"+url.Values{"press": {button}}.Encode()
	}
	answer, err := http.DefaultClient.Do(Must(http.NewRequest(method, page, nil))(s.t))
	Check(s.t, err)
	defer answer.Body.Close()
	return answer.Request.URL.RawQuery + string(Must(io.ReadAll(answer.Body))(s.t))
}

func (s *shop) basket(mode, key string) *stripe.CheckoutSessionParams {
	return &stripe.CheckoutSessionParams{
		Mode: &mode, Customer: new("cus_a"), ClientReferenceID: new("acme"), SuccessURL: new(s.url + "/pages/done?id={CHECKOUT_SESSION_ID}"),
		LineItems: []*stripe.CheckoutSessionLineItemParams{{Price: s.price(key), Quantity: new(int64(1))}},
	}
}

func TestACustomerClicksThroughCheckoutAndThePortal(t *testing.T) {
	s := newShop(t)
	s.SetCard("cus_a", NoCard)
	p := s.basket("subscription", "yen")
	p.SubscriptionData = &stripe.CheckoutSessionSubscriptionDataParams{Metadata: map[string]string{"org": "acme"}}
	c := Must(s.api.CheckoutSessions.New(p))(t)
	Contains(t, s.visit(c.URL, ""), "500 JPY", `value="Pay Total"`)
	Contains(t, s.visit(c.URL, "Pay Total"), "id="+c.ID)
	Fails(t, s.CompleteCheckout(c.ID), "not open")
	c = Must(s.api.CheckoutSessions.Get(c.ID, &stripe.CheckoutSessionParams{Expand: expanding("subscription", "line_items")}))(t)
	Equal(t, "session",
		[]string{string(c.PaymentStatus), string(c.Subscription.Status), c.Subscription.Metadata["org"], c.LineItems.Data[0].Price.LookupKey},
		[]string{paid, active, "acme", "yen"})
	s.clock.Advance(31 * day)
	s.wantInvoices("paid 500: yen*1=500", "paid 500: yen*1=500")
	p2 := Must(s.api.BillingPortalSessions.New(&stripe.BillingPortalSessionParams{Customer: new("cus_a")}))(t)
	Contains(t, s.visit(p2.URL, "Cancel yen ("+c.Subscription.ID+", active)"), "ends 2026-06-01", "Resume")
}

func TestCheckoutCanCompleteUnpaid(t *testing.T) {
	for mode, key := range map[string]string{"payment": "pack", "subscription": "basic"} {
		for succeeds, event := range map[bool]string{true: "async_payment_succeeded", false: "async_payment_failed"} {
			s := newShop(t)
			c := Must(s.api.CheckoutSessions.New(s.basket(mode, key)))(t)
			isPaid := func() bool { return Must(s.api.CheckoutSessions.Get(c.ID, nil))(t).PaymentStatus == paid }
			Check(t, s.CompleteCheckoutUnpaid(c.ID))
			Equal(t, "paid", isPaid(), false)
			Check(t, s.SettleCheckout(c.ID, succeeds))
			Equal(t, "paid", isPaid(), succeeds)
			Contains(t, s.eventTypes(), "checkout.session.completed", event)
		}
	}
}

func TestCheckoutRefusesTheWrongKindOfPriceAndExpires(t *testing.T) {
	s := newShop(t)
	refused(t, errorOf(s.api.CheckoutSessions.New(s.basket("payment", "basic"))), 400)
	refused(t, errorOf(s.api.CheckoutSessions.New(s.basket("subscription", "pack"))), 400)
	refused(t, errorOf(s.api.CheckoutSessions.New(s.basket("subscription", "calls"))), 400)
	c := Must(s.api.CheckoutSessions.New(s.basket("payment", "pack")))(t)
	s.clock.Advance(day)
	Fails(t, s.CompleteCheckout(c.ID), "expired")
}
