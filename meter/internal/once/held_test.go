package once_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

const holdingBack = `
version: 1
meters: {mails: {}}
plans:
  small: {quotas: {mails: {limit: 10, per: month, over: hold}}}
  large: {quotas: {mails: {limit: 1000, per: month, over: hold}}}
  endless: {quotas: {mails: {limit: unlimited}}}
notices: {webhook: "http://127.0.0.1:1/"}
`

// An inbox keeps the keys of released work, and can fail once.
type inbox struct {
	mu       sync.Mutex
	keys     []string
	failNext bool
}

func (*inbox) Review(context.Context, string) (time.Time, error) { return time.Time{}, nil }

func (in *inbox) Released(_ context.Context, item meter.HeldItem) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.keys = append(in.keys, item.IdempotencyKey); in.failNext {
		in.failNext = false
		return errors.New("not now")
	}
	return nil
}

func (in *inbox) await(t *testing.T, count int) []string {
	t.Helper()
	var keys []string
	Eventually(t, fmt.Sprint(count, " items are released"), func() bool {
		in.mu.Lock()
		defer in.mu.Unlock()
		keys = slices.Clone(in.keys)
		return len(keys) >= count
	})
	return keys
}

func tendFor(n *Node, in *inbox) *Node {
	ctx, cancel := context.WithCancel(n.T.Context())
	var tending sync.WaitGroup
	tending.Go(func() { n.Tend(ctx, in) })
	n.T.Cleanup(func() { cancel(); tending.Wait() })
	return n
}

func holdMail(f *Fleet) *inbox {
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(holdingBack)))(f.T)
	return &inbox{}
}

func mail(n *Node, quantity int64, key string) meter.Verdict {
	return Must(n.Consume(n.T.Context(), Ask("mails", quantity, key)))(n.T)
}

func TestHeldWorkIsReleasedInOrderAndChargedOnce(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		in := holdMail(f)
		a, b := tendFor(f.Node(), in), tendFor(f.Node(), in)
		a.SignUp("small")
		mail(a, 8, "")
		first := mail(a, 6, "first")
		Equal(t, "a repeat", mail(b, 6, "first"), first)
		Equal(t, "what would fit waits its turn", mail(b, 1, "second").Verdict, "held")
		cancelled := mail(a, 2, "cancelled").HeldID
		mail(a, 5, "third")
		Equal(t, "what can never fit", mail(a, 11, "").Verdict, "limit_reached")
		Equal(t, "a check", Says(a.Check(t.Context(), Ask("mails", 1, ""))), "held 0 0")
		Check(t, b.CancelHeld(t.Context(), Operator, "acme", cancelled))
		Equal(t, "held", a.Quota("mails").Held, 3)

		f.Clock.Set("2027-03-01T00:00:00Z")
		Equal(t, "at the reset", in.await(t, 2), []string{"first", "second"})
		Equal(t, "too late", errors.Is(a.CancelHeld(t.Context(), Operator, "acme", first.HeldID), meter.ErrReleased), true)

		in.mu.Lock()
		in.failNext = true
		in.mu.Unlock()
		b.Move("large")
		in.await(t, 3)
		Eventually(t, "the queue is empty", func() bool { f.Clock.Advance(time.Second); return a.Quota("mails").Held == 0 })
		Equal(t, "handed over again after a failure", in.await(t, 4)[2:], []string{"third", "third"})
		b.Quota("mails")
		Equal(t, "used", a.Quota("mails").Used, 12)

		f.Clock.Advance(8 * Day)
		Eventually(t, "released items are forgotten", func() bool {
			return len(Must(f.Store.List(t.Context(), meter.ListQuery{Scope: "acme", Kind: "held", Limit: 9}))(t)) == 0
		})
	})
}

func TestRacingHoldsEachGetOnePlace(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		in := holdMail(f)
		nodes := []*Node{tendFor(f.Node(), in), tendFor(f.Node(), in)}
		nodes[0].SignUp("small")
		mail(nodes[0], 10, "")
		var wg sync.WaitGroup
		for i := range 60 { // each key comes on both nodes, and twenty have none
			wg.Go(func() {
				key := ""
				if i < 40 {
					key = fmt.Sprint("mail", i/2)
				}
				if got := Says(nodes[i%2].Consume(t.Context(), Ask("mails", 1, key))); got != "held 0 0" {
					t.Errorf("mail %d got %s", i, got)
				}
			})
		}
		wg.Wait()
		var order []string
		for cursor, more := "", true; more; more = cursor != "" {
			items, next, err := nodes[0].Held(t.Context(), "acme", "", cursor, 7)
			Check(t, err)
			for _, item := range items {
				order = append(order, item.IdempotencyKey)
			}
			cursor = next
		}
		Equal(t, "held", len(order), 40)
		nodes[1].Move("large")
		Equal(t, "released", in.await(t, 40), order)
	})
}

func TestReleaseCanBeSwitchedOffAndTheQueueIsBounded(t *testing.T) {
	f := NewFleet(t, "sqlite")
	in := holdMail(f)
	n := tendFor(f.Node(), in)
	n.SignUp("small")
	mail(n, 10, "")
	mail(n, 3, "waits")
	Must(n.SwitchRelease(t.Context(), Operator, "acme", "mails", false))(t)
	n.Credit("mails", 4, time.Time{})
	Equal(t, "new work goes ahead", mail(n, 1, "").Verdict, "ok")
	Must(n.SwitchRelease(t.Context(), Operator, "acme", "mails", true))(t)
	Equal(t, "released", in.await(t, 1), []string{"waits"})
	Eventually(t, "the spent grant leaves the account", func() bool { return len(Must(n.Account(t.Context(), "acme"))(t).Grants) == 0 })

	queue := Must(f.Store.Get(t.Context(), meter.Ref{Scope: "acme", Kind: "held_queue", ID: "mails"}))(t)[0]
	queue.Version, queue.Body = queue.Version+1, fmt.Sprintf(`{"head":1,"tail":%d,"waiting":%d}`, meter.MaxHeld, meter.MaxHeld-1)
	Check(t, f.Store.Put(t.Context(), queue))
	Equal(t, "the last place and one more", []string{mail(n, 1, "").Verdict, mail(n, 1, "").Verdict}, []string{"held", "limit_reached"})
}

// A forgetfulStore applies the write that marks an item released, and loses the reply.
type forgetfulStore struct {
	meter.Store
	lost chan struct{}
	once sync.Once
}

func (s *forgetfulStore) Put(ctx context.Context, docs ...rollup.Document) error {
	err := s.Store.Put(ctx, docs...)
	if docs[0].Kind == "held" && docs[0].Version == 2 {
		s.once.Do(func() { close(s.lost) })
		return errors.New("the reply was lost")
	}
	return err
}

// crashDuringARelease leaves 10 mails charged, and a job of 4 marked as released.
func crashDuringARelease(f *Fleet) *Node {
	holdMail(f)
	store := &forgetfulStore{Store: f.Store, lost: make(chan struct{})}
	n := f.Start(f.T.TempDir(), store, 0)
	n.SignUp("small")
	mail(n, 10, "")
	mail(n, 4, "job")
	n.Move("large")
	ctx, stop := context.WithCancel(f.T.Context())
	go func() { <-store.lost; stop() }()
	n.Tend(ctx, &inbox{failNext: true})
	n.Crash()
	return n
}

func TestACrashDuringAReleaseChargesOnce(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		in := &inbox{}
		n := tendFor(f.Start(crashDuringARelease(f).Dir, f.Store, 0), in)
		Equal(t, "released", in.await(t, 1), []string{"job"})
		Equal(t, "used", n.Quota("mails").Used, 14)
	})
}

func TestAReleaseCutShortForDaysIsStillCharged(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n := crashDuringARelease(f)
	f.Clock.Advance(2 * Day)
	Equal(t, "used", f.Start(n.Dir, f.Store, 0).Quota("mails").Used, 14)
}

func TestNewWorkWaitsItsTurnOnAPlanThatNeverHolds(t *testing.T) {
	f := NewFleet(t, "sqlite")
	in, n := holdMail(f), f.Node()
	n.SignUp("small")
	mail(n, 10, "")
	mail(n, 4, "first")
	n.Credit("mails", 11, time.Time{})
	Equal(t, "work that no reset would release", mail(n, 11, "").Verdict, "ok")
	n.Move("endless")
	Equal(t, "new work", mail(n, 15, "second").Verdict, "held")
	Equal(t, "held", n.Quota("mails").Held, 2)
	tendFor(n, in)
	Equal(t, "released", in.await(t, 2), []string{"first", "second"})
}
