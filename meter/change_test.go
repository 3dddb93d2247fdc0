package meter_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

// Units that were included must not turn into overage, and so free room, just
// because their node settled them after an upgrade.
func TestUsageSettledLateKeepsItsPlaceBeforeAnUpgrade(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		slow, quick := f.node(), f.node()
		key := slow.signUp("billed")
		slow.serve(1, key, "/call")
		slow.Halt()
		slow.serve(99, key, "/call")
		slow.crash()

		quick.move("large")
		quick.serve(200, key, "/call")
		quick.quota("calls")
		f.start(slow.dir, f.store, 0)
		Equal(t, "overage", quick.quota("calls").Overage, 0)
		Equal(t, "served", quick.serveAll(key), 700)
	})
}

func TestALeaseDoesNotSurviveAPlanChangeAndItsReversal(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		idle, busy := f.node(), f.node()
		key := idle.signUp("small")
		idle.serve(30, key, "/call")
		busy.move("large")
		busy.serve(300, key, "/call")
		busy.quota("calls")
		idle.move("small")
		Equal(t, "served with 330 of 200 used", idle.serveAll(key), 0)
	})
}

func TestANodeThatCameBackIsWaitedForAgain(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		dead, live := f.node(), f.start(t.TempDir(), f.store, time.Second)
		key := dead.signUp("large")
		dead.serve(123, key, "/call")
		dead.crash()
		used := 123 + live.serveAll(key)

		back := f.start(dead.dir, f.store, 0)
		back.serve(int(1000-used-5), key, "/call")
		back.admitted(key, "/five").Cancel()
		live.Tick()
		Equal(t, "served", live.serveAll(key), 5)
	})
}

// A failingStore fails some claims without applying them.
type failingStore struct {
	meter.Store
	toFail atomic.Int64
}

func (s *failingStore) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	if len(claims) == 0 || s.toFail.Add(-1) < 0 {
		s.Store.Sync(ctx, claims, draws)
		return
	}
	for i := range claims {
		claims[i].Err = errors.New("the store is away")
	}
}

func TestAStoppingNodeTriesUntilItsLeasesAreBack(t *testing.T) {
	f := newFleet(t, "redis")
	store := &failingStore{Store: f.store}
	n := f.start(t.TempDir(), store, 0)
	key := n.signUp("large")
	n.serve(100, key, "/call")
	store.toFail.Store(2)
	n.stop()
	Equal(t, "served", f.start(t.TempDir(), f.store, time.Millisecond).serveAll(key), 900)
}

func TestAQuietSpellDuringAnOutageKeepsTheLease(t *testing.T) {
	f := newFleet(t, "redis")
	store := &failingStore{Store: f.store}
	n := f.start(t.TempDir(), store, 0)
	key := n.signUp("large")
	n.serve(100, key, "/call")
	n.quota("calls")
	store.toFail.Store(1 << 30)
	for range 15 {
		_, err := n.Status(t.Context(), "acme")
		Fails(t, err, "away")
		n.Tick()
	}
	if served := n.serveAll(key); served < 20 {
		t.Fatalf("served %d from the lease", served)
	}
}
