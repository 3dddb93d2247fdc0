package meter_test

import (
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// idle is pass without its reading of the status, which would refresh every lease.
func (n *node) idle(seconds int) {
	for range seconds {
		n.Tick()
		Eventually(n.t, "the tick's rounds end", n.Quiet)
	}
}

func (n *node) limitCalls(limit int64, expires time.Time) {
	by := meter.Origin{Actor: "support", Reason: "asked"}
	Must(n.AddOverride(n.t.Context(), by, "acme", meter.Override{Meter: "calls", Limit: limit, ExpiresAt: expires}))(n.t)
}

func (n *node) consume(units int64) {
	n.t.Helper()
	v := Must(n.Consume(n.t.Context(), ask("calls", units, "")))(n.t)
	Equal(n.t, "verdict", v.Verdict, "ok")
}

func TestALeaseThatRestedThroughAnOverrideAdmitsNothingOverTheLimit(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		a := f.node()
		key := a.signUp("large")
		a.limitCalls(100_000, time.Time{})
		a.serve(1, key, "/call")
		a.pass(2)
		a.limitCalls(500_000, f.clock.Now().Add(30*time.Second))
		b := f.node()
		b.consume(200_000)
		b.stop()
		a.idle(31)
		f.clock.Advance(31 * time.Second)
		Equal(t, "used, of 100,000", f.node().quota("calls").Used, 200_001)
		Equal(t, "served past the limit", a.serveAll(key), 0)
	})
}

func TestALeaseThatRestedThroughAnOverrideKeepsTheCap(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		f.catalog = Must(catalog.Parse("plans.yaml", []byte(strings.Replace(plans,
			"limit: 100, per: month, over: bill, stripe_meter: extra, cap: 20", "limit: 100000, per: month, over: bill, stripe_meter: extra, cap: 100", 1))))(t)
		a := f.node()
		key := a.signUp("capped")
		a.serve(1, key, "/call")
		a.pass(2)
		a.limitCalls(500_000, f.clock.Now().Add(30*time.Second))
		b := f.node()
		b.consume(200_000)
		b.stop()
		a.idle(31)
		f.clock.Advance(31 * time.Second)
		served := a.serveAll(key) // the ledger bills each of them; serveAll stops at 5,000
		Equal(t, "served, and the counter's overage", []int64{served, a.quota("calls").Overage}, []int64{100, 100})
	})
}

func TestACostKnownAfterwardsSpendsNoCreditThatWentLongAgo(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		a, key := f.creditNode("billed")
		id := a.credit("calls", 1_000_000, time.Time{})
		a.consume(100)
		a.settle(a.admitted(key, "/stream"), 40)
		a.pass(2)
		b := f.node()
		b.consume(990_000)
		b.stop()
		a.idle(30)
		a.settle(a.admitted(key, "/stream"), 50_000)
		Equal(t, "credits used, and overage", []int64{a.grant(id).Used["calls"], a.quota("calls").Overage}, []int64{1_000_000, 40_040})
	})
}

func TestANodeWhoseRequestsAllFailLearnsWhatOthersSpend(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		a, b := f.node(), f.node()
		key := a.signUp("billed")
		remaining := func() int64 {
			ticket := a.admitted(key, "/call")
			ticket.Cancel()
			return ticket.Standings()[0].Remaining
		}
		Equal(t, "remaining at first", remaining(), 100)
		b.consume(70)
		b.stop()
		a.idle(1)
		Equal(t, "remaining a second later", remaining(), 30)
	})
}

// Only SQLite forgets holders by the injected clock. claim.lua has the same rule.
func TestALeaseThatRefusalsKeepOpenIsNotCountedTwice(t *testing.T) {
	f := newFleet(t, "sqlite")
	a := f.node()
	key := a.signUp("trial")
	Equal(t, "served", a.serveAll(key), 3)
	for range 36 {
		a.pass(2)
		f.clock.Advance(day)
		a.refused(key, "/call", meter.QuotaExceeded)
	}
	f.node().refused(key, "/call", meter.QuotaExceeded)
	a.limitCalls(10, time.Time{})
	Equal(t, "served of the 7 that are left", a.serveAll(key), 7)
}
