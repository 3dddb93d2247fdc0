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
	failing             string                 // an org whose claims fail
}

func (s *interruptedStore) Put(ctx context.Context, docs ...rollup.Document) error {
	if docs[0].Kind == "account" {
		if hook := s.beforePut.Swap(nil); hook != nil {
			(*hook)()
		}
	}
	return s.Store.Put(ctx, docs...)
}

func (s *interruptedStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	docs, err := s.Store.Get(ctx, refs...)
	if len(refs) > 0 && refs[0].Kind == "account" {
		if hook := s.afterGet.Swap(nil); hook != nil {
			(*hook)()
		}
	}
	return docs, err
}

func (s *interruptedStore) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	s.Store.Sync(ctx, claims, draws)
	for i := range claims {
		if claims[i].Counter.Org == s.failing {
			claims[i].Err = errors.New("this counter is refused")
		}
	}
}

func (n *node) rest(ticks int) {
	Eventually(n.t, "the leases close", func() bool {
		n.Tick()
		return n.OpenLeases() == 0
	})
	for range ticks {
		n.Tick()
	}
}

func TestADormantOrgIsReadThoughAnotherOrgsClaimFailed(t *testing.T) {
	f := newFleet(t, "redis")
	n, other := f.start(t.TempDir(), &unheardStore{Store: &interruptedStore{Store: f.store, failing: "globex"}}, 0), f.node()
	revoked, globex := other.signUp("small"), other.signUpOrg("globex", "small")
	n.serve(1, revoked, "/call")
	n.rest(120)
	Check(t, n.Sweep(t.Context()))
	Check(t, other.RevokeKey(t.Context(), operator, "acme", Must(other.Account(t.Context(), "acme"))(t).Keys[0].ID))
	n.refused(globex, "/call", meter.Unavailable)
	Eventually(t, "the failed round is noted", n.Away)
	n.refused(revoked, "/call", meter.InvalidKey)
}

func TestAKeyLookedUpWhileItsOrgIsForgottenIsNotUnknown(t *testing.T) {
	f := newFleet(t, "redis")
	store := &interruptedStore{Store: f.store}
	n, other := f.start(t.TempDir(), &unheardStore{Store: store}, 0), f.node()
	n.serve(1, other.signUp("small"), "/call")
	n.rest(24 * 3600)
	_, key, err := other.CreateKey(t.Context(), operator, "acme", "", time.Time{})
	Check(t, err)
	store.afterGet.Store(new(func() { _ = n.Sweep(t.Context()) }))
	n.reserve(key, "/call")
	n.admitted(key, "/call")
}

func TestAPlanGivenDuringAReloadStaysOnTheList(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		store := &interruptedStore{Store: f.store}
		a, b := f.start(t.TempDir(), store, 0), f.node()
		a.signUp("large")
		without := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(plans, "  small:", "  other:", 1))))(t)
		store.beforePut.Store(new(func() { Check(t, b.SetCatalog(t.Context(), without)) }))
		a.move("small")
		Fails(t, f.node().SetCatalog(t.Context(), without), `plan "small"`)
	})
}
