package agenda_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

// visits counts the runs of a job by subject.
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

func (v *visits) job(_ context.Context, subject string) (time.Time, error) {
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

func runAgenda(t *testing.T, a *agenda.Agenda, job agenda.Job) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var runner sync.WaitGroup
	runner.Go(func() { a.Run(ctx, job) })
	t.Cleanup(runner.Wait)
	return func() {
		cancel()
		runner.Wait()
	}
}

func awaitEntries(f *Fleet, topic string, count int) {
	f.T.Helper()
	Eventually(f.T, fmt.Sprint("the agenda has entries: ", count), func() bool {
		return len(Must(f.Store.List(f.T.Context(), meter.ListQuery{Kind: "due:" + topic, Limit: 1000}))(f.T)) == count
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

func TestTwoNodesDoEachJobOnceAndNoneEarly(t *testing.T) {
	t.Parallel()
	EachStore(t, func(t *testing.T, f *Fleet) {
		var v visits
		agendas := []*agenda.Agenda{f.Node().NewAgenda("test"), f.Node().NewAgenda("test")}
		due := f.Clock.Now().Add(time.Hour)
		const subjects = 250 // more than a page
		for i := range subjects {
			Check(t, agendas[i%2].Wake(t.Context(), fmt.Sprint("org", i), due))
		}
		Check(t, agendas[0].Wake(t.Context(), "later", due.Add(time.Microsecond)))
		f.Clock.Advance(time.Hour)
		for _, a := range agendas {
			runAgenda(t, a, v.job)
		}
		awaitEntries(f, "test", 1)
		for i := range subjects {
			Equal(t, "visits", v.of(fmt.Sprint("org", i)), 1)
		}
		Equal(t, "visits before its time", v.of("later"), 0)
	})
}

func TestANodeThatGetsTheTurnLateLeavesADoneJob(t *testing.T) {
	t.Parallel()
	EachStore(t, func(t *testing.T, f *Fleet) {
		var v visits
		asked, done := make(chan struct{}), make(chan struct{})
		hold := sync.OnceFunc(func() {
			close(asked)
			<-done
		})
		quick := f.Node().NewAgenda("test")
		slow := f.Start(t.TempDir(), slowTurns{f.Store, hold}, time.Second).NewAgenda("test")
		Check(t, quick.Wake(t.Context(), "acme", f.Clock.Now()))
		stopSlow := runAgenda(t, slow, v.job)
		<-asked
		stopQuick := runAgenda(t, quick, v.job)
		awaitEntries(f, "test", 0)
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

func TestAFailingJobIsRetriedAndHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	EachStore(t, func(t *testing.T, f *Fleet) {
		var v visits
		a := f.Node().NewAgenda("test")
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
			f.Clock.Advance(time.Second)
			return v.of("acme") == 3
		})
		awaitEntries(f, "test", 0)
	})
}

func TestJobsOutliveTheirNode(t *testing.T) {
	t.Parallel()
	EachStore(t, func(t *testing.T, f *Fleet) {
		crashed, stopped := f.Node().NewAgenda("test"), f.Node().NewAgenda("test")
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

		runAgenda(t, f.Node().NewAgenda("test"), v.job)
		v.await(t, "cut short", 2)
		f.Clock.Advance(2 * time.Minute)
		v.await(t, "changed", 1)
	})
}

func TestANudgeOutlastsAStoreThatFailsDuringItsJob(t *testing.T) {
	t.Parallel()
	EachStore(t, func(t *testing.T, f *Fleet) {
		var (
			v    visits
			away atomic.Bool
		)
		errAway := errors.New("the store is away")
		a := f.Start(t.TempDir(), hookedStore{f.Store, func(doc rollup.Document) error {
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
	EachStore(t, func(t *testing.T, f *Fleet) {
		key, n := f.Node().SignUp("soft"), f.Node()
		n.Serve(2, key, "/call")
		n.Stop()
		var v visits
		runAgenda(t, f.Node().NewAgenda("org"), v.job)
		v.await(t, "acme", 1)
	})
}

func TestAJobThatPanicsIsRetried(t *testing.T) {
	t.Parallel()
	f := NewFleet(t, "sqlite")
	var v visits
	a := f.Node().NewAgenda("test")
	runAgenda(t, a, func(_ context.Context, subject string) (time.Time, error) {
		if v.add(subject) == 1 {
			panic("oops")
		}
		return time.Time{}, nil
	})
	a.Nudge("acme")
	Eventually(t, "it has been tried again", func() bool {
		f.Clock.Advance(time.Second)
		return v.of("acme") == 2
	})
}
