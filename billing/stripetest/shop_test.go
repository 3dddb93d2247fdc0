package stripetest

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v76"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// A shop is an account on 1 April, a month of 30 days, whose customer has a card that works.
type shop struct {
	*account
	t *testing.T
}

type (
	subParams  = stripe.SubscriptionParams
	itemParams = stripe.SubscriptionItemsParams
)

func newShop(t *testing.T) *shop {
	t.Helper()
	s := &shop{newAccount(t, func(s *Server) { s.config.Unlimited, s.work = true, func() {} }), t}
	s.clock.Set("2026-04-01T00:00:00Z")
	s.SetCard("cus_a", GoodCard)
	for _, p := range []Price{
		{LookupKey: "free", Interval: "month", Amount: "0"},
		{LookupKey: "basic", Interval: "month", Amount: "3000"},
		{LookupKey: "pro", Interval: "month", Amount: "9000"},
		{LookupKey: "annual", Interval: "year", Amount: "30000"},
		{LookupKey: "calls", Interval: "month", Amount: "2", Meter: "overage"},
		{LookupKey: "cheap_calls", Interval: "month", Amount: "1", Meter: "overage"},
		{LookupKey: "pack", Amount: "500"},
		{LookupKey: "yen", Interval: "month", Amount: "500", Currency: "jpy"},
	} {
		Must(s.AddPrice(p))(t)
	}
	return s
}

func (s *shop) price(key string) *string { return new(s.PriceID(key)) }

func (s *shop) order(keys ...string) *subParams {
	p := &subParams{Customer: new("cus_a")}
	for _, key := range keys {
		p.Items = append(p.Items, &itemParams{Price: s.price(key)})
	}
	return p
}

func (s *shop) subscribe(keys ...string) *stripe.Subscription {
	s.t.Helper()
	return Must(s.api.Subscriptions.New(s.order(keys...)))(s.t)
}

func (s *shop) update(sub *stripe.Subscription, p *subParams) *stripe.Subscription {
	s.t.Helper()
	return Must(s.api.Subscriptions.Update(sub.ID, p))(s.t)
}

func (s *shop) swap(sub *stripe.Subscription, position int, key string) []*itemParams {
	return []*itemParams{{ID: &sub.Items.Data[position].ID, Price: s.price(key)}}
}

func (s *shop) status(sub *stripe.Subscription) string {
	s.t.Helper()
	return string(Must(s.api.Subscriptions.Get(sub.ID, nil))(s.t).Status)
}

func (s *shop) use(quantity int, when time.Time) {
	s.t.Helper()
	Check(s.t, s.send(at(when, usage(strconv.Itoa(s.Calls()), strconv.Itoa(quantity)))))
}

func (s *shop) latest() Invoice {
	all := s.Invoices("cus_a")
	return all[len(all)-1]
}

// wantInvoices compares each invoice as "status total: price*quantity=amount ...".
func (s *shop) wantInvoices(want ...string) {
	s.t.Helper()
	var got []string
	for _, in := range s.Invoices("cus_a") {
		text := fmt.Sprintf("%s %d:", in.Status, in.Total)
		for _, l := range in.Lines {
			text += fmt.Sprintf(" %s*%d=%d", l.LookupKey, l.Quantity, l.Amount)
		}
		got = append(got, text)
	}
	Equal(s.t, "invoices", got, want)
}

func (s *shop) eventTypes() string {
	var kinds []string
	for _, d := range s.TakeDeliveries() {
		kinds = append(kinds, d.Type)
	}
	return strings.Join(kinds, " ")
}

func expanding(paths ...string) []*string { return stripe.StringSlice(paths) }

func errorOf[T any](_ T, err error) error { return err }

const firstBasic = "paid 3000: basic*1=3000"
