package repair_test

import (
	"context"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A meddledStore lets a test step in around a node's writes.
type meddledStore struct {
	*redis.Store
	put       atomic.Pointer[func(kind string, put func() error) error]
	marked    atomic.Pointer[func()]
	restoring atomic.Pointer[func(context.Context)]
	forget    atomic.Pointer[func()]
}

func newMeddledFleet(t *testing.T) *RepairingFleet {
	t.Parallel()
	return serialFleet(t)
}

// serialFleet leaves it to its test whether to run in parallel.
func serialFleet(t *testing.T) *RepairingFleet {
	wrap := func(store meter.Store) meter.Store { return &meddledStore{Store: store.(*redis.Store)} }
	return &RepairingFleet{Fleet: NewFleet(t, "redis"), Ledger: NewLedger(t), RecallWait: 20 * time.Second, Wrap: wrap}
}

func meddle(n *RepairingNode) *meddledStore { return n.Store.(*meddledStore) }

func (s *meddledStore) Put(ctx context.Context, docs ...rollup.Document) error {
	if around := s.put.Load(); around != nil {
		return (*around)(docs[0].Kind, func() error { return s.Store.Put(context.WithoutCancel(ctx), docs...) })
	}
	return s.Store.Put(ctx, docs...)
}

func (s *meddledStore) Forget(ctx context.Context, counters []meter.Counter) error {
	if before := s.forget.Swap(nil); before != nil {
		(*before)()
	}
	return s.Store.Forget(context.WithoutCancel(ctx), counters)
}

func (s *meddledStore) Mark(ctx context.Context, attempt string, marks []meter.Mark) error {
	err := s.Store.Mark(ctx, attempt, marks)
	if after := s.marked.Swap(nil); after != nil {
		(*after)()
	}
	return err
}

func (s *meddledStore) RestoreMarks(ctx context.Context, marks []meter.Mark) error {
	if before := s.restoring.Load(); before != nil {
		(*before)(ctx)
	}
	return s.Store.RestoreMarks(ctx, marks)
}

// afterPut has the next write of a kind end as after does, once the store has it.
func (s *meddledStore) afterPut(kind string, after func() error) {
	var done atomic.Bool
	s.put.Store(new(func(k string, put func() error) error {
		if err := put(); err != nil || k != kind || done.Swap(true) {
			return err
		}
		return after()
	}))
}

func revokeFirstKey(n *RepairingNode) error {
	return n.RevokeKey(n.T.Context(), Operator, "acme", Must(n.Account(n.T.Context(), "acme"))(n.T).Keys[0].ID)
}

func editStamp(f *RepairingFleet, pattern, replacement string) {
	Check(f.T, meter.RetryConflicts(f.T.Context(), func() error {
		stamp := Must(f.Store.Get(f.T.Context(), meter.Ref{Kind: "seal", ID: "seal"}))(f.T)[0]
		stamp.Version, stamp.Body = stamp.Version+1, regexp.MustCompile(pattern).ReplaceAllString(stamp.Body, replacement)
		return f.Store.Put(f.T.Context(), stamp)
	}))
}

// Nothing closes a connection to a primary that was demoted by hand, or that was
// being dialled just as a Sentinel announced the switch. Were a node to name its
// server through that, the nodes would break each other's stamps for ever.
func TestAConnectionToAFormerPrimaryDoesNotStallARepair(t *testing.T) {
	f, setup := newMeddledFleet(t), RedisSetup{Dir: t.TempDir()}
	former, next := Must(StartRedisNode(setup))(t), Must(StartRedisNode(setup))(t)
	t.Cleanup(former.Close)
	t.Cleanup(next.Close)
	stale, fresh := NewLink(t, setup.URL("", "", former)), NewLink(t, setup.URL("", "", former))
	a, b := f.Start(t.TempDir(), "", stale.URL), f.Start(t.TempDir(), "", fresh.URL)
	a.Serve(20, a.SignUp("small"), "/call")
	Check(t, next.Follow(former))
	RepairedAfter(func() {
		Check(t, next.Client.Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
		Must(a.Account(t.Context(), "acme"))(t) // a check, whose pulse the next primary lacks
		stale.Redirect(next.Addr)
		fresh.Redirect(next.Addr)
		Check(t, former.Follow(next))
		fresh.Cut()
		fresh.Mend()
	}, a, b)
	Equal(t, "calls", b.Quota("calls").Used, 20)
}

func TestALeaderThatWakesAfterAnotherHasFinishedUndoesNothing(t *testing.T) {
	f := newMeddledFleet(t)
	slow := f.Node()
	key := slow.SignUp("small")
	slow.Serve(10, key, "/call")

	paused, resumed := make(chan struct{}), make(chan struct{})
	resume := sync.OnceFunc(func() { close(resumed) })
	defer resume()
	meddle(slow).forget.Store(new(func() {
		meddle(slow).put.Store(new(func(_ string, put func() error) error {
			<-resumed
			return put()
		}))
		close(paused)
		<-resumed
	}))
	f.Replace()
	<-paused
	editStamp(f, `"leader":"\w+"`, `"leader":""`) // as after its silence
	other := f.Node()
	other.Serve(30, key, "/call")
	other.Stop()
	Check(t, other.Shipper.Flush(t.Context()))

	RepairedAfter(resume, slow)
	Equal(t, "calls", slow.Quota("calls").Used, 40)
}

func TestARepairWaitsForAChangeThatIsConfirmedAndNotJournaled(t *testing.T) {
	f := newMeddledFleet(t)
	n := f.Node()
	key := n.SignUp("small")
	meddle(n).afterPut("account", func() error {
		f.Replace()
		Eventually(t, "the node notices", func() bool { return strings.Contains(n.Log.String(), "may have lost data") })
		time.Sleep(500 * time.Millisecond) // ample for a checkpoint that does not wait
		return nil
	})
	RepairedAfter(func() { Check(t, revokeFirstKey(n)) }, n)
	f.Node().Refused(key, "/call", meter.InvalidKey)
}

func TestNodesAgreeThoughOnlyOneMayAskWhichServerItIs(t *testing.T) {
	f, setup := newMeddledFleet(t), RedisSetup{Dir: t.TempDir()}
	server := Must(StartRedisNode(setup))(t)
	t.Cleanup(server.Close)
	Check(t, server.Client.Do(t.Context(), "ACL", "SETUSER", "blind", "on", ">secret", "~*", "&*", "+@all", "-info").Err())
	blind, seeing := f.Start(t.TempDir(), "", "redis://blind:secret@"+server.Addr), f.Start(t.TempDir(), "", "redis://"+server.Addr)
	blind.Serve(3, seeing.SignUp("small"), "/call")
	Equal(t, "calls", blind.Quota("calls").Used, 3)
}

func TestANodeThatDiesWhileItShipsIsNotWaitedFor(t *testing.T) {
	f := newMeddledFleet(t)
	n, dying := f.Node(), f.Node()
	n.Serve(10, n.SignUp("small"), "/call")
	var announced atomic.Bool
	meddle(dying).put.Store(new(func(kind string, put func() error) error {
		if kind != "repair_part" || announced.Load() {
			return context.Canceled
		}
		err := put()
		announced.Store(err == nil)
		return err
	}))
	meddle(n).put.Store(new(func(kind string, put func() error) error {
		if kind == "repair_part" && !announced.Load() {
			return meter.ErrConflict // so that this node cannot finish before the other has come
		}
		return put()
	}))
	RepairedAfter(func() { f.Replace() }, n)
	Contains(t, n.Log.String(), "the repair is taking long", "waiting_for=")
	Equal(t, "calls", n.Quota("calls").Used, 10)
}

func TestNoListIsBelievedOfAnEmptiedStore(t *testing.T) {
	f := newMeddledFleet(t)
	n := f.Node()
	note := rollup.Document{Scope: "acme", Kind: "note", ID: "n", Version: 1, Body: "stored"}
	Check(t, n.Documents().Save(t.Context(), note))
	f.Replace()
	Eventually(t, "the store answers", func() bool {
		listed, err := n.Documents().Store.List(t.Context(), meter.ListQuery{Scope: "acme", Kind: "note", Limit: 1})
		if err == nil {
			Equal(t, "notes", listed, []rollup.Document{note})
		}
		return err == nil
	})
}

func TestAChangeMadeOnAFullDiskIsJournaledOnceThereIsRoom(t *testing.T) {
	f := newMeddledFleet(t)
	n := f.Node()
	mend := FillDisk(t, n.Dir, func(filler string) error {
		return n.Documents().Copy(rollup.Document{Kind: "filler", Version: 1, Body: filler})
	})
	key := n.SignUp("small")
	mend()
	RepairedAfter(func() { f.Replace() }, n)
	f.Node().Serve(1, key, "/call")
}

func TestARevocationThatItsNodeNeverJournaledReachesTheLedger(t *testing.T) {
	f := newMeddledFleet(t)
	lost, other := f.Node(), f.Node()
	key := lost.SignUp("small")
	Check(t, lost.Shipper.Flush(t.Context()))
	Check(t, revokeFirstKey(lost))
	lost.Crash()

	Check(t, other.CopyMissedVersions(t.Context(), f.Ledger))
	RepairedAfter(func() { f.Replace() }, other)
	other.Refused(key, "/call", meter.InvalidKey)
}
