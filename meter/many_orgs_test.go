package meter_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// An unheardStore counts what is asked of it, and loses every signal.
type unheardStore struct {
	meter.Store
	accounts, claims, draws atomic.Int64
}

func (s *unheardStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	if len(refs) > 0 && refs[0].Kind == "account" {
		s.accounts.Add(int64(len(refs)))
	}
	return s.Store.Get(ctx, refs...)
}

func (s *unheardStore) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	s.claims.Add(int64(len(claims)))
	s.draws.Add(int64(len(draws)))
	s.Store.Sync(ctx, claims, draws)
}

func (s *unheardStore) Watch(ctx context.Context, hear func(meter.Signal)) {
	hear(meter.Signal{})
	<-ctx.Done()
}

func TestStartingReadsAccountsOnlyToDropAPlanThatWasInUse(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		n.signUp("small")
		Must(n.SetSubscription(t.Context(), operator, "acme", meter.Subscription{NextPlan: "daily", NextPlanAt: f.clock.Now().Add(day)}))(t)
		startWithout := func(plan string) (read int64, err error) {
			store := &unheardStore{Store: f.store}
			cat := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(plans, "  "+plan+":", "  other:", 1))))(t)
			journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: t.TempDir(), SegmentSize: 1 << 16}))(t)
			engine, err := meter.Start(t.Context(), meter.Config{Catalog: cat, Store: store, Journal: journal, Now: f.clock.Now})
			if err == nil {
				engine.Halt()
			}
			Check(t, journal.Close())
			return store.accounts.Load(), err
		}
		Equal(t, "accounts read", Must(startWithout("large"))(t), 0)
		for _, plan := range []string{"small", "daily"} {
			_, err := startWithout(plan)
			Fails(t, err, `plan "`+plan, `org "acme"`)
		}

		n.move("large")
		Equal(t, "accounts read by two starts", []int64{Must(startWithout("small"))(t), Must(startWithout("small"))(t)}, []int64{2, 0}) // before and after the list is written
		n.move("small")                                                                                                                 // by a node that still has it
		_, err := startWithout("small")
		Fails(t, err, `plan "small"`)
	})
}

func TestARebuildListsAPlanThatTheLedgersListLacks(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		ctx := t.Context()
		f.node().signUp("small")
		list := Must(meter.Load[[]string](ctx, f.store, meter.Ref{Kind: "plans", ID: "in_use"}))(t)
		Equal(t, "plans in use", list.Value, []string{"small"})
		list.Value = []string{"daily"}
		Check(t, f.store.Put(ctx, list.Next()))

		Check(t, meter.Rebuild{Catalog: f.catalog, Store: f.store, Ledger: newLedger(t), Now: f.clock.Now}.Run(ctx))
		without := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(plans, "  small:", "  other:", 1))))(t)
		Fails(t, f.node().SetCatalog(ctx, without), `plan "small"`)
	})
}

func TestANodeThatOnlyChecksLearnsWhatOthersSpend(t *testing.T) {
	for _, plan := range []string{"billed", "large"} {
		t.Run(plan, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t, "sqlite")
			n, other := f.node(), f.node()
			key := n.signUp(plan)
			remaining := func() int64 { return *Must(n.Check(t.Context(), ask("calls", 1, "")))(t).Remaining }
			before := remaining()
			other.serve(5, key, "/call")
			other.stop()
			Eventually(t, "it has the new count", func() bool {
				n.Tick()
				return remaining() == before-5
			})
		})
	}
}

func TestAnOrgWithLittleTrafficDrawsOnce(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		store := &unheardStore{Store: f.store}
		n := f.start(t.TempDir(), store, 0)
		key := n.signUp("quick")
		for range 15 {
			n.serve(1, key, "/call")
			f.clock.Advance(10 * time.Second)
		}
		Equal(t, "draws", store.draws.Load(), 1)
	})
}

func TestOrgsThatAreAlikeShareNoCountAndNoChange(t *testing.T) {
	t.Parallel()
	n := newFleet(t, "sqlite").node()
	acme, globex := n.signUp("trial"), n.signUpOrg("globex", "trial")
	n.serve(1, globex, "/call")
	Equal(t, "served", n.serveAll(acme), 3)
	n.move("small")
	Equal(t, "served", []int64{n.serveAll(globex), n.serveAll(acme)}, []int64{2, 197})
}

func TestADormantOrgCostsNothingAndIsReadBeforeItsNextRequest(t *testing.T) {
	f := newFleet(t, "redis")
	link := NewLink(t, f.redisURL)
	store := &unheardStore{Store: openRedis(t, link.URL)}
	n, other := f.start(t.TempDir(), store, 0), f.node()
	revoked, billed := other.signUp("small"), other.signUpOrg("globex", "billed")
	n.serve(1, revoked, "/call")
	n.serve(1, billed, "/call")
	Eventually(t, "the leases close", func() bool {
		for range 120 {
			n.Tick()
		}
		return n.OpenLeases() == 0
	})
	id := Must(other.Account(t.Context(), "acme"))(t).Keys[0].ID
	Check(t, other.RevokeKey(t.Context(), operator, "acme", id))

	store.accounts.Store(0)
	Check(t, n.Sweep(t.Context()))
	Equal(t, "accounts read", store.accounts.Load(), 0)
	n.refused(revoked, "/call", meter.InvalidKey)
	link.Cut()
	n.serve(1, billed, "/call")
}

// A tick passes over orgs that rest, but not when their notes are about to go.
func TestRestingLeasesSurviveTheirSegments(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "redis")
	n := f.node()
	keys := f.addOrgs(50, "huge")
	for _, key := range keys {
		n.serve(1, string(key), "/call")
	}
	shipper := rollup.NewShipper(rollup.ShipperConfig{Journal: n.journal, Ledger: discardingLedger{}, Now: f.clock.Now})
	for n.journal.Segment() < 3 {
		n.serve(1, string(keys[0]), "/call")
	}
	for range 4 {
		n.Tick()
	}
	Check(t, shipper.Flush(t.Context()))
	n.crash()
	left := Must(meter.InspectJournal(n.dir))(t)
	Equal(t, "segments and leases", []int{len(left.Segments), left.OpenLeases}, []int{1, 3 * len(keys)}) // calls are counted in three windows
}
