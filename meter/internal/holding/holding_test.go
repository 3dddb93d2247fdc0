package holding_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

const holdingPlans = `
version: 1
meters:
  projects: {kind: gauge, over_capacity: {lock_after: 7d, archive_after: 30d}}
  leads: {kind: gauge}
  crew: {kind: gauge}
  sites: {kind: gauge, deny: {code: too_many_sites}}
plans:
  nothing:
  small: {quotas: {projects: {limit: 1}, leads: {limit: 1}, crew: {limit: 2}, sites: {limit: 1}}}
  large: {quotas: {projects: {limit: 3}, leads: {limit: 1}, crew: {limit: 10}, sites: {limit: 3}}}
  huge: {quotas: {projects: {limit: unlimited}, leads: {limit: 1}, crew: {limit: 10}, sites: {limit: unlimited}}}
add_ons:
  slot: {plans: [small, large, huge], adds: {projects: 1}, bundle: {leads: 1, crew: 2}}
  more_crew: {plans: [small, large], adds: {crew: 1}}
`

// A node has the helpers that these tests need.
type node struct{ *Node }

// holdingNode has signed acme up.
func holdingNode(f *Fleet, plan string) *node {
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(holdingPlans)))(f.T)
	n := &node{f.Node()}
	n.SignUp(plan)
	return n
}

// holdingAt reads "METER/NAME", or "METER/NAME in PARENT".
func holdingAt(place string) (h meter.NewHolding) {
	id, parent, _ := strings.Cut(place, " in ")
	h.Meter, h.Name, _ = strings.Cut(id, "/")
	h.Parent = parent
	return h
}

func (n *node) putHolding(h meter.NewHolding) string {
	v, err := n.PutHolding(n.T.Context(), Operator, "acme", h)
	return Says(v.Verdict, err)
}

func (n *node) take(places ...string) {
	n.T.Helper()
	for _, place := range places {
		if said := n.putHolding(holdingAt(place)); !strings.HasPrefix(said, "ok") {
			n.T.Fatalf("%s got %s", place, said)
		}
	}
}

func (n *node) buy(addOn string, quantity int64, archive ...string) {
	n.T.Helper()
	Must(n.SetAddOn(n.T.Context(), Operator, "acme", addOn, quantity, archive...))(n.T)
}

// brief gives each holding's name, and what is not plain about it.
func brief(holdings []meter.Holding) string {
	var all []string
	for _, h := range holdings {
		text := h.Name
		for _, note := range []struct {
			applies bool
			text    string
		}{{h.AddOn != "", h.AddOn}, {h.InBundle, "bundle"}, {h.OverLimit, "over"}, {!h.Counted, "uncounted"}, {h.ReadOnly, h.ReadOnlyReason}} {
			if note.applies {
				text += ":" + note.text
			}
		}
		all = append(all, text)
	}
	return strings.Join(all, " ")
}

func (n *node) has(gauge, want string) {
	n.T.Helper()
	holdings, _, err := n.Holdings(n.T.Context(), "acme", meter.HoldingQuery{Meter: gauge})
	Check(n.T, err)
	Equal(n.T, gauge, brief(holdings), want)
}

func (n *node) lacks(want map[string]int64) {
	n.T.Helper()
	var got map[string]int64
	for _, b := range Must(n.Status(n.T.Context(), "acme"))(n.T).Banners {
		if b.Code == "over_quota" {
			if got == nil {
				got = map[string]int64{}
			}
			got[b.Meter] = b.Shortfall
		}
	}
	Equal(n.T, "shortfall", got, want)
}

// audited gives the changes whose action starts with any of the prefixes, oldest first.
func (n *node) audited(prefixes ...string) (changes []string) {
	entries, _, err := n.AuditSince(n.T.Context(), "acme", "", 1000)
	Check(n.T, err)
	for _, entry := range entries {
		for _, prefix := range prefixes {
			for i := 0; i < len(entry.Diff) && strings.HasPrefix(entry.Action, prefix); i++ {
				changes = append(changes, strings.TrimSpace(strings.Join([]string{entry.Actor, entry.Action, entry.Diff[i].Field, entry.Diff[i].To}, " ")))
			}
		}
	}
	return changes
}

func noRoom(t *testing.T, err error, want map[string]int64) {
	t.Helper()
	lack, ok := errors.AsType[*meter.NoRoomError](err)
	if !ok {
		t.Fatalf("got %v, want no room", err)
	}
	Equal(t, "shortfall", lack.Shortfall, want)
}

func TestNamedAndUnnamedUnitsShareOneLimit(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n, ctx := holdingNode(f, "large"), t.Context()
		Equal(t, "verdicts", []string{
			Says(n.Consume(ctx, Ask("sites", 1, "first"))), n.putHolding(holdingAt("sites/a")), n.putHolding(holdingAt("sites/a")),
			Says(n.Check(ctx, Ask("sites", 2, ""))), Says(n.Consume(ctx, Ask("sites", 1, "k"))), Says(n.Consume(ctx, Ask("sites", 1, "k"))),
			n.putHolding(holdingAt("sites/b")), Says(n.Consume(ctx, Ask("sites", 1, "full"))), n.putHolding(holdingAt("sites/a")),
			Says(n.Release(ctx, Ask("sites", 3, ""))), Says(n.SetGauge(ctx, Operator, "acme", "sites", 0)),
			Says(n.Consume(ctx, Ask("sites", 1, "full"))), Says(n.Consume(ctx, Ask("sites", 1, "first"))),
		}, []string{
			"ok 2 0", "ok 1 0", "ok 1 0",
			"limit_reached 1 0", "ok 0 0", "ok 0 0",
			"limit_reached 0 0", "limit_reached 0 0", "ok 0 0",
			"quantity: only 2 units have no name; remove a holding by its name", "ok 2 0",
			"limit_reached 0 0", "ok 2 0",
		})
		Equal(t, "used", n.Quota("sites").Used, 1)
		for range 2 {
			Check(t, n.RemoveHolding(ctx, Operator, "acme", "sites", "a"))
		}
		Equal(t, "used", n.Quota("sites").Used, 0)
		Equal(t, "audit", n.audited("holding.", "gauge."), []string{
			"operator holding.put holdings.sites.a active", "app gauge.consume gauges.sites 2",
			"operator gauge.set gauges.sites 0", "operator holding.remove holdings.sites.a",
		})
	})
}

func TestAnExpiredHoldingDoesNotCountAndNeedsRoomToComeBack(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := holdingNode(f, "small")
		Equal(t, "demo", n.putHolding(meter.NewHolding{Meter: "sites", Name: "demo", ExpiresAt: f.Clock.Now().Add(Day)}), "ok 0 0")
		f.Clock.Advance(Day - time.Second)
		Equal(t, "code", Must(n.PutHolding(t.Context(), Operator, "acme", holdingAt("sites/live")))(t).Code, "too_many_sites")
		f.Clock.Advance(time.Second)
		Equal(t, "used", n.Quota("sites").Used, 0)
		n.take("sites/live")
		Equal(t, "renewed", n.putHolding(holdingAt("sites/demo")), "limit_reached 0 0")
		n.has("sites", "demo:uncounted:expired live")
	})
}

func TestADowngradeKeepsEveryHoldingAndMakesTheNewestReadOnly(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n, ctx := holdingNode(f, "large"), t.Context()
		n.take("sites/z", "sites/y", "sites/x")
		n.Move("small")
		f.Clock.Advance(400 * Day)
		n.has("sites", "x:over:over_limit y:over:over_limit z")
		n.lacks(map[string]int64{"sites": 2})
		Equal(t, "a new one", n.putHolding(holdingAt("sites/w")), "limit_reached 0 0")
		Must(n.ArchiveHolding(ctx, Operator, "acme", "sites", "z"))(t)
		n.has("sites", "x:over:over_limit y z:uncounted:archived")
		n.Move("nothing")
		Equal(t, "outside the plan", n.putHolding(holdingAt("sites/w")), "billing_required 0 0")
		n.lacks(map[string]int64{"sites": 2})

		n.Move("large")
		Must(n.Pause(ctx, Operator, "acme", f.Clock.Now().Add(Day)))(t)
		Equal(t, "paused", []string{n.putHolding(holdingAt("sites/w")), n.putHolding(holdingAt("sites/x"))}, []string{"billing_required 0 0", "ok 1 0"})
		_, err := n.RestoreHolding(ctx, Operator, "acme", "sites", "z")
		Fails(t, err, "paused")
		Check(t, n.RemoveHolding(ctx, Operator, "acme", "sites", "y"))
		n.has("sites", "x z:uncounted:archived")
	})
}

func TestRacingNodesFillABundleAndThePoolExactly(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		nodes := []*node{holdingNode(f, "large"), {f.Node()}, {f.Node()}}
		nodes[0].buy("slot", 1)
		Equal(t, "bound", nodes[0].putHolding(meter.NewHolding{Meter: "projects", Name: "p", AddOn: "slot"}), "ok 3 0")
		var (
			racers  sync.WaitGroup
			named   sync.Map
			unnamed atomic.Int64
		)
		for _, n := range nodes {
			racers.Go(func() {
				for i := range 14 { // every node asks for the same names
					if strings.HasPrefix(n.putHolding(holdingAt(fmt.Sprintf("crew/%d in projects/p", i))), "ok") {
						named.Store(i, true)
					}
				}
			})
			racers.Go(func() {
				for range 3 {
					if strings.HasPrefix(Says(n.Consume(t.Context(), Ask("crew", 1, ""))), "ok") {
						unnamed.Add(1)
					}
				}
			})
		}
		racers.Wait()
		admitted := unnamed.Load()
		for range named.Range {
			admitted++
		}
		crew := nodes[1].Quota("crew")
		Equal(t, "admitted, in the pool and in the bundle", []int64{admitted, crew.Used, crew.Bundled.Used}, []int64{12, 10, 2})
		Equal(t, "puts audited", int64(len(nodes[2].audited("holding.put"))), 1+admitted-unnamed.Load())
	})
}

func TestAChangeToHoldingsWhoseReplyIsLostIsMadeOnce(t *testing.T) {
	f := NewFleet(t, "redis")
	holdingNode(f, "large").take("crew/a")
	link := NewLink(t, f.RedisURL)
	n := &node{f.Start(t.TempDir(), OpenRedis(t, link.URL), 0)}
	link.LoseReplies(4, ":ids:audit")
	n.take("crew/b")
	link.LoseReplies(4, ":ids:audit")
	Equal(t, "consumed", Says(n.Consume(t.Context(), Ask("crew", 2, ""))), "ok 6 0")
	Equal(t, "replies still to lose", link.RepliesToLose(), 0)
	Equal(t, "used", n.Quota("crew").Used, 4)
	Equal(t, "entries", len(n.audited("holding.", "gauge.")), 3)
}

func TestABundleServesOnlyItsOwnChildrenAndComesFirst(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n, ctx := holdingNode(f, "small"), t.Context()
		n.buy("slot", 2)
		n.take("projects/a", "projects/b", "crew/1 in projects/b", "crew/2 in projects/a", "crew/3")
		n.has("projects", "a b:slot")
		Equal(t, "no pool left", []string{n.putHolding(holdingAt("crew/4 in projects/a")), n.putHolding(holdingAt("crew/1"))},
			[]string{"limit_reached 0 0", "limit_reached 0 0"})
		n.take("crew/4 in projects/b")
		Equal(t, "no bundle left", n.putHolding(holdingAt("crew/5 in projects/b")), "limit_reached 0 0")
		n.take("crew/3 in projects/b")
		Equal(t, "bundle", Must(n.Holding(ctx, "acme", "projects", "b"))(t).Bundle, map[string]meter.Pool{"leads": {Limit: 1}, "crew": {Limit: 2, Used: 2}})
		n.has("crew", "1:bundle 2 3:bundle 4")
		Check(t, n.RemoveHolding(ctx, Operator, "acme", "crew", "1"))
		n.has("crew", "2 3:bundle 4:bundle")
		crew := n.Quota("crew")
		Equal(t, "pool", []int64{*crew.Limit, crew.Used, *crew.Remaining}, []int64{2, 1, 1})
		Equal(t, "bundled, without the vacant slot's", crew.Bundled, meter.Pool{Limit: 2, Used: 2})

		Must(n.ArchiveHolding(ctx, Operator, "acme", "projects", "a"))(t)
		n.has("projects", "a:uncounted:archived b:slot")
		Fails(t, n.RemoveHolding(ctx, Operator, "acme", "projects", "b"), "name: projects/b is the parent of crew/3")
	})
}

func TestLockedCountsAndArchivedNeedsRoomToComeBack(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n, ctx := holdingNode(f, "small"), t.Context()
		n.buy("slot", 1)
		n.take("projects/a", "projects/b", "leads/1 in projects/b", "leads/2 in projects/b", "crew/1 in projects/b", "crew/2 in projects/b", "crew/3 in projects/b")
		Must(n.LockHolding(ctx, Operator, "acme", "projects", "b"))(t)
		n.has("leads", "1:bundle:parent 2:parent")
		Contains(t, n.putHolding(holdingAt("crew/4 in projects/b")), "parent: projects/b is read-only")
		Equal(t, "unlocked", Must(n.UnlockHolding(ctx, Operator, "acme", "projects", "b"))(t).ReadOnly, false)

		Must(n.ArchiveHolding(ctx, Operator, "acme", "projects", "b"))(t)
		n.has("leads", "1:uncounted:parent 2:uncounted:parent")
		n.take("projects/c", "leads/3", "crew/4", "crew/5")
		_, err := n.RestoreHolding(ctx, Operator, "acme", "projects", "b")
		noRoom(t, err, map[string]int64{"projects": 1, "leads": 2, "crew": 3})
		n.buy("slot", 2)
		_, err = n.RestoreHolding(ctx, Operator, "acme", "projects", "b")
		noRoom(t, err, map[string]int64{"leads": 1, "crew": 1})
		n.has("projects", "a b:uncounted:archived c:slot")

		n.buy("more_crew", 1)
		Check(t, n.RemoveHolding(ctx, Operator, "acme", "leads", "3"))
		Must(n.RestoreHolding(ctx, Operator, "acme", "projects", "b"))(t)
		n.has("projects", "a b:slot c:slot")
		n.lacks(nil)
		Equal(t, "audit", n.audited("holding.lock", "holding.unlock", "holding.archive", "holding.restore"), []string{
			"operator holding.lock holdings.projects.b locked", "operator holding.unlock holdings.projects.b active",
			"operator holding.archive holdings.projects.b archived", "operator holding.restore holdings.projects.b active",
		})
	})
}

func TestARestoreTakesAVacantSlotIfItsChildrenNeedOne(t *testing.T) {
	n := holdingNode(NewFleet(t, "sqlite"), "small")
	n.take("projects/a", "leads/1 in projects/a")
	n.buy("slot", 1, "projects/a")
	n.take("leads/2")
	Equal(t, "slot", Must(n.RestoreHolding(t.Context(), Operator, "acme", "projects", "a"))(t).AddOn, "slot")
	n.has("leads", "1:bundle 2")
}

func TestRemovingASlotListsWhoIsAffectedAndArchivesTheChosen(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n, ctx := holdingNode(f, "small"), t.Context()
		n.buy("slot", 3)
		n.take("projects/a", "projects/b", "projects/c", "leads/1", "leads/2 in projects/b")
		Equal(t, "a vacant slot", Must(n.PreviewAddOn(ctx, "acme", "slot", 2))(t), meter.AddOnEffect{Affected: []meter.Holding{}, Shortfall: map[string]int64{}})
		effect := Must(n.PreviewAddOn(ctx, "acme", "slot", 1))(t)
		Equal(t, "affected", brief(effect.Affected), "b:over c:slot")
		Equal(t, "shortfall", effect.Shortfall, map[string]int64{"projects": 1, "leads": 1})
		effect = Must(n.PreviewAddOn(ctx, "acme", "slot", 1, "projects/c"))(t)
		Equal(t, "with a choice", brief(effect.Affected), "b:slot c:uncounted:archived")
		Equal(t, "shortfall", effect.Shortfall, map[string]int64{})

		_, err := n.SetAddOn(ctx, Operator, "acme", "slot", 1, "projects/c", "projects/x")
		Fails(t, err, "archive: ", "projects/x")
		_, err = n.SetAddOn(ctx, Operator, "acme", "slot", -1, "projects/c")
		Fails(t, err, "quantity: ")
		n.has("projects", "a b:slot c:slot")
		n.buy("slot", 1, "projects/c")
		n.has("projects", "a b:slot c:uncounted:archived")
		Equal(t, "audit", n.audited("add_on.", "holding.archive", "holding.countdown")[1:],
			[]string{"operator add_on.set add_ons.slot 1", "operator holding.archive holdings.projects.c archived"})
	})
}

func TestAFullDocumentDropsAnExpiredHoldingOrRefuses(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := holdingNode(f, "huge")
		var stored []string
		for i := range 4999 {
			stored = append(stored, fmt.Sprintf(`{"name": "s%d", "state": "active"}`, i))
		}
		Check(t, f.Store.Put(t.Context(), rollup.Document{Scope: "acme", Kind: "gauge", ID: "sites", Version: 1, Body: `{"holdings": [` + strings.Join(stored, ",") + `]}`}))
		Equal(t, "the last", n.putHolding(meter.NewHolding{Meter: "sites", Name: "demo", ExpiresAt: f.Clock.Now().Add(Day)}), "ok unlimited")
		Contains(t, n.putHolding(holdingAt("sites/more")), "meter: the org has 5000 holdings")
		f.Clock.Advance(Day)
		n.take("sites/more")
		_, err := n.Holding(t.Context(), "acme", "sites", "demo")
		Fails(t, err, "no such holding")
	})
}

func TestANodeWhoseClockLagsCannotRenewAUnitThatWasGivenAway(t *testing.T) {
	f := NewFleet(t, "sqlite")
	ahead := holdingNode(f, "small")
	invitation := meter.NewHolding{Meter: "sites", Name: "invited", ExpiresAt: f.Clock.Now().Add(time.Hour)}
	Equal(t, "the invitation", ahead.putHolding(invitation), "ok 0 0")
	lagging := *f
	lagging.Clock = NewClock(invitation.ExpiresAt.Add(-time.Second).Format(time.RFC3339))
	f.Clock.Advance(time.Hour)
	ahead.take("sites/other")
	Equal(t, "accepting it", (&node{lagging.Node()}).putHolding(holdingAt("sites/invited")), "limit_reached 0 0")
}
