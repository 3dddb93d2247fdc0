package meter_test

import (
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const day = 24 * time.Hour

func TestALifetimeQuotaNeverSaysToRetry(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		key := n.signUp("trial")
		n.serve(3, key, "/call")
		for range 2 {
			Equal(t, "retry after", n.refused(key, "/call", meter.QuotaExceeded).RetryAfter, 0)
			f.clock.Advance(400 * day)
		}
	})
}

func TestRemainingFallsByOneToZeroAndResetsOnTheFirst(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		key := n.signUp("small")
		for remaining := int64(199); remaining >= 0; remaining-- {
			Equal(t, "standing", n.serve(1, key, "/call"),
				[]meter.Standing{{Policy: "calls", Limit: 200, Remaining: remaining, Window: 28 * day, Reset: 19 * day}})
		}
		refusal := n.refused(key, "/call", meter.QuotaExceeded)
		Equal(t, "retry after", refusal.RetryAfter, 19*day)
		Equal(t, "violated", refusal.Violated, []string{"calls"})
		Equal(t, "hint", refusal.UpgradeHint, "The soft plan allows more.")

		f.clock.Set("2027-02-28T23:59:59.999Z")
		n.refused(key, "/call", meter.QuotaExceeded)
		f.clock.Set("2027-03-01T00:00:00Z")
		n.serve(200, key, "/call")
		f.clock.Set("2027-03-31T12:00:00Z") // more than 30 days on
		Equal(t, "retry after", n.refused(key, "/call", meter.QuotaExceeded).RetryAfter, 12*time.Hour)
	})
}

func TestARaisedLimitAppliesToTheNextCall(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		key := n.signUp("small")
		n.serve(200, key, "/call")
		n.refused(key, "/call", meter.QuotaExceeded)

		raised := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(plans, "limit: 200", "limit: 201", 1))))(t)
		Check(t, n.SetCatalog(t.Context(), raised))
		n.serve(1, key, "/call")
		n.refused(key, "/call", meter.QuotaExceeded)

		n.move("large")
		n.serve(799, key, "/call")
		n.refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestALoweredLimitVoidsTheLease(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		key := n.signUp("huge")
		n.serve(195, key, "/call")
		n.move("small")
		n.serve(5, key, "/call")
		n.refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestUsageUnderAnotherPlansWindowStillCounts(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		key := n.signUp("trial")
		n.serve(3, key, "/call")
		n.move("small")
		Equal(t, "used this month", n.quota("calls").Used, 3)
	})
}

func TestEveryWindowOfAMeterHolds(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		key := n.signUp("daily")
		Equal(t, "the tighter limit", n.serve(2, key, "/call")[0].Limit, 2)
		Equal(t, "retry after", n.refused(key, "/call", meter.QuotaExceeded).RetryAfter, day)
		f.clock.Advance(day)
		Equal(t, "the tighter limit", n.serve(1, key, "/call")[0].Limit, 3)
		Equal(t, "retry after", n.refused(key, "/call", meter.QuotaExceeded).RetryAfter, 18*day)
		Equal(t, "retry after, for more than the limit", n.refused(key, "/five", meter.QuotaExceeded).RetryAfter, 0)
	})
}

func TestARequestTakesAllOfItsQuotasOrNone(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		key := n.signUp("small")
		n.serve(100, key, "/both")
		for range 10 {
			Equal(t, "the meter's own refusal", n.refused(key, "/both", meter.QuotaExceeded).Deny, catalog.Deny{Status: 413, Code: "too_much_text"})
		}
		n.serve(100, key, "/call")
		Equal(t, "calls", n.quota("calls").Used, 200)
	})
}

func TestAFailedRequestCostsNothing(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		key := n.signUp("trial")
		n.serve(2, key, "/call")
		inFlight := n.admitted(key, "/call")
		n.refused(key, "/call", meter.QuotaExceeded)
		inFlight.Cancel()
		inFlight.Cancel()
		Equal(t, "remaining", inFlight.Standings()[0].Remaining, 1)
		n.serve(1, key, "/call")
		n.refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestAReportedCostIsSettledAgainstItsReservation(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		key := n.signUp("small")
		n.settle(n.admitted(key, "/text"), 10)

		streaming := n.admitted(key, "/text")
		Check(t, streaming.Settle(meter.Use{}, func(*catalog.Charge) (int64, bool) { return 0, false }))
		Equal(t, "calls and chars before the trailer", [2]int64{n.quota("calls").Used, n.quota("chars").Used}, [2]int64{2, 10})
		n.settle(streaming, 95)
		Equal(t, "unsettled", streaming.Unsettled(), false)
		Equal(t, "calls and chars after an overshoot", [2]int64{n.quota("calls").Used, n.quota("chars").Used}, [2]int64{2, 105})
		n.refused(key, "/both", meter.QuotaExceeded)
	})
}

func TestSoftAndBilledQuotasKeepFlowing(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		key := n.signUp("soft")
		Equal(t, "remaining", n.serve(5, key, "/call")[0].Remaining, 0)
		Equal(t, "overage of a soft quota", n.quota("calls").Overage, 0)

		n.move("capped")
		n.serve(115, key, "/call")
		n.refused(key, "/call", meter.QuotaExceeded)
		n.move("billed")
		n.serve(30, key, "/call")
		Equal(t, "status", n.quota("calls"), meter.QuotaStatus{
			Meter: "calls", Per: catalog.Month, Limit: new(int64(100)), Used: 150, Remaining: new(int64(0)), Overage: 50,
			ResetsAt: new(Time("2027-03-01T00:00:00Z")), Percent: 100, Level: "red",
		})

		// What was billed does not also use up the larger plan.
		n.move("large")
		n.serve(900, key, "/call")
		n.refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestAMeterOutsideThePlanNeedsBillingUnlessFree(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		key := n.signUp("nothing")
		Equal(t, "hint", n.refused(key, "/call", meter.BillingRequired).UpgradeHint, "The trial plan includes it.")
		n.serve(2, key, "/login")
		Equal(t, "logins", n.quota("logins").Used, 2)
	})
}

func TestEveryWindowedKeyExpiresSoonAfterItsWindow(t *testing.T) {
	f := newFleet(t, "redis")
	n := f.node()
	n.serve(1, n.signUp("paced"), "/call")
	n.stop()
	client, prefix := RedisClient(t, f.redisURL)
	for name, most := range map[string]time.Duration{
		"counter:calls:day:20270210T000000":   day + 10*time.Minute,
		"counter:calls:month:20270201T000000": 19*day + 10*time.Minute,
		"rate":                                37 * time.Second,
	} {
		if ttl := Must(client.TTL(t.Context(), prefix+":{acme}:"+name).Result())(t); ttl > most || ttl < most-30*time.Second {
			t.Errorf("%s expires in %s, want just under %s", name, ttl, most)
		}
	}
}
