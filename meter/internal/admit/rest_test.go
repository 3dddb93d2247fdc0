package admit_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func TestALeaseThatRestedThroughAnOverrideAdmitsNothingOverTheLimit(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		a := f.Node()
		key := a.SignUp("large")
		a.LimitCalls(100_000, time.Time{})
		a.Serve(1, key, "/call")
		pass(a, 2)
		a.LimitCalls(500_000, f.Clock.Now().Add(30*time.Second))
		b := f.Node()
		b.Spend(200_000)
		b.Stop()
		a.Idle(31)
		f.Clock.Advance(31 * time.Second)
		Equal(t, "used, of 100,000", f.Node().Quota("calls").Used, 200_001)
		Equal(t, "served past the limit", a.ServeAll(key), 0)
	})
}

func TestALeaseThatRestedThroughAnOverrideKeepsTheCap(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		f.Catalog = Must(catalog.Parse("plans.yaml", []byte(strings.Replace(Plans,
			"limit: 100, per: month, over: bill, stripe_meter: extra, cap: 20", "limit: 100000, per: month, over: bill, stripe_meter: extra, cap: 100", 1))))(t)
		a := f.Node()
		key := a.SignUp("capped")
		a.Serve(1, key, "/call")
		pass(a, 2)
		a.LimitCalls(500_000, f.Clock.Now().Add(30*time.Second))
		b := f.Node()
		b.Spend(200_000)
		b.Stop()
		a.Idle(31)
		f.Clock.Advance(31 * time.Second)
		served := a.ServeAll(key) // the ledger bills each of them; serveAll stops at 5,000
		Equal(t, "served, and the counter's overage", []int64{served, a.Quota("calls").Overage}, []int64{100, 100})
	})
}

func TestACostKnownAfterwardsSpendsNoCreditThatWentLongAgo(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		a, key := f.CreditNode("billed")
		id := a.Credit("calls", 1_000_000, time.Time{})
		a.Spend(100)
		a.Settle(a.Admitted(key, "/stream"), 40)
		pass(a, 2)
		b := f.Node()
		b.Spend(990_000)
		b.Stop()
		a.Idle(30)
		a.Settle(a.Admitted(key, "/stream"), 50_000)
		Equal(t, "credits used, and overage", []int64{a.GrantStatus(id).Used["calls"], a.Quota("calls").Overage}, []int64{1_000_000, 40_040})
	})
}

func TestANodeWhoseRequestsAllFailLearnsWhatOthersSpend(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		a, b := f.Node(), f.Node()
		key := a.SignUp("billed")
		remaining := func() int64 {
			ticket := a.Admitted(key, "/call")
			ticket.Cancel()
			return ticket.Standings()[0].Remaining
		}
		Equal(t, "remaining at first", remaining(), 100)
		b.Spend(70)
		b.Stop()
		a.Idle(1)
		Equal(t, "remaining a second later", remaining(), 30)
	})
}

// Only SQLite forgets holders by the injected clock. claim.lua has the same rule.
func TestALeaseThatRefusalsKeepOpenIsNotCountedTwice(t *testing.T) {
	f := NewFleet(t, "sqlite")
	a := f.Node()
	key := a.SignUp("trial")
	Equal(t, "served", a.ServeAll(key), 3)
	for range 36 {
		pass(a, 2)
		f.Clock.Advance(Day)
		a.Refused(key, "/call", meter.QuotaExceeded)
	}
	f.Node().Refused(key, "/call", meter.QuotaExceeded)
	a.LimitCalls(10, time.Time{})
	Equal(t, "served of the 7 that are left", a.ServeAll(key), 7)
}

func millionCalls(f *Fleet) {
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(strings.ReplaceAll(CreditPlans, "limit: 100,", "limit: 1000000,"))))(f.T)
}

func TestADateThatChangesNoLimitLeavesALeaseToSpendInAnOutage(t *testing.T) {
	f := NewFleet(t, "redis")
	link := NewLink(t, f.RedisURL)
	a := f.Start(t.TempDir(), OpenRedis(t, link.URL), 0)
	key := a.SignUp("large")
	by := meter.Origin{Actor: "support", Reason: "asked"}
	Must(a.AddOverride(t.Context(), by, "acme", meter.Override{Meter: "chars", Limit: 5000, ExpiresAt: f.Clock.Now().Add(5 * time.Second)}))(t)
	a.Serve(1, key, "/call")
	link.Cut()
	a.Serve(1, key, "/call")
	f.Clock.Advance(6 * time.Second)
	a.Serve(5, key, "/call")
}

func TestALeaseThatRestedBetweenTwoOverridesAdmitsNothingOverTheLimit(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		a := f.Node()
		key := a.SignUp("huge")
		a.LimitCalls(100_000, f.Clock.Now().Add(10*time.Second))
		a.Serve(1, key, "/call")
		pass(a, 2)
		f.Clock.Advance(11 * time.Second)
		b := f.Node()
		b.Spend(200_000)
		b.Stop()
		a.Idle(20)
		a.LimitCalls(100_000, f.Clock.Now().Add(Day)) // which drops the expired one, and its date
		Equal(t, "used, of 100,000", f.Node().Quota("calls").Used, 200_001)
		Equal(t, "served past the limit", a.ServeAll(key), 0)
	})
}

func TestALeaseThatRestedThroughAMoveAndAReloadAdmitsNothingOverTheLimit(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		with := func(limit string) *catalog.Catalog {
			return Must(catalog.Parse("plans.yaml", []byte(Plans+
				"  old: {quotas: {calls: {limit: 100000, per: month}}}\n  new: {quotas: {calls: {limit: "+limit+", per: month}}}\n")))(t)
		}
		f.Catalog = with("500000")
		a := f.Node()
		key := a.SignUp("old")
		a.Serve(1, key, "/call")
		pass(a, 2)
		a.Move("new")
		b := f.Node()
		b.Spend(200_000)
		b.Stop()
		a.Idle(20)
		Check(t, a.SetCatalog(t.Context(), with("100000")))
		Equal(t, "served past the limit", a.ServeAll(key), 0)
	})
}

func TestALeaseWhoseLastClaimCrossedATickStillGrowsStale(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		millionCalls(f)
		store := &InterruptedStore{Store: f.Store}
		a, b := f.Start(t.TempDir(), store, 20*time.Second), f.Node()
		key := a.SignUp("billed")
		id := a.Credit("calls", 5000, time.Time{})
		a.Settle(a.Admitted(key, "/stream"), 10)
		a.Idle(3)
		Must(a.Check(t.Context(), Ask("calls", 1, "")))(t)
		store.InSync.Store(new(a.Tick)) // the next tick falls while the claim is on the wire
		a.Idle(1)
		b.Spend(998_990)
		b.Stop()
		a.Idle(5)
		a.Settle(a.Admitted(key, "/stream"), 3000)
		Equal(t, "billed and credited", []int64{a.Quota("calls").Overage, a.GrantStatus(id).Used["calls"]}, []int64{0, 2000})
	})
}

func TestAStatusReadAcrossATickLeavesLeasesToGrowStale(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		millionCalls(f)
		store := &InterruptedStore{Store: f.Store}
		a, b := f.Start(t.TempDir(), store, 20*time.Second), f.Node()
		key := a.SignUp("blocked")
		a.Serve(1, key, "/call")
		a.Idle(3)
		store.InSync.Store(new(a.Tick))
		a.Quota("calls")
		b.Spend(900_000)
		b.Stop()
		a.Idle(30)
		Equal(t, "remaining", *Must(a.Consume(t.Context(), Ask("calls", 1, "")))(t).Remaining, 99_998)
	})
}

func TestEventsAfterARestSpendCreditsOnABlockingQuota(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		millionCalls(f)
		a, b := f.Node(), f.Node()
		key := a.SignUp("blocked")
		id := a.Credit("calls", 5000, time.Time{})
		a.Serve(10, key, "/call")
		pass(a, 2)
		b.Spend(998_990) // leaves 1,000
		b.Stop()
		a.Idle(5)
		Equal(t, "ingested", a.Send(Happened(3000, time.Time{}, "a")), "1 new, 0 again")
		Equal(t, "allowance and credits used", []int64{a.Quota("calls").Used, a.GrantStatus(id).Used["calls"]}, []int64{1_000_000, 2000})
	})
}

// The limit moves between two values in every way that it can, and another node
// uses the higher one if it gets the chance.
func TestALeaseThatRestedThroughRandomChangesKeepsTheLimit(t *testing.T) {
	limits := []int64{100_000, 500_000}
	for seed := range uint64(120) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			f, random := NewFleet(t, "sqlite"), rand.New(rand.NewPCG(seed, 1))
			load := func(x, y int64) {
				const plan = "  %s: {quotas: {calls: {limit: %d, per: month}}}\n"
				f.Catalog = Must(catalog.Parse("plans.yaml", fmt.Appendf([]byte(Plans), plan+plan, "x", x, "y", y)))(t)
			}
			load(limits[0], limits[1])
			a := f.Node()
			key := a.SignUp([]string{"x", "y"}[random.IntN(2)])
			change := func() {
				switch pick := random.IntN(2); random.IntN(5) {
				case 0:
					a.Move([]string{"x", "y"}[pick])
				case 1:
					load(limits[pick], limits[1-pick])
					Check(t, a.SetCatalog(t.Context(), f.Catalog))
				case 2, 3:
					a.LimitCalls(limits[pick], f.Clock.Now().Add(10*time.Second))
				default:
					f.Clock.Advance(11 * time.Second)
				}
			}
			change()
			a.Serve(1, key, "/call")
			a.Idle(2)
			spent, b := false, f.Node()
			for range 6 {
				change()
				b.Stop()
				b = f.Node() // which knows every change, as a's lease does not
				if *b.Quota("calls").Limit == limits[1] && !spent {
					b.Spend(200_000)
					spent = true
				} else if *b.Quota("calls").Limit == limits[0] && spent {
					a.Refused(key, "/call", meter.QuotaExceeded)
					return
				}
			}
			a.Serve(1, key, "/call")
		})
	}
}
