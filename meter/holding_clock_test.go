package meter_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// overCapacity has just taken one slot of two from projects a, b and c.
func (f *fleet) overCapacity() *node {
	n := f.holdingNode("small")
	n.buy("slot", 2)
	n.take("projects/a", "projects/b", "projects/c", "leads/1", "leads/2 in projects/b")
	f.clock.Advance(day)
	n.buy("slot", 1)
	return n
}

func TestTheCountdownLocksAndArchivesByTheClockAlone(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n, ctx := f.overCapacity(), t.Context()
		Must(n.SetSubscription(ctx, operator, "acme", meter.Subscription{PastDueSince: f.clock.Now()}))(t)
		banners := Must(n.Status(ctx, "acme"))(t).Banners
		Equal(t, "banners", banners[:2], []meter.Banner{{
			Code: "over_quota", Severity: "red", Meter: "projects", Shortfall: 1, At: new(Time("2027-02-18T00:00:00Z")),
			Message: "3 projects are in use, 1 more than the plan allows. Unless there is room by 18 February 2027, b will be locked.",
		}, {Code: "over_quota", Severity: "red", Meter: "leads", Shortfall: 1, Message: "2 leads are in use, 1 more than the plan allows."}})
		Equal(t, "the last banner", banners[2].Code, "payment_failed")

		f.clock.Advance(7*day - time.Second)
		n.has("projects", "a b:over c:slot")
		f.clock.Advance(time.Second)
		n.has("projects", "a b:over:countdown c:slot")
		_, err := n.UnlockHolding(ctx, operator, "acme", "projects", "b")
		noRoom(t, err, map[string]int64{"projects": 1})
		Contains(t, Must(n.Status(ctx, "acme"))(t).Banners[0].Message, "13 March 2027, b will be archived")

		f.clock.Advance(23*day - time.Second)
		n.lacks(map[string]int64{"projects": 1, "leads": 1})
		f.clock.Advance(time.Second)
		n.has("projects", "a b:uncounted:archived c:slot")
		n.lacks(nil)
		n.buy("slot", 2) // too late
		n.has("projects", "a b:uncounted:archived c:slot")
		Equal(t, "audit", n.audited("holding.lock", "holding.archive", "add_on.")[2:], []string{
			"clock holding.lock holdings.projects.b locked", "clock holding.archive holdings.projects.b archived", "operator add_on.set add_ons.slot 2",
		})
	})
}

func TestBuyingCapacityLiftsTheCountdownsLockAndNotTheOwners(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.overCapacity()
		f.clock.Advance(29 * day)
		n.buy("slot", 0) // c gets a countdown of its own
		n.has("projects", "a b:over:countdown c:over")
		n.buy("slot", 2)
		n.has("projects", "a b:slot c:slot")
		n.has("leads", "1 2:bundle")

		n.buy("slot", 0)
		f.clock.Advance(6 * day)
		n.has("projects", "a b:over c:over")
		f.clock.Advance(day)
		Must(n.LockHolding(t.Context(), operator, "acme", "projects", "c"))(t)
		n.buy("slot", 2)
		f.clock.Advance(100 * day)
		n.has("projects", "a b:slot c:slot:locked")
	})
}

func TestTheCountdownFollowsDatesThatNobodyWasThereFor(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n, ctx, start := f.holdingNode("large"), t.Context(), f.clock.Now()
		n.putHolding(meter.NewHolding{Meter: "projects", Name: "a", ExpiresAt: start.Add(45 * day)})
		n.take("projects/b", "projects/c")
		Must(n.SetSubscription(ctx, operator, "acme", meter.Subscription{NextPlan: "small", NextPlanAt: start.Add(10 * day)}))(t)
		Must(n.AddOverride(ctx, meter.Origin{Reason: "asked"}, "acme", meter.Override{Meter: "projects", Limit: 2, ExpiresAt: start.Add(20 * day)}))(t)
		// c is over from day 10, and b from day 20 until a expires.
		f.clock.Advance(27 * day)
		n.has("projects", "a b:over:countdown c:over:countdown")
		Equal(t, "b archives", Must(n.Holding(ctx, "acme", "projects", "b"))(t).ArchivesAt, start.Add(50*day))
		f.clock.Advance(100 * day)
		n.has("projects", "a:uncounted:expired b c:uncounted:archived")
	})
}

func TestANewCatalogsCountdownStartsWhenItComes(t *testing.T) {
	f := newFleet(t, "sqlite")
	n := f.holdingNode("large")
	n.take("sites/a", "sites/b")
	n.move("small")
	f.clock.Advance(100 * day)
	stricter := strings.Replace(holdingPlans, "deny: {code: too_many_sites}", "over_capacity: {archive_after: 1d}", 1)
	Check(t, n.SetCatalog(t.Context(), Must(catalog.Parse("plans.yaml", []byte(stricter)))(t)))
	n.has("sites", "a b:over")
	f.clock.Advance(day)
	n.has("sites", "a b:uncounted:archived")
}

func TestAChoreWritesTheCountdownDownOnceForTheFleet(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.overCapacity().tendFor(&inbox{})
		f.node().tendFor(&inbox{})
		want := []string{"clock holding.lock holdings.projects.b locked", "clock holding.archive holdings.projects.b archived"}
		for i, wait := range []time.Duration{7 * day, 23 * day} {
			f.clock.Advance(wait)
			Eventually(t, want[i], func() bool { return slices.Equal(n.audited("holding.lock", "holding.archive"), want[:i+1]) })
		}
	})
}

func TestTheHoldingsChoreAsksToComeBackAtEachDeadline(t *testing.T) {
	f := newFleet(t, "sqlite")
	n, over := f.overCapacity(), f.clock.Now()
	for _, want := range []time.Time{over.Add(7 * day), over.Add(30 * day)} {
		Equal(t, "next", Must(n.TendHoldings(t.Context(), "acme"))(t), want)
		f.clock.Advance(want.Sub(f.clock.Now()))
		n.move("small") // changes nothing but what is due
	}
	Equal(t, "afterwards", Must(n.TendHoldings(t.Context(), "acme"))(t), time.Time{})
}

func TestAGaugeNudgesItsOrgAtAThresholdAndAtItsLimit(t *testing.T) {
	f := newFleet(t, "sqlite")
	f.holdingNode("large")
	f.catalog.Notices.Thresholds = []catalog.Threshold{{Percent: 50}}
	for _, step := range []struct {
		quantity int64
		nudges   []string
	}{{4, nil}, {1, []string{"acme"}}, {4, nil}, {1, []string{"acme"}}} {
		n := f.node()
		Must(n.Consume(t.Context(), ask("crew", step.quantity, "")))(t)
		Equal(t, fmt.Sprint("nudges at ", n.quota("crew").Used), n.Nudges(), step.nudges)
	}
}

// Two orgs get the same random changes. One has what is due written down every
// day, and the other only when it changes.
func TestHoldingsComeOutTheSameHoweverOftenTheyAreWrittenDown(t *testing.T) {
	f := newFleet(t, "sqlite")
	n, ctx, random := f.holdingNode("small"), t.Context(), rand.New(rand.NewPCG(3, 30))
	n.signUpOrg("tended", "small")
	seen := map[string]bool{}
	for step := range 300 {
		change, takes := randomHoldingChange(n, random, f.clock.Now())
		before := Must(n.PreviewAddOn(ctx, "acme", "more_crew", 0))(t).Shortfall
		Equal(t, fmt.Sprint("answer at step ", step), fmt.Sprint(change("acme")), fmt.Sprint(change("tended")))
		for gauge, short := range Must(n.PreviewAddOn(ctx, "acme", "more_crew", 0))(t).Shortfall {
			if takes && short > before[gauge] {
				t.Fatalf("step %d took %s past the limit", step, gauge)
			}
		}
		for days := random.IntN(3) * random.IntN(8); days > 0; days-- {
			f.clock.Advance(day)
			Must(n.PutOrg(ctx, operator, "tended", meter.OrgChange{}))(t)
		}
		idle, _, err := n.Holdings(ctx, "acme", meter.HoldingQuery{})
		Check(t, err)
		tended, _, err := n.Holdings(ctx, "tended", meter.HoldingQuery{})
		Check(t, err)
		Equal(t, fmt.Sprint("holdings at step ", step), idle, tended)
		for _, h := range idle {
			seen[h.ReadOnlyReason] = true
		}
	}
	Equal(t, "reasons that came up, and none", len(seen), 7)
}

// takes is set for a change that must find room.
func randomHoldingChange(n *node, random *rand.Rand, now time.Time) (change func(org string) error, takes bool) {
	ctx, date := n.t.Context(), now.Add(time.Duration(1+random.IntN(40))*day)
	project, amount, plan := fmt.Sprint(random.IntN(5)), random.Int64N(4), []string{"small", "large"}[random.IntN(2)]
	h := holdingAt(fmt.Sprintf("crew/%d in projects/%s", random.IntN(8), project))
	if random.IntN(2) == 0 {
		h = holdingAt("projects/" + project)
	}
	if random.IntN(4) == 0 {
		h.ExpiresAt = date
	}
	failure := func(_ any, err error) error { return err }
	put := func(org string) error { return failure(n.PutHolding(ctx, operator, org, h)) }
	restore := func(org string) error { return failure(n.RestoreHolding(ctx, operator, org, "projects", project)) }
	changes := []func(string) error{
		put, put, put, put, restore, restore,
		func(org string) error { return failure(n.LockHolding(ctx, operator, org, h.Meter, h.Name)) },
		func(org string) error { return failure(n.UnlockHolding(ctx, operator, org, h.Meter, h.Name)) },
		func(org string) error { return n.RemoveHolding(ctx, operator, org, h.Meter, h.Name) },
		func(org string) error { return failure(n.SetAddOn(ctx, operator, org, "slot", amount)) },
		func(org string) error { return failure(n.SetGauge(ctx, operator, org, h.Meter, amount/3)) },
		func(org string) error {
			return failure(n.SetSubscription(ctx, operator, org, meter.Subscription{NextPlan: plan, NextPlanAt: date}))
		},
		func(org string) error {
			return failure(n.AddOverride(ctx, meter.Origin{Reason: "asked"}, org, meter.Override{Meter: h.Meter, Limit: amount, ExpiresAt: date}))
		},
	}
	i := random.IntN(len(changes))
	return changes[i], i < 6
}
