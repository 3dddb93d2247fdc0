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
	"github.com/tollgate-gw/tollgate/meter/internal/testhook"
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
		n.SignUp("small")
		Must(n.SetSubscription(t.Context(), operator, "acme", meter.Subscription{NextPlan: "daily", NextPlanAt: f.Clock.Now().Add(day)}))(t)
		startWithout := func(plan string) (read int64, err error) {
			store := &unheardStore{Store: f.Store}
			cat := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(plans, "  "+plan+":", "  other:", 1))))(t)
			journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: t.TempDir(), SegmentSize: 1 << 16}))(t)
			engine, err := meter.Start(t.Context(), meter.Config{Catalog: cat, Store: store, Journal: journal, Now: f.Clock.Now})
			if err == nil {
				testhook.Of(engine).Halt()
			}
			Check(t, journal.Close())
			return store.accounts.Load(), err
		}
		Equal(t, "accounts read", Must(startWithout("large"))(t), 0)
		for _, plan := range []string{"small", "daily"} {
			_, err := startWithout(plan)
			Fails(t, err, `plan "`+plan, `org "acme"`)
		}

		n.Move("large")
		Equal(t, "accounts read by two starts", []int64{Must(startWithout("small"))(t), Must(startWithout("small"))(t)}, []int64{2, 0}) // before and after the list is written
		n.Move("small")                                                                                                                 // by a node that still has it
		_, err := startWithout("small")
		Fails(t, err, `plan "small"`)
	})
}

func TestARebuildListsAPlanThatTheLedgersListLacks(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		ctx := t.Context()
		f.node().SignUp("small")
		list := Must(meter.Load[[]string](ctx, f.Store, meter.Ref{Kind: "plans", ID: "in_use"}))(t)
		Equal(t, "plans in use", list.Value, []string{"small"})
		list.Value = []string{"daily"}
		Check(t, f.Store.Put(ctx, list.Next()))

		Check(t, meter.Rebuild{Catalog: f.Catalog, Store: f.Store, Ledger: newLedger(t), Now: f.Clock.Now}.Run(ctx))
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
			key := n.SignUp(plan)
			remaining := func() int64 { return *Must(n.Check(t.Context(), ask("calls", 1, "")))(t).Remaining }
			before := remaining()
			other.Serve(5, key, "/call")
			other.Stop()
			Eventually(t, "it has the new count", func() bool {
				n.Tick()
				return remaining() == before-5
			})
		})
	}
}

func TestAnOrgWithLittleTrafficDrawsOnce(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		store := &unheardStore{Store: f.Store}
		n := f.start(t.TempDir(), store, 0)
		key := n.SignUp("quick")
		for range 15 {
			n.Serve(1, key, "/call")
			f.Clock.Advance(10 * time.Second)
		}
		Equal(t, "draws", store.draws.Load(), 1)
	})
}

func TestOrgsThatAreAlikeShareNoCountAndNoChange(t *testing.T) {
	t.Parallel()
	n := newFleet(t, "sqlite").node()
	acme, globex := n.SignUp("trial"), n.SignUpOrg("globex", "trial")
	n.Serve(1, globex, "/call")
	Equal(t, "served", n.ServeAll(acme), 3)
	n.Move("small")
	Equal(t, "served", []int64{n.ServeAll(globex), n.ServeAll(acme)}, []int64{2, 197})
}

func TestADormantOrgCostsNothingAndIsReadBeforeItsNextRequest(t *testing.T) {
	f := newFleet(t, "redis")
	link := NewLink(t, f.RedisURL)
	store := &unheardStore{Store: openRedis(t, link.URL)}
	n, other := f.start(t.TempDir(), store, 0), f.node()
	revoked, billed := other.SignUp("small"), other.SignUpOrg("globex", "billed")
	n.Serve(1, revoked, "/call")
	n.Serve(1, billed, "/call")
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
	n.Refused(revoked, "/call", meter.InvalidKey)
	link.Cut()
	n.Serve(1, billed, "/call")
}

// A tick passes over orgs that rest, but not when their notes are about to go.
func TestRestingLeasesSurviveTheirSegments(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "redis")
	n := f.node()
	keys := f.addOrgs(50, "huge")
	for _, key := range keys {
		n.Serve(1, string(key), "/call")
	}
	shipper := rollup.NewShipper(rollup.ShipperConfig{Journal: n.Journal, Ledger: discardingLedger{}, Now: f.Clock.Now})
	for n.Journal.Segment() < 3 {
		n.Serve(1, string(keys[0]), "/call")
	}
	for range 4 {
		n.Tick()
	}
	Check(t, shipper.Flush(t.Context()))
	n.Crash()
	left := Must(meter.InspectJournal(n.Dir))(t)
	Equal(t, "segments and leases", []int{len(left.Segments), left.OpenLeases}, []int{1, 3 * len(keys)}) // calls are counted in three windows
}
