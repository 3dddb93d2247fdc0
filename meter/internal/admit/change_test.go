package admit_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

// Units that were included must not turn into overage, and so free room, just
// because their node settled them after an upgrade.
func TestUsageSettledLateKeepsItsPlaceBeforeAnUpgrade(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		slow, quick := f.Node(), f.Node()
		key := slow.SignUp("billed")
		slow.Serve(1, key, "/call")
		slow.Halt()
		slow.Serve(99, key, "/call")
		slow.Crash()

		quick.Move("large")
		quick.Serve(200, key, "/call")
		quick.Quota("calls")
		f.Start(slow.Dir, f.Store, 0)
		Equal(t, "overage", quick.Quota("calls").Overage, 0)
		Equal(t, "served", quick.ServeAll(key), 700)
	})
}

func TestALeaseDoesNotSurviveAPlanChangeAndItsReversal(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		idle, busy := f.Node(), f.Node()
		key := idle.SignUp("small")
		idle.Serve(30, key, "/call")
		busy.Move("large")
		busy.Serve(300, key, "/call")
		busy.Quota("calls")
		idle.Move("small")
		Equal(t, "served with 330 of 200 used", idle.ServeAll(key), 0)
	})
}

func TestANodeThatCameBackIsWaitedForAgain(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		dead, live := f.Node(), f.Start(t.TempDir(), f.Store, time.Second)
		key := dead.SignUp("large")
		dead.Serve(123, key, "/call")
		dead.Crash()
		used := 123 + live.ServeAll(key)

		back := f.Start(dead.Dir, f.Store, 0)
		back.Serve(int(1000-used-5), key, "/call")
		back.Admitted(key, "/five").Cancel()
		live.Tick()
		Equal(t, "served", live.ServeAll(key), 5)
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
	f := NewFleet(t, "redis")
	store := &failingStore{Store: f.Store}
	n := f.Start(t.TempDir(), store, 0)
	key := n.SignUp("large")
	n.Serve(100, key, "/call")
	store.toFail.Store(2)
	n.Stop()
	Equal(t, "served", f.Start(t.TempDir(), f.Store, time.Millisecond).ServeAll(key), 900)
}

func TestAQuietSpellDuringAnOutageKeepsTheLease(t *testing.T) {
	f := NewFleet(t, "redis")
	store := &failingStore{Store: f.Store}
	n := f.Start(t.TempDir(), store, 0)
	key := n.SignUp("large")
	n.Serve(100, key, "/call")
	n.Quota("calls")
	store.toFail.Store(1 << 30)
	for range 15 {
		_, err := n.Status(t.Context(), "acme")
		Fails(t, err, "away")
		n.Tick()
	}
	if served := n.ServeAll(key); served < 20 {
		t.Fatalf("served %d from the lease", served)
	}
}
