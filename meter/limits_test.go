package meter_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A lookupStore lets a test act before a key is read.
type lookupStore struct {
	meter.Store
	before func()
}

func (s *lookupStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	if len(refs) > 0 && refs[0].Kind == "key" {
		s.before()
	}
	return s.Store.Get(ctx, refs...)
}

func TestMadeUpKeysCostTheStoreLittleAndHoldUpNoKnownOne(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "sqlite")
	var lookups atomic.Int64
	store := &lookupStore{f.store, func() { lookups.Add(1) }}
	n := f.start(t.TempDir(), store, time.Second)
	key := n.signUp("small")
	n.serve(1, key, "/call")
	madeUp := func(i int) string { return fmt.Sprintf("tg_%0*d", len(key)-3, i) }

	lookups.Store(0)
	for range 100 {
		n.refused(madeUp(0), "/call", meter.InvalidKey)
		n.refused(key+"x", "/call", meter.InvalidKey)
	}
	if got := lookups.Swap(0); got > 2 { // a sweep forgets unknown keys
		t.Fatalf("one unknown key was looked up %d times", got)
	}

	release := make(chan struct{})
	store.before = func() {
		lookups.Add(1)
		<-release
	}
	var flood sync.WaitGroup
	defer flood.Wait()
	defer close(release)
	for wave := range 4 {
		for i := range 50 {
			flood.Go(func() { n.knows(madeUp(1 + 50*wave + i)) })
		}
		Eventually(t, "lookups are waiting", func() bool { return lookups.Load() >= int64(min(wave+1, 2)) })
	}
	n.serve(100, key, "/call")
	Equal(t, "lookups at once", lookups.Load(), 2)
}

func TestAPanicWhileDecidingLeavesTheOrgWorking(t *testing.T) {
	t.Parallel()
	n := newFleet(t, "sqlite").node()
	key := n.signUp("trial")
	var ticket meter.Ticket
	Equal(t, "refusal", n.Identify(&ticket, []byte(key)), nil)
	Fails(t, meter.Guard(NewLog(t).Logger, func() error {
		ticket.Reserve([]catalog.Charge{{Meter: nil}})
		return nil
	}), "a fault in Tollgate")
	Equal(t, "served", n.serveAll(key), 3)
}

func TestAChoreThatPanicsIsRetried(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "sqlite")
	var v visits
	a := f.node().NewAgenda("test")
	runAgenda(t, a, func(_ context.Context, subject string) (time.Time, error) {
		if v.add(subject) == 1 {
			panic("oops")
		}
		return time.Time{}, nil
	})
	a.Nudge("acme")
	Eventually(t, "it has been tried again", func() bool {
		f.clock.Advance(time.Second)
		return v.of("acme") == 2
	})
}

func TestAJobThatPanicsStartsAgain(t *testing.T) {
	t.Parallel()
	log := NewLog(t)
	var runs []context.Context
	meter.KeepRunning(t.Context(), log.Logger, func(ctx context.Context) {
		if runs = append(runs, ctx); len(runs) == 1 {
			panic("oops")
		}
		Fails(t, runs[0].Err(), "canceled")
	})
	Equal(t, "runs", len(runs), 2)
	Contains(t, log.String(), "panic=oops", "limits_test.go")
}
