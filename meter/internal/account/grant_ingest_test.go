package account_test

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func TestAFullBatchIsCountedForAnOrgWithManyGrants(t *testing.T) {
	l := newLedgered(t, selling(t, billedPast("100")), nil)
	for range 50 {
		l.Credit("calls", 10, time.Time{})
	}
	ids := make([]string, 10_000)
	for i := range ids {
		ids[i] = strconv.Itoa(i)
	}
	Equal(t, "ingested", l.Send(metertest.Happened(1, time.Time{}, ids...)), "10000 new, 0 again")
	Equal(t, "sent again", l.Send(metertest.Happened(1, time.Time{}, ids[4900:5100]...)), "0 new, 200 again")
	Equal(t, "in the ledger", l.placed(), meter.Placement{Included: 100, Credited: 500, Billable: 9400})
}

func TestCreditsForABackfillLeaveACounterWhoseRunsWereMerged(t *testing.T) {
	for _, hours := range []int{30, 40} {
		t.Run(fmt.Sprint(hours, " hours"), func(t *testing.T) {
			l := newLedgered(t, selling(t, "pro: {quotas: {calls: [{limit: 10, per: month, over: bill, stripe_meter: extra, cap: 20}, {limit: 1000, per: hour}]}}"), nil)
			l.Credit("calls", int64(5*hours-10), time.Time{})
			var all []meter.Occurrence
			for i := range hours {
				l.clock.Advance(time.Hour)
				all = append(all, metertest.Happened(5, l.clock.Now(), strconv.Itoa(i))...)
			}
			l.clock.Advance(2 * time.Hour)
			l.Send(all)
			l.aligned()
			Equal(t, "the ledger", l.placed(), meter.Placement{Included: 10, Credited: int64(5*hours - 10)})
			Equal(t, "served of a cap of 20", l.ServeAll(l.key), 20)
		})
	}
}

const rollingDay = "pro: {quotas: {calls: {limit: 100, per: rolling 24h}}}"

func TestIngestedUsageLeavesARollingWindowAtItsOwnTimeDespiteCredits(t *testing.T) {
	l := newLedgered(t, selling(t, rollingDay), nil)
	l.Credit("calls", 10, time.Time{})
	l.clock.Advance(time.Hour)
	early := metertest.Happened(99, l.clock.Now(), "early")
	l.clock.Advance(23 * time.Hour)
	l.Send(append(early, metertest.Happened(1, l.clock.Now(), "now")...))
	l.clock.Advance(2 * time.Hour)
	l.aligned()
	Equal(t, "served once the 99 have left", l.ServeAll(l.key), 99+10)
}

func TestCreditsPayForYesterdaysUsageOnARollingQuota(t *testing.T) {
	for name, other := range map[string]string{"alone": "free:", "beside a daily plan": "free: {quotas: {calls: {limit: 5, per: day}}}"} {
		t.Run(name, func(t *testing.T) {
			l := newLedgered(t, selling(t, other, rollingDay), nil)
			l.Credit("calls", 50, time.Time{})
			l.clock.Advance(24*time.Hour - time.Minute)
			used := l.clock.Now()
			l.clock.Advance(2 * time.Minute)
			l.Send(metertest.Happened(150, used, "a"))
			l.aligned()
			Equal(t, "credited, and served after 150 of 100 + 50", []int64{l.placed().Credited, l.ServeAll(l.key)}, []int64{50, 0})
		})
	}
}

func TestUsageFromBeforeAGrantLeavesARollingWindowNoRoomForLaterUsage(t *testing.T) {
	l := newLedgered(t, selling(t, rollingDay), nil)
	l.clock.Advance(time.Hour)
	before := metertest.Happened(100, l.clock.Now(), "before")
	l.clock.Advance(time.Hour)
	l.Credit("calls", 30, time.Time{})
	l.clock.Advance(time.Hour)
	l.Send(append(before, metertest.Happened(10, l.clock.Now(), "after")...))
	Equal(t, "credited, and served", []int64{l.placed().Credited, l.ServeAll(l.key)}, []int64{10, 20})
}

func TestLateRollingUsageGoesByTheLimitOfItsOwnTime(t *testing.T) {
	l := newLedgered(t, selling(t, rollingDay), nil)
	l.Credit("calls", 50, time.Time{})
	l.LimitCalls(1000, l.clock.Now().Add(time.Hour))
	l.clock.Advance(time.Minute)
	used := l.clock.Now()
	l.clock.Advance(2 * time.Hour)
	l.Send(metertest.Happened(500, used, "a"))
	l.aligned()
	Equal(t, "500 of 1,000", l.placed(), meter.Placement{Included: 500})
}

func TestLateRollingUsagePastItsOwnLimitDrawsCredits(t *testing.T) {
	l := newLedgered(t, selling(t, rollingDay), nil)
	l.Credit("calls", 50, time.Time{})
	l.clock.Advance(time.Minute)
	used := l.clock.Now()
	l.clock.Advance(time.Hour)
	l.LimitCalls(1000, time.Time{})
	l.Send(metertest.Happened(150, used, "a"))
	l.aligned()
	Equal(t, "150 of 100 + 50", l.placed(), meter.Placement{Included: 100, Credited: 50})
}

func TestABatchOverTwoRollingWindowsCountsAsItsEventsDoOneByOne(t *testing.T) {
	for name, together := range map[string]bool{"one by one": false, "together": true} {
		t.Run(name, func(t *testing.T) {
			l := newLedgered(t, selling(t,
				"big: {quotas: {calls: [{limit: 1000, per: rolling 24h}, {limit: 100, per: rolling 1h}]}}",
				"pro: {quotas: {calls: {limit: 100, per: rolling 1h}}}"), nil)
			l.Credit("calls", 50, time.Time{})
			l.clock.Advance(time.Minute)
			a := metertest.Happened(75, l.clock.Now(), "a")
			l.clock.Advance(time.Minute)
			b := metertest.Happened(75, l.clock.Now(), "b")
			l.clock.Advance(time.Minute)
			l.Move("big")
			if together {
				l.Send(append(a, b...))
			} else {
				l.Send(a)
				l.Send(b)
			}
			Equal(t, "150 of 100 + 50", l.placed(), meter.Placement{Included: 100, Credited: 50})
		})
	}
}
