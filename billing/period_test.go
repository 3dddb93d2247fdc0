package billing_test

import (
	"fmt"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

var support = meter.Origin{Actor: "support", Reason: "asked nicely"}

// The quota is monthly, and Stripe's period turns on the 15th.
func TestAReportNeverSpansTwoSubscriptionPeriods(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.node()
		n.put("acme", "small", "cus_acme")
		Must(n.engine.SetSubscription(t.Context(), support, "acme", meter.Subscription{Anchor: Time("2027-01-15T00:00:00Z")}))(t)
		n.use("acme", 150)
		b.clock.Set("2027-06-15T00:01:00Z")
		n.use("acme", 4)
		n.report()
		Equal(t, "meter events", b.meterEvents(), []string{"50 on 2027-06-10", "4 on 2027-06-15"})
	})
}

// Neither the quota's window nor the annual period turns on the 15th.
func TestAReportOnAnAnnualPlanNeverSpansTwoBillingMonths(t *testing.T) {
	b := newBusiness(t, false)
	n := b.node()
	n.put("acme", "yearly", "cus_acme")
	Must(n.engine.SetSubscription(t.Context(), support, "acme", meter.Subscription{Anchor: Time("2027-01-15T00:00:00Z"), Months: 12}))(t)
	n.use("acme", 150)
	b.clock.Set("2027-06-15T00:00:00Z")
	n.use("acme", 4)
	n.report()
	Equal(t, "meter events", b.meterEvents(), []string{"50 on 2027-06-10", "4 on 2027-06-15"})
}

func (b *business) meterEvents() (events []string) {
	for _, e := range b.stripe.Events() {
		events = append(events, fmt.Sprint(e.Value, " on ", e.Timestamp.UTC().Format(time.DateOnly)))
	}
	return events
}

func TestAnOverrideIncludesUnitsOnlyWhileItLasts(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.withOverage()
		Must(n.engine.AddOverride(t.Context(), support, "acme", meter.Override{Meter: "calls", Limit: 500, ExpiresAt: b.clock.Now().Add(72 * time.Hour)}))(t)
		n.use("acme", 200)
		b.clock.Advance(72 * time.Hour)
		n.use("acme", 3)
		n.agrees(53)
	})
}

func TestAPlanThatChangesByTheClockBillsFromThen(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.node()
		n.put("acme", "large", "cus_acme")
		Must(n.engine.SetSubscription(t.Context(), support, "acme", meter.Subscription{NextPlan: "small", NextPlanAt: b.clock.Now().Add(time.Hour)}))(t)
		n.use("acme", 300)
		b.clock.Advance(time.Hour)
		n.use("acme", 6)
		n.agrees(6)
	})
}

func TestACustomLimitFollowsTheOrgToAnotherWindow(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.node()
		n.put("acme", "small", "cus_acme")
		Must(n.engine.AddOverride(t.Context(), support, "acme", meter.Override{Meter: "calls", Limit: 500}))(t)
		n.put("acme", "yearly", "cus_acme")
		n.use("acme", 502)
		n.agrees(2)
	})
}
