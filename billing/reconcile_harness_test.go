package billing_test

import (
	"crypto/rand"
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/reconcile"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
)

var (
	finance  = meter.Origin{Actor: "finance", Reason: "month end"}
	twoCents = stripetest.Price{Amount: "2"}
)

// A subscriber is acme on the small plan, with one metered price from 10 June at noon.
type subscriber struct {
	*node
	reconciler   *reconcile.Reconciler
	subscription string
}

func (b *business) subscriber(price stripetest.Price, params ...string) *subscriber {
	s := &subscriber{node: b.node()}
	s.reconciler = s.newReconciler()
	s.put("acme", "small", "cus_acme")
	b.stripe.SetCard("cus_acme", stripetest.GoodCard)
	s.subscription = Must(b.stripe.Subscribe("cus_acme", []stripetest.Item{{Price: s.metered(price)}}, params...))(b.t)
	s.anchor(b.clock.Now())
	b.clock.Advance(time.Hour)
	return s
}

func (n *node) newReconciler() *reconcile.Reconciler {
	return reconcile.New(reconcile.Config{
		Engine: n.engine, Ledger: n.ledger, Reporter: n.reporter, Stripe: billing.OpenStripe(stripeKey, n.stripeURL), Now: n.clock.Now, Log: NewLog(n.t).Logger,
	})
}

func (s *subscriber) metered(price stripetest.Price) string {
	price.Interval, price.Meter = "month", "extra"
	return Must(s.stripe.AddPrice(price))(s.t)
}

func (s *subscriber) anchor(at time.Time) {
	Must(s.engine.SetSubscription(s.t.Context(), support, "acme", meter.Subscription{Anchor: at}))(s.t)
}

// consume is one event of many units.
func (s *subscriber) consume(units int64) {
	Must(s.engine.Consume(s.t.Context(), meter.Ask{Org: "acme", Meter: "calls", Quantity: units, IdempotencyKey: rand.Text()}))(s.t)
}

func (s *subscriber) consumeAndReport(units int64) {
	s.consume(units)
	s.report()
	s.clock.Advance(time.Hour)
}

func (s *subscriber) dashboard(method, path string, params ...string) {
	s.t.Helper()
	Must(s.stripe.Do(method, path, params...))(s.t)
}

// invoiced moves to when the first period's invoice is final.
func (s *subscriber) invoiced() { s.clock.Set("2027-07-10T13:00:00Z") }

func (s *subscriber) lines() []reconcile.Line {
	s.t.Helper()
	lines, _, err := s.reconciler.Lines(s.t.Context(), reconcile.Query{Org: "acme"})
	Check(s.t, err)
	for _, l := range lines {
		Equal(s.t, "used", l.Used, l.Included+l.Credited+l.Billable)
		for _, d := range l.Differences {
			Equal(s.t, string(d.Cause)+" is explained", d.Detail != "" && d.NextStep != "", true)
		}
	}
	return lines
}

// shows checks every line's start, status, causes and what is unbilled.
func (s *subscriber) shows(want ...string) []reconcile.Line {
	s.t.Helper()
	lines := s.lines()
	var got []string
	for _, l := range lines {
		words := []string{l.PeriodStart.Format("Jan 2"), string(l.Status)}
		for _, d := range l.Differences {
			words = append(words, fmt.Sprintf("%s=%d", d.Cause, d.Quantity))
		}
		if l.Unbilled > 0 {
			words = append(words, fmt.Sprint("unbilled=", l.Unbilled, " ", sum(l.UnbilledAmount)))
		}
		got = append(got, strings.Join(words, " "))
	}
	Equal(s.t, "lines", got, want)
	return lines
}

func sum(m *billing.Money) string {
	if m == nil {
		return "-"
	}
	return m.Amount + m.Currency
}

func hasFigures(t *testing.T, l reconcile.Line, want string) {
	t.Helper()
	known := func(n *int64) string {
		if n == nil {
			return "-"
		}
		return fmt.Sprint(*n)
	}
	Equal(t, "figures", fmt.Sprintf("%d = %d + %d + %d, reported %d, summary %s, invoiced %s for %s of %s",
		l.Used, l.Included, l.Credited, l.Billable, l.Reported, known(l.Summary), known(l.Invoiced), sum(l.Amount), sum(l.ExpectedAmount)), want)
}

// withLateUsage has 50 units on the invoice, and 7 that missed it.
func (b *business) withLateUsage(price stripetest.Price) *subscriber {
	s := b.subscriber(price)
	s.consumeAndReport(150)
	s.consume(7)
	s.invoiced()
	s.clock.Advance(time.Minute)
	s.report()
	return s
}

func (s *subscriber) resolve(action reconcile.Action, units int64) (reconcile.Resolution, error) {
	return s.reconciler.Resolve(s.t.Context(), finance, "acme", "1812628800-extra", reconcile.Decision{Action: action, Quantity: units})
}

// extras are the amounts that finance has added to invoices.
func (s *subscriber) extras() (amounts []int64) {
	for _, invoice := range s.stripe.Invoices("cus_acme") {
		for _, l := range invoice.Lines {
			if l.Metadata["tollgate_resolution"] != "" {
				amounts = append(amounts, l.Amount)
			}
		}
	}
	return amounts
}

func (s *subscriber) audited() (actions []string) {
	entries, _, err := s.engine.AuditSince(s.t.Context(), "acme", "", 100)
	Check(s.t, err)
	for _, e := range entries {
		if strings.HasPrefix(e.Action, "overage.") {
			actions = append(actions, e.Actor+" "+e.Action+": "+e.Diff[0].To)
		}
	}
	return actions
}

func (s *subscriber) inBackground() {
	done := make(chan struct{})
	go func() {
		defer close(done)
		s.reconciler.Run(s.t.Context())
	}()
	s.t.Cleanup(func() { <-done })
}
