package notice_test

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestAThresholdIsRaisedOncePerPeriodAcrossNodesAndRestarts(t *testing.T) {
	eachStore(t, func(t *testing.T, b *business) {
		one, two := b.node(), b.node()
		one.put("acme", "small")
		one.contacts("owner", "admin", "usage")
		one.use("calls", 25)
		two.use("calls", 24)
		one.told()
		two.use("calls", 1)
		Equal(t, "mail", one.told("quota.threshold calls 50"), []string{"usage: acme has used 50% of its calls"})
		one.use("calls", 50)
		Equal(t, "mail, of the highest alone", one.told("quota.threshold calls 80", "quota.threshold calls 100"),
			[]string{"admin: acme has used 100% of its calls", "owner: acme has used 100% of its calls"})

		one.stop()
		two.stop()
		three := b.node()
		three.put("acme", "large")
		three.use("calls", 100)
		three.told("plan.changed small large")
		b.clock.Set("2027-03-01T00:00:00Z")
		three.use("calls", 100)
		three.told("quota.threshold calls 50")
	})
}

func TestQuotasWithoutAResetHavePeriodsToo(t *testing.T) {
	eachStore(t, func(t *testing.T, b *business) {
		n := b.node()
		n.put("acme", "small")
		n.use("stores", 1) // full, and not listed
		n.use("storage", 95)
		n.told("quota.threshold storage 90")
		n.use("runs", 5)
		n.told("quota.threshold runs 50")
		n.use("exports", 1)
		n.told("quota.threshold exports 50")

		b.clock.Advance(6 * day)
		n.use("runs", 1)
		n.told()

		Must(n.SetGauge(t.Context(), operator, "acme", "storage", 0))(t)
		n.stop()
		b.clock.Advance(91 * day)
		n = b.node()
		Eventually(t, "the old notices are dropped", func() bool { return len(n.list("acme", "")) == 0 })
		n.use("runs", 5)
		n.told("quota.threshold runs 50") // and not the lifetime quota's again
	})
}

func TestATrialWarnsAndThenLapses(t *testing.T) {
	eachStore(t, func(t *testing.T, b *business) {
		n := b.node()
		Must(n.PutOrg(t.Context(), operator, "acme", meter.OrgChange{}))(t)
		n.contacts("owner")
		b.clock.Set("2027-02-20T23:59:59Z")
		n.told()
		b.clock.Set("2027-02-21T00:00:00Z")
		Equal(t, "mail", n.told("trial.ending 2027-02-24"), []string{"owner: The trial of acme ends on 24 February 2027"})
		b.clock.Set("2027-02-24T00:00:00Z")
		n.told("org.lapsed trial_ended")
		n.put("acme", "small")
		n.told("plan.changed large small", "org.restored")
	})
}

func TestAFailedPaymentMailsTheBillingContact(t *testing.T) {
	eachStore(t, func(t *testing.T, b *business) {
		n := b.node()
		n.put("acme", "small")
		n.contacts("owner", "billing")
		n.subscribe(meter.Subscription{PastDueSince: b.clock.Now()})
		Equal(t, "mail", n.told("payment.failed 2027-02-20"), []string{"billing: A payment for acme has failed"})
		b.clock.Advance(10 * day)
		Equal(t, "mail", n.told("org.lapsed payment_overdue"), []string{"billing: acme is now read-only", "owner: acme is now read-only"})
		n.subscribe(meter.Subscription{})
		n.told("org.restored")

		for range 2 { // the same pause again is news again
			Must(n.Pause(t.Context(), operator, "acme", Time("2027-03-01T00:00:00Z")))(t)
			n.told("org.paused 2027-03-01")
			Must(n.Pause(t.Context(), operator, "acme", Time("0001-01-01T00:00:00Z")))(t)
			n.told("org.restored")
		}
	})
}

func TestACancellationRunsUpToDeletion(t *testing.T) {
	eachStore(t, func(t *testing.T, b *business) {
		n := b.node()
		n.put("acme", "small")
		n.contacts("owner")
		n.subscribe(meter.Subscription{CancelAt: Time("2027-03-01T00:00:00Z")})
		n.told("subscription.ending 2027-03-01")
		b.clock.Set("2027-03-01T00:00:00Z")
		n.told("org.lapsed subscription_ended 2027-05-30")
		b.clock.Set("2027-05-15T23:59:59Z")
		n.told()
		n.stop()
		b.clock.Set("2027-05-16T00:00:00Z")
		n = b.node()
		Equal(t, "mail", n.told("deletion.ahead 2027-05-30"), []string{"owner: The data of acme may be deleted from 30 May 2027"})
		b.clock.Set("2027-05-30T00:00:00Z")
		Equal(t, "mail", n.told("deletion.due"), nil)
	})
}

func TestEachStepOfAGraduationIsTold(t *testing.T) {
	eachStore(t, func(t *testing.T, b *business) {
		n := b.node()
		n.put("acme", "large")
		n.contacts("owner")
		n.put("acme", "grace")
		n.told("plan.changed large grace", "plan.scheduled grace free 2027-03-12")
		n.subscribe(meter.Subscription{})
		Equal(t, "mail", n.told("plan.unscheduled free"), []string{"owner: acme stays on the grace plan"})
		n.subscribe(meter.Subscription{NextPlan: "free", NextPlanAt: Time("2027-04-01T00:00:00Z")})
		n.told("plan.scheduled grace free 2027-04-01")
		n.subscribe(meter.Subscription{NextPlan: "free", NextPlanAt: Time("2027-05-01T00:00:00Z")})
		n.told("plan.scheduled grace free 2027-05-01")
		b.clock.Set("2027-05-01T00:00:00Z")
		n.told("plan.changed grace free")
	})
}

func TestLockingAndArchivingAreTold(t *testing.T) {
	eachStore(t, func(t *testing.T, b *business) {
		n := b.node()
		n.put("acme", "small")
		n.contacts("admin")
		Must(n.PutHolding(t.Context(), operator, "acme", meter.NewHolding{Meter: "sites", Name: "shop.example"}))(t)
		Must(n.LockHolding(t.Context(), operator, "acme", "sites", "shop.example"))(t)
		Equal(t, "mail", n.told("holding.locked sites shop.example"), []string{"admin: shop.example is locked"})
		Must(n.ArchiveHolding(t.Context(), operator, "acme", "sites", "shop.example"))(t)
		n.told("holding.archived sites shop.example")
	})
}
