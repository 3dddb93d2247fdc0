package holding_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/holding"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

// overCapacity has just taken one slot of two from projects a, b and c.
func overCapacity(f *Fleet) *node {
	n := holdingNode(f, "small")
	n.buy("slot", 2)
	n.take("projects/a", "projects/b", "projects/c", "leads/1", "leads/2 in projects/b")
	f.Clock.Advance(Day)
	n.buy("slot", 1)
	return n
}

// openGauges gives the service that the node has, with an agenda of its own.
func (n *node) openGauges(f *Fleet) (*holding.Gauges, *agenda.Agenda) {
	documents := docstore.Documents{Store: f.Store, Journal: n.Journal, Log: NewLog(f.T).Logger}
	accounts := &account.Accounts{Documents: documents, Catalog: n.Catalog, Now: f.Clock.Now, Agenda: agenda.New("test", documents, f.Clock.Now)}
	return holding.NewGauges(accounts, func() (*catalog.Catalog, time.Time) { return n.Catalog(), time.Time{} }), accounts.Agenda
}

// tend runs the node's background work until the test ends.
func (n *node) tend() *node {
	var tending sync.WaitGroup
	tending.Go(func() { n.Tend(n.T.Context(), nobody{}) })
	n.T.Cleanup(tending.Wait)
	return n
}

type nobody struct{}

func (nobody) Review(context.Context, string) (time.Time, error) { return time.Time{}, nil }
func (nobody) Released(context.Context, meter.HeldItem) error    { return nil }

func TestTheCountdownLocksAndArchivesByTheClockAlone(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n, ctx := overCapacity(f), t.Context()
		Must(n.SetSubscription(ctx, Operator, "acme", meter.Subscription{PastDueSince: f.Clock.Now()}))(t)
		banners := Must(n.Status(ctx, "acme"))(t).Banners
		Equal(t, "banners", banners[:2], []meter.Banner{{
			Code: "over_quota", Severity: "red", Meter: "projects", Shortfall: 1, At: new(Time("2027-02-18T00:00:00Z")),
			Message: "3 projects are in use, 1 more than the plan allows. Unless there is room by 18 February 2027, b will be locked.",
		}, {Code: "over_quota", Severity: "red", Meter: "leads", Shortfall: 1, Message: "2 leads are in use, 1 more than the plan allows."}})
		Equal(t, "the last banner", banners[2].Code, "payment_failed")

		f.Clock.Advance(7*Day - time.Second)
		n.has("projects", "a b:over c:slot")
		f.Clock.Advance(time.Second)
		n.has("projects", "a b:over:countdown c:slot")
		_, err := n.UnlockHolding(ctx, Operator, "acme", "projects", "b")
		noRoom(t, err, map[string]int64{"projects": 1})
		Contains(t, Must(n.Status(ctx, "acme"))(t).Banners[0].Message, "13 March 2027, b will be archived")

		f.Clock.Advance(23*Day - time.Second)
		n.lacks(map[string]int64{"projects": 1, "leads": 1})
		f.Clock.Advance(time.Second)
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
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := overCapacity(f)
		f.Clock.Advance(29 * Day)
		n.buy("slot", 0) // c gets a countdown of its own
		n.has("projects", "a b:over:countdown c:over")
		n.buy("slot", 2)
		n.has("projects", "a b:slot c:slot")
		n.has("leads", "1 2:bundle")

		n.buy("slot", 0)
		f.Clock.Advance(6 * Day)
		n.has("projects", "a b:over c:over")
		f.Clock.Advance(Day)
		Must(n.LockHolding(t.Context(), Operator, "acme", "projects", "c"))(t)
		n.buy("slot", 2)
		f.Clock.Advance(100 * Day)
		n.has("projects", "a b:slot c:slot:locked")
	})
}

func TestTheCountdownFollowsDatesThatNobodyWasThereFor(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n, ctx, start := holdingNode(f, "large"), t.Context(), f.Clock.Now()
		n.putHolding(meter.NewHolding{Meter: "projects", Name: "a", ExpiresAt: start.Add(45 * Day)})
		n.take("projects/b", "projects/c")
		Must(n.SetSubscription(ctx, Operator, "acme", meter.Subscription{NextPlan: "small", NextPlanAt: start.Add(10 * Day)}))(t)
		Must(n.AddOverride(ctx, meter.Origin{Reason: "asked"}, "acme", meter.Override{Meter: "projects", Limit: 2, ExpiresAt: start.Add(20 * Day)}))(t)
		// c is over from day 10, and b from day 20 until a expires.
		f.Clock.Advance(27 * Day)
		n.has("projects", "a b:over:countdown c:over:countdown")
		Equal(t, "b archives", Must(n.Holding(ctx, "acme", "projects", "b"))(t).ArchivesAt, start.Add(50*Day))
		f.Clock.Advance(100 * Day)
		n.has("projects", "a:uncounted:expired b c:uncounted:archived")
	})
}

func TestANewCatalogsCountdownStartsWhenItComes(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n := holdingNode(f, "large")
	n.take("sites/a", "sites/b")
	n.Move("small")
	f.Clock.Advance(100 * Day)
	stricter := strings.Replace(holdingPlans, "deny: {code: too_many_sites}", "over_capacity: {archive_after: 1d}", 1)
	Check(t, n.SetCatalog(t.Context(), Must(catalog.Parse("plans.yaml", []byte(stricter)))(t)))
	n.has("sites", "a b:over")
	f.Clock.Advance(Day)
	n.has("sites", "a b:uncounted:archived")
}

func TestAJobWritesTheCountdownDownOnceForTheFleet(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := overCapacity(f).tend()
		(&node{f.Node()}).tend()
		want := []string{"clock holding.lock holdings.projects.b locked", "clock holding.archive holdings.projects.b archived"}
		for i, wait := range []time.Duration{7 * Day, 23 * Day} {
			f.Clock.Advance(wait)
			Eventually(t, want[i], func() bool { return slices.Equal(n.audited("holding.lock", "holding.archive"), want[:i+1]) })
		}
	})
}

func TestTheHoldingsJobAsksToComeBackAtEachDeadline(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n, over := overCapacity(f), f.Clock.Now()
	gauges, _ := n.openGauges(f)
	for _, want := range []time.Time{over.Add(7 * Day), over.Add(30 * Day)} {
		Equal(t, "next", Must(gauges.NextVisit(t.Context(), "acme"))(t), want)
		f.Clock.Advance(want.Sub(f.Clock.Now()))
		n.Move("small") // changes nothing but what is due
	}
	Equal(t, "afterwards", Must(gauges.NextVisit(t.Context(), "acme"))(t), time.Time{})
}

func TestAGaugeNudgesItsOrgAtAThresholdAndAtItsLimit(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n := holdingNode(f, "large")
	f.Catalog.Notices.Thresholds = []catalog.Threshold{{Percent: 50}}
	for _, step := range []struct {
		quantity int64
		nudges   []string
	}{{4, nil}, {1, []string{"acme"}}, {4, nil}, {1, []string{"acme"}}} {
		gauges, visits := n.openGauges(f)
		Must(gauges.Consume(t.Context(), Ask("crew", step.quantity, "")))(t)
		Equal(t, fmt.Sprint("nudges at ", n.Quota("crew").Used), agenda.Nudges(visits), step.nudges)
	}
}

// Two orgs get the same random changes. One has what is due written down every
// day, and the other only when it changes.
func TestHoldingsComeOutTheSameHoweverOftenTheyAreWrittenDown(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n, ctx, random := holdingNode(f, "small"), t.Context(), rand.New(rand.NewPCG(3, 30))
	n.SignUpOrg("tended", "small")
	seen := map[string]bool{}
	for step := range 300 {
		change, takes := randomHoldingChange(n, random, f.Clock.Now())
		before := Must(n.PreviewAddOn(ctx, "acme", "more_crew", 0))(t).Shortfall
		Equal(t, fmt.Sprint("answer at step ", step), fmt.Sprint(change("acme")), fmt.Sprint(change("tended")))
		for gauge, short := range Must(n.PreviewAddOn(ctx, "acme", "more_crew", 0))(t).Shortfall {
			if takes && short > before[gauge] {
				t.Fatalf("step %d took %s past the limit", step, gauge)
			}
		}
		for days := random.IntN(3) * random.IntN(8); days > 0; days-- {
			f.Clock.Advance(Day)
			Must(n.PutOrg(ctx, Operator, "tended", meter.OrgChange{}))(t)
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
	ctx, date := n.T.Context(), now.Add(time.Duration(1+random.IntN(40))*Day)
	project, amount, plan := fmt.Sprint(random.IntN(5)), random.Int64N(4), []string{"small", "large"}[random.IntN(2)]
	h := holdingAt(fmt.Sprintf("crew/%d in projects/%s", random.IntN(8), project))
	if random.IntN(2) == 0 {
		h = holdingAt("projects/" + project)
	}
	if random.IntN(4) == 0 {
		h.ExpiresAt = date
	}
	failure := func(_ any, err error) error { return err }
	put := func(org string) error { return failure(n.PutHolding(ctx, Operator, org, h)) }
	restore := func(org string) error { return failure(n.RestoreHolding(ctx, Operator, org, "projects", project)) }
	changes := []func(string) error{
		put, put, put, put, restore, restore,
		func(org string) error { return failure(n.LockHolding(ctx, Operator, org, h.Meter, h.Name)) },
		func(org string) error { return failure(n.UnlockHolding(ctx, Operator, org, h.Meter, h.Name)) },
		func(org string) error { return n.RemoveHolding(ctx, Operator, org, h.Meter, h.Name) },
		func(org string) error { return failure(n.SetAddOn(ctx, Operator, org, "slot", amount)) },
		func(org string) error { return failure(n.SetGauge(ctx, Operator, org, h.Meter, amount/3)) },
		func(org string) error {
			return failure(n.SetSubscription(ctx, Operator, org, meter.Subscription{NextPlan: plan, NextPlanAt: date}))
		},
		func(org string) error {
			return failure(n.AddOverride(ctx, meter.Origin{Reason: "asked"}, org, meter.Override{Meter: h.Meter, Limit: amount, ExpiresAt: date}))
		},
	}
	i := random.IntN(len(changes))
	return changes[i], i < 6
}
