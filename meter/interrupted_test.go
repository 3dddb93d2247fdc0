package meter_test

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// An interruptedStore lets a test act in the middle of a node's work.
type interruptedStore struct {
	meter.Store
	beforePut, afterGet atomic.Pointer[func()] // of an account, once
	inSync, beforePlans atomic.Pointer[func()] // once
	claimless           atomic.Bool            // no claim gets through
	failing             string                 // an org whose claims fail
}

func runOnce(hook *atomic.Pointer[func()]) {
	if run := hook.Swap(nil); run != nil {
		(*run)()
	}
}

func (s *interruptedStore) Put(ctx context.Context, docs ...rollup.Document) error {
	switch docs[0].Kind {
	case "account":
		runOnce(&s.beforePut)
	case "plans":
		runOnce(&s.beforePlans)
	}
	return s.Store.Put(ctx, docs...)
}

func (s *interruptedStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	docs, err := s.Store.Get(ctx, refs...)
	if len(refs) > 0 && refs[0].Kind == "account" {
		runOnce(&s.afterGet)
	}
	return docs, err
}

func (s *interruptedStore) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	claimless := s.claimless.Load()
	if !claimless {
		s.Store.Sync(ctx, claims, draws)
	}
	for i := range claims {
		if claimless || claims[i].Counter.Org == s.failing {
			claims[i].Err = errors.New("this counter is refused")
		}
	}
	runOnce(&s.inSync)
}

func (n *node) rest(ticks int) {
	Eventually(n.T, "the leases close", func() bool {
		n.Tick()
		return n.OpenLeases() == 0
	})
	for range ticks {
		n.Tick()
	}
}

func TestADormantOrgIsReadThoughAnotherOrgsClaimFailed(t *testing.T) {
	f := newFleet(t, "redis")
	n, other := f.start(t.TempDir(), &unheardStore{Store: &interruptedStore{Store: f.Store, failing: "globex"}}, 0), f.node()
	revoked, globex := other.SignUp("small"), other.SignUpOrg("globex", "small")
	n.Serve(1, revoked, "/call")
	n.rest(120)
	Check(t, n.Sweep(t.Context()))
	Check(t, other.RevokeKey(t.Context(), operator, "acme", Must(other.Account(t.Context(), "acme"))(t).Keys[0].ID))
	n.Refused(globex, "/call", meter.Unavailable)
	Eventually(t, "the failed round is noted", n.Away)
	n.Refused(revoked, "/call", meter.InvalidKey)
}

func TestAKeyLookedUpWhileItsOrgIsForgottenIsNotUnknown(t *testing.T) {
	f := newFleet(t, "redis")
	store := &interruptedStore{Store: f.Store}
	n, other := f.start(t.TempDir(), &unheardStore{Store: store}, 0), f.node()
	n.Serve(1, other.SignUp("small"), "/call")
	n.rest(24 * 3600)
	_, key, err := other.CreateKey(t.Context(), operator, "acme", "", time.Time{})
	Check(t, err)
	store.afterGet.Store(new(func() { _ = n.Sweep(t.Context()) }))
	n.Reserve(key, "/call")
	n.Admitted(key, "/call")
}

func TestAPlanGivenDuringAReloadStaysOnTheList(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		store := &interruptedStore{Store: f.Store}
		a, b := f.start(t.TempDir(), store, 0), f.node()
		a.SignUp("large")
		without := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(plans, "  small:", "  other:", 1))))(t)
		store.beforePut.Store(new(func() { Check(t, b.SetCatalog(t.Context(), without)) }))
		a.Move("small")
		Fails(t, f.node().SetCatalog(t.Context(), without), `plan "small"`)
	})
}

func TestEventsOnABlockingQuotaWaitForItsCount(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		b, _ := f.creditNode("blocked")
		id := b.credit("calls", 50, time.Time{})
		b.consume(100)
		b.Stop()
		store := &interruptedStore{Store: f.Store}
		a := f.start(t.TempDir(), store, 0)
		store.claimless.Store(true) // the store goes away just after it has marked the ids
		Equal(t, "meanwhile", a.ingest(happened(30, time.Time{}, "a")), "Limits cannot be checked just now.")
		store.claimless.Store(false)
		Eventually(t, "they are counted", func() bool {
			status, err := a.Status(t.Context(), "acme")
			return err == nil && status.Quotas[0].Used+a.grant(id).Used["calls"] == 130
		})
		Equal(t, "allowance and credits used", []int64{a.Quota("calls").Used, a.grant(id).Used["calls"]}, []int64{100, 30})
	})
}

func TestAStoppingNodeCountsAWaitingBatchOfAnOrgWithCredits(t *testing.T) {
	for name, credits := range map[string]int64{"without credits": 0, "with credits": 50} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, "redis")
			store := &marklessStore{Store: f.Store}
			n := f.start(t.TempDir(), store, 0)
			key := n.SignUp("billed")
			if credits > 0 {
				n.credit("calls", credits, time.Time{})
			}
			n.Serve(1, key, "/call")
			store.broken.Store(true)
			Equal(t, "while the store is away", n.ingest(happened(7, time.Time{}, "a")), "no answer")
			store.broken.Store(false)
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
			defer cancel()
			Check(t, n.Close(ctx))
			other := f.node()
			Equal(t, "sent again", other.ingest(happened(7, time.Time{}, "a")), "0 new, 1 again")
			Equal(t, "used", other.Quota("calls").Used, 8)
		})
	}
}

func TestAPlanGivenJustBeforeAReloadWritesTheListStaysOnIt(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		store := &interruptedStore{Store: f.Store}
		a, b := f.node(), f.start(t.TempDir(), store, 0)
		a.SignUp("small")
		a.Move("large")
		without := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(plans, "  small:", "  other:", 1))))(t)
		store.beforePlans.Store(new(func() { a.Move("small") }))
		Fails(t, b.SetCatalog(t.Context(), without), `plan "small"`)
		Fails(t, f.node().SetCatalog(t.Context(), without), `plan "small"`)
	})
}
