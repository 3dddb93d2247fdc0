package once_test

import (
	"context"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestARetryIsNotRefusedByItsOwnReservation(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		store := &brokenStore{Store: f.Store}
		n := f.Start(t.TempDir(), store, 0)
		key := n.SignUp("small")
		store.broken.Store(true)
		for range 4 {
			if _, err := n.Consume(t.Context(), Ask("calls", 150, "job")); err == nil {
				t.Fatal("a verdict came without a receipt")
			}
		}
		Equal(t, "served meanwhile", n.ServeAll(key), 50)
		store.broken.Store(false)
		Eventually(t, "the first attempt is counted", func() bool { return n.Quota("calls").Used == 200 })
		Equal(t, "the retry", Says(n.Consume(t.Context(), Ask("calls", 150, "job"))), "ok 50 0")
	})
}

func TestNothingIsCountedAgainOnceAReceiptHasExpired(t *testing.T) {
	f := NewFleet(t, "sqlite")
	store := &brokenStore{Store: f.Store}
	cutOff, other := f.Start(t.TempDir(), store, 0), f.Node()
	other.SignUp("small")
	store.broken.Store(true)
	Equal(t, "the first try", Says(cutOff.Consume(t.Context(), Ask("calls", 7, "job"))), "no answer")
	Equal(t, "the retry elsewhere", Says(other.Consume(t.Context(), Ask("calls", 7, "job"))), "ok 193 0")
	f.Clock.Advance(meter.ReceiptLife - time.Minute)
	Equal(t, "a last repeat", Says(cutOff.Consume(t.Context(), Ask("calls", 7, "job"))), "ok 193 0")

	f.Clock.Advance(2 * time.Minute)
	store.broken.Store(false)
	cutOff.Stop()
	Equal(t, "used", other.Quota("calls").Used, 7)
}

// A slowStore holds back each receipt until it is told to go on.
type slowStore struct {
	meter.Store
	arrived, goOn chan struct{}
}

func (s *slowStore) Put(ctx context.Context, docs ...rollup.Document) error {
	if docs[0].Kind == meter.ReceiptKind {
		close(s.arrived)
		<-s.goOn
	}
	return s.Store.Put(ctx, docs...)
}

// A watchedStore tells when a node has looked for a receipt a second time.
type watchedStore struct {
	meter.Store
	looks      int
	secondLook func()
}

func (s *watchedStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	if len(refs) > 0 && refs[0].Kind == meter.ReceiptKind {
		if s.looks++; s.looks == 2 {
			s.secondLook()
		}
	}
	return s.Store.Get(ctx, refs...)
}

func TestOneKeyOnTwoNodesIsNotRefusedByItsRepeat(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		slow, firstAnswer := &slowStore{f.Store, make(chan struct{}), make(chan struct{})}, make(chan string, 1)
		a := f.Start(t.TempDir(), slow, time.Minute)
		b := f.Start(t.TempDir(), &watchedStore{Store: f.Store, secondLook: func() {
			close(slow.goOn)
			Equal(t, "the first node's answer", <-firstAnswer, "ok 0 0")
		}}, time.Minute)
		a.SignUp("small")
		go func() { firstAnswer <- Says(a.Consume(t.Context(), Ask("calls", 200, "job"))) }()
		<-slow.arrived
		Equal(t, "the second node's answer", Says(b.Consume(t.Context(), Ask("calls", 200, "job"))), "ok 0 0")
	})
}

func TestACheckHoldsNoUnit(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n := f.Node()
	key := n.SignUp("trial")
	var ticket meter.Ticket
	n.Identify(&ticket, []byte(key))
	Equal(t, "refusal", ticket.Check(f.Catalog.Routes[0].Charges), nil)
	Equal(t, "reserved", ticket.Unsettled(), false)
	Equal(t, "served", n.ServeAll(key), 3)
	Equal(t, "afterwards", strings.Fields(Says(n.Check(t.Context(), Ask("calls", 1, ""))))[0], "limit_reached")
}
