package admit_test

import (
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func TestALifetimeQuotaNeverSaysToRetry(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("trial")
		n.Serve(3, key, "/call")
		for range 2 {
			Equal(t, "retry after", n.Refused(key, "/call", meter.QuotaExceeded).RetryAfter, 0)
			f.Clock.Advance(400 * Day)
		}
	})
}

func TestRemainingFallsByOneToZeroAndResetsOnTheFirst(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("small")
		for remaining := int64(199); remaining >= 0; remaining-- {
			Equal(t, "standing", n.Serve(1, key, "/call"),
				[]meter.Standing{{Policy: "calls", Limit: 200, Remaining: remaining, Window: 28 * Day, Reset: 19 * Day}})
		}
		refusal := n.Refused(key, "/call", meter.QuotaExceeded)
		Equal(t, "retry after", refusal.RetryAfter, 19*Day)
		Equal(t, "violated", refusal.Violated, []string{"calls"})
		Equal(t, "hint", refusal.UpgradeHint, "The soft plan allows more.")

		f.Clock.Set("2027-02-28T23:59:59.999Z")
		n.Refused(key, "/call", meter.QuotaExceeded)
		f.Clock.Set("2027-03-01T00:00:00Z")
		n.Serve(200, key, "/call")
		f.Clock.Set("2027-03-31T12:00:00Z") // more than 30 days on
		Equal(t, "retry after", n.Refused(key, "/call", meter.QuotaExceeded).RetryAfter, 12*time.Hour)
	})
}

func TestARaisedLimitAppliesToTheNextCall(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("small")
		n.Serve(200, key, "/call")
		n.Refused(key, "/call", meter.QuotaExceeded)

		raised := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(Plans, "limit: 200", "limit: 201", 1))))(t)
		Check(t, n.SetCatalog(t.Context(), raised))
		n.Serve(1, key, "/call")
		n.Refused(key, "/call", meter.QuotaExceeded)

		n.Move("large")
		n.Serve(799, key, "/call")
		n.Refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestALoweredLimitVoidsTheLease(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("huge")
		n.Serve(195, key, "/call")
		n.Move("small")
		n.Serve(5, key, "/call")
		n.Refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestUsageUnderAnotherPlansWindowStillCounts(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("trial")
		n.Serve(3, key, "/call")
		n.Move("small")
		Equal(t, "used this month", n.Quota("calls").Used, 3)
	})
}

func TestEveryWindowOfAMeterHolds(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("daily")
		Equal(t, "the tighter limit", n.Serve(2, key, "/call")[0].Limit, 2)
		Equal(t, "retry after", n.Refused(key, "/call", meter.QuotaExceeded).RetryAfter, Day)
		f.Clock.Advance(Day)
		Equal(t, "the tighter limit", n.Serve(1, key, "/call")[0].Limit, 3)
		Equal(t, "retry after", n.Refused(key, "/call", meter.QuotaExceeded).RetryAfter, 18*Day)
		Equal(t, "retry after, for more than the limit", n.Refused(key, "/five", meter.QuotaExceeded).RetryAfter, 0)
	})
}

func TestARequestTakesAllOfItsQuotasOrNone(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("small")
		n.Serve(100, key, "/both")
		for range 10 {
			Equal(t, "the meter's own refusal", n.Refused(key, "/both", meter.QuotaExceeded).Deny, catalog.Deny{Status: 413, Code: "too_much_text"})
		}
		n.Serve(100, key, "/call")
		Equal(t, "calls", n.Quota("calls").Used, 200)
	})
}

func TestAFailedRequestCostsNothing(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("trial")
		n.Serve(2, key, "/call")
		inFlight := n.Admitted(key, "/call")
		n.Refused(key, "/call", meter.QuotaExceeded)
		inFlight.Cancel()
		inFlight.Cancel()
		Equal(t, "remaining", inFlight.Standings()[0].Remaining, 1)
		n.Serve(1, key, "/call")
		n.Refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestAReportedCostIsSettledAgainstItsReservation(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("small")
		n.Settle(n.Admitted(key, "/text"), 10)

		streaming := n.Admitted(key, "/text")
		Check(t, streaming.Settle(meter.Use{}, func(*catalog.Charge) (int64, bool) { return 0, false }))
		Equal(t, "calls and chars before the trailer", [2]int64{n.Quota("calls").Used, n.Quota("chars").Used}, [2]int64{2, 10})
		n.Settle(streaming, 95)
		Equal(t, "unsettled", streaming.Unsettled(), false)
		Equal(t, "calls and chars after an overshoot", [2]int64{n.Quota("calls").Used, n.Quota("chars").Used}, [2]int64{2, 105})
		n.Refused(key, "/both", meter.QuotaExceeded)
	})
}

func TestSoftAndBilledQuotasKeepFlowing(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("soft")
		Equal(t, "remaining", n.Serve(5, key, "/call")[0].Remaining, 0)
		Equal(t, "overage of a soft quota", n.Quota("calls").Overage, 0)

		n.Move("capped")
		n.Serve(115, key, "/call")
		n.Refused(key, "/call", meter.QuotaExceeded)
		n.Move("billed")
		n.Serve(30, key, "/call")
		Equal(t, "status", n.Quota("calls"), meter.QuotaStatus{
			Meter: "calls", Per: catalog.Month, Limit: new(int64(100)), Used: 150, Remaining: new(int64(0)), Overage: 50,
			ResetsAt: new(Time("2027-03-01T00:00:00Z")), Percent: 100, Level: "red",
		})

		// What was billed does not also use up the larger plan.
		n.Move("large")
		n.Serve(900, key, "/call")
		n.Refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestAMeterOutsideThePlanNeedsBillingUnlessFree(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("nothing")
		Equal(t, "hint", n.Refused(key, "/call", meter.BillingRequired).UpgradeHint, "The trial plan includes it.")
		n.Serve(2, key, "/login")
		Equal(t, "logins", n.Quota("logins").Used, 2)
	})
}

func TestEveryWindowedKeyExpiresSoonAfterItsWindow(t *testing.T) {
	f := NewFleet(t, "redis")
	n := f.Node()
	n.Serve(1, n.SignUp("paced"), "/call")
	n.Stop()
	client, prefix := RedisClient(t, f.RedisURL)
	for name, most := range map[string]time.Duration{
		"counter:calls:day:20270210T000000":   Day + 10*time.Minute,
		"counter:calls:month:20270201T000000": 19*Day + 10*time.Minute,
		"rate":                                37 * time.Second,
	} {
		if ttl := Must(client.TTL(t.Context(), prefix+":{acme}:"+name).Result())(t); ttl > most || ttl < most-30*time.Second {
			t.Errorf("%s expires in %s, want just under %s", name, ttl, most)
		}
	}
}

func TestAPanicWhileDecidingLeavesTheOrgWorking(t *testing.T) {
	t.Parallel()
	n := NewFleet(t, "sqlite").Node()
	key := n.SignUp("trial")
	var ticket meter.Ticket
	Equal(t, "refusal", n.Identify(&ticket, []byte(key)), nil)
	Fails(t, meter.Guard(NewLog(t).Logger, func() error {
		ticket.Reserve([]catalog.Charge{{Meter: nil}})
		return nil
	}), "a fault in Tollgate")
	Equal(t, "served", n.ServeAll(key), 3)
}
