package billing_test

import (
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestCreditedUnitsNeverReachStripeAndTheRestDoes(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.node()
		credit := func(units int64, expires time.Time) {
			by := meter.Origin{Actor: "test", Reason: "goodwill"}
			Must(n.engine.AddGrant(t.Context(), by, "acme", meter.NewGrant{Credits: map[string]int64{"calls": units}, ExpiresAt: expires}))(t)
		}
		n.put("acme", "small", "cus_acme")
		credit(30, time.Time{})
		n.use("acme", 95)
		verdict := Must(n.engine.Consume(t.Context(), meter.Ask{Org: "acme", Meter: "calls", Quantity: 42, IdempotencyKey: "job"}))(t)
		Equal(t, "credited and billable", []int64{verdict.Credited, verdict.Billable}, []int64{30, 7})
		n.report()
		b.billed(7)

		credit(50, b.clock.Now().Add(time.Hour)) // it pays for nothing in hindsight
		n.use("acme", 20)
		b.clock.Advance(time.Hour)
		n.use("acme", 4)
		n.report()
		b.billed(11)

		n.put("acme", "large", "cus_acme") // credited units have used none of the allowance
		n.use("acme", 901)
		n.report()
		b.billed(12)
	})
}
