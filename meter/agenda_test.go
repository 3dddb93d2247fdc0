package meter_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// visits counts the runs of a chore by subject.
type visits struct {
	mu     sync.Mutex
	counts map[string]int
}

func (v *visits) add(subject string) int {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.counts == nil {
		v.counts = map[string]int{}
	}
	v.counts[subject]++
	return v.counts[subject]
}

func (v *visits) chore(_ context.Context, subject string) (time.Time, error) {
	v.add(subject)
	return time.Time{}, nil
}

func (v *visits) of(subject string) int {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.counts[subject]
}

func (v *visits) await(t *testing.T, subject string, count int) {
	t.Helper()
	Eventually(t, fmt.Sprintf("%s has had %d visits", subject, count), func() bool { return v.of(subject) >= count })
}

func runAgenda(t *testing.T, a *meter.Agenda, chore meter.Chore) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var runner sync.WaitGroup
	runner.Go(func() { a.Run(ctx, chore) })
	t.Cleanup(runner.Wait)
	return func() {
		cancel()
		runner.Wait()
	}
}

func (f *fleet) awaitEntries(topic string, count int) {
	f.t.Helper()
	Eventually(f.t, fmt.Sprint("the agenda has entries: ", count), func() bool {
		return len(Must(f.store.List(f.t.Context(), meter.ListQuery{Kind: "due:" + topic, Limit: 1000}))(f.t)) == count
	})
}

// A hookedStore lets a test act before a write, or fail it.
type hookedStore struct {
	meter.Store
	beforePut func(rollup.Document) error
}

func (s hookedStore) Put(ctx context.Context, docs ...rollup.Document) error {
	if err := s.beforePut(docs[0]); err != nil {
		return err
	}
	return s.Store.Put(ctx, docs...)
}

func TestTwoNodesDoEachChoreOnceAndNoneEarly(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, f *fleet) {
		var v visits
		agendas := []*meter.Agenda{f.node().NewAgenda("test"), f.node().NewAgenda("test")}
		due := f.clock.Now().Add(time.Hour)
		const subjects = 250 // more than a page
		for i := range subjects {
			Check(t, agendas[i%2].Wake(t.Context(), fmt.Sprint("org", i), due))
		}
		Check(t, agendas[0].Wake(t.Context(), "later", due.Add(time.Microsecond)))
		f.clock.Advance(time.Hour)
		for _, a := range agendas {
			runAgenda(t, a, v.chore)
		}
		f.awaitEntries("test", 1)
		for i := range subjects {
			Equal(t, "visits", v.of(fmt.Sprint("org", i)), 1)
		}
		Equal(t, "visits before its time", v.of("later"), 0)
	})
}

func TestANodeThatGetsTheTurnLateLeavesADoneChore(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, f *fleet) {
		var v visits
		asked, done := make(chan struct{}), make(chan struct{})
		hold := sync.OnceFunc(func() {
			close(asked)
			<-done
		})
		quick := f.node().NewAgenda("test")
		slow := f.start(t.TempDir(), slowTurns{f.store, hold}, time.Second).NewAgenda("test")
		Check(t, quick.Wake(t.Context(), "acme", f.clock.Now()))
		stopSlow := runAgenda(t, slow, v.chore)
		<-asked
		stopQuick := runAgenda(t, quick, v.chore)
		f.awaitEntries("test", 0)
		stopQuick()
		close(done)
		slow.Nudge("other")
		v.await(t, "other", 1)
		stopSlow()
		Equal(t, "visits", v.of("acme"), 1)
	})
}

// slowTurns holds up a node as it reads whose turn it is.
type slowTurns struct {
	meter.Store
	hold func()
}

func (s slowTurns) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	if slices.ContainsFunc(refs, func(r meter.Ref) bool { return r.Kind == "turn" }) {
		s.hold()
	}
	return s.Store.Get(ctx, refs...)
}

func TestAFailingChoreIsRetriedAndHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, f *fleet) {
		var v visits
		a := f.node().NewAgenda("test")
		runAgenda(t, a, func(ctx context.Context, subject string) (time.Time, error) {
			if count := v.add(subject); subject == "stuck" {
				<-ctx.Done()
			} else if count < 3 {
				return time.Time{}, errors.New("not yet")
			}
			return time.Time{}, nil
		})
		a.Nudge("stuck")
		a.Nudge("acme")
		Eventually(t, "it has been tried three times", func() bool {
			f.clock.Advance(time.Second)
			return v.of("acme") == 3
		})
		f.awaitEntries("test", 0)
	})
}

func TestChoresOutliveTheirNode(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, f *fleet) {
		crashed, stopped := f.node().NewAgenda("test"), f.node().NewAgenda("test")
		Check(t, crashed.Around(t.Context(), "changed", func() error { return nil }))
		var v visits
		stop := runAgenda(t, stopped, func(ctx context.Context, subject string) (time.Time, error) {
			v.add(subject)
			<-ctx.Done()
			return time.Time{}, ctx.Err()
		})
		stopped.Nudge("cut short")
		v.await(t, "cut short", 1)
		stopped.Nudge("cut short")
		stop()

		runAgenda(t, f.node().NewAgenda("test"), v.chore)
		v.await(t, "cut short", 2)
		f.clock.Advance(2 * time.Minute)
		v.await(t, "changed", 1)
	})
}

func TestANudgeOutlastsAStoreThatFailsDuringItsChore(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, f *fleet) {
		var (
			v    visits
			away atomic.Bool
		)
		errAway := errors.New("the store is away")
		a := f.start(t.TempDir(), hookedStore{f.store, func(doc rollup.Document) error {
			if doc.Kind == "due:test" && away.Swap(false) {
				return errAway
			}
			return nil
		}}, time.Second).NewAgenda("test")
		runAgenda(t, a, func(_ context.Context, subject string) (time.Time, error) {
			if v.add(subject) > 1 {
				return time.Time{}, nil
			}
			away.Store(true)
			return time.Time{}, errAway
		})
		a.Nudge("acme")
		v.await(t, "acme", 2)
	})
}

func TestAThresholdPassedAsANodeStopsIsLeftForTheOthers(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, f *fleet) {
		key, n := f.node().signUp("soft"), f.node()
		n.serve(2, key, "/call")
		n.stop()
		var v visits
		runAgenda(t, f.node().NewAgenda("org"), v.chore)
		v.await(t, "acme", 1)
	})
}
