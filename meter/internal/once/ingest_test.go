package once_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func TestEventsPassTheLimitAndBindEveryNodeAtOnce(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		a, b := f.Node(), f.Node()
		key := a.SignUp("small")
		Equal(t, "ingested", a.Send(Happened(60, time.Time{}, "a", "b", "a", "c")), "3 new, 1 again")
		Equal(t, "last month's", a.Send(Happened(500, f.Clock.Now().AddDate(0, -1, 0), "old")), "1 new, 0 again")
		Equal(t, "served by the other", b.ServeAll(key), 20)
		Equal(t, "past the limit", b.Send(Happened(60, time.Time{}, "c", "d")), "1 new, 1 again")
		Equal(t, "used", b.Quota("calls").Used, 260)
		a.Refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestAnEventCountsInTheWindowsThatHoldIt(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		f.Catalog = Must(catalog.Parse("plans.yaml", []byte(Plans+"  rolls: {quotas: {calls: {limit: 5, per: rolling 2d}}}\n")))(t)
		n := f.Node()
		key, now := n.SignUp("daily"), f.Clock.Now()
		n.Send(Happened(2, now.Add(-Day), "yesterday"))
		n.Send(Happened(7, now.Add(-20*Day), "last month"))
		Equal(t, "left of the month's 3, with today's 2 untouched", n.ServeAll(key), 1)
		n.Move("rolls")
		Equal(t, "left of 5 in two days", n.ServeAll(key), 2)
		f.Clock.Advance(Day + time.Hour)
		Equal(t, "once yesterday's have left", n.ServeAll(key), 2)
	})
}

func TestRacingBatchesCountEachEventAndCreditOnce(t *testing.T) {
	for plan, want := range map[string]string{"billed": "450 350", "small": "450 0"} {
		t.Run(plan, func(t *testing.T) {
			EachStore(t, func(t *testing.T, f *Fleet) {
				nodes := []*Node{f.Node(), f.Node(), f.Node()}
				nodes[0].SignUp(plan)
				grants := []string{nodes[0].Credit("calls", 100, time.Time{}), nodes[0].Credit("calls", 50, f.Clock.Now().Add(Day))}
				var senders sync.WaitGroup
				for i := range 6 {
					senders.Go(func() {
						for j := range 20 {
							var ids []string
							for k := range 5 {
								ids = append(ids, strconv.Itoa((i*33+j*5+k)%200))
							}
							Contains(t, nodes[i%3].Send(Happened(3, time.Time{}, ids...)), " new")
						}
					})
				}
				senders.Wait()
				var journaled int64
				for _, n := range nodes {
					n.Stop()
					n.Crash()
					journaled += sumJournal(n)
				}
				n := f.Node()
				q := n.Quota("calls")
				Equal(t, "journaled", journaled, 600)
				Equal(t, "credits used", []int64{n.GrantStatus(grants[0]).Used["calls"], n.GrantStatus(grants[1]).Used["calls"]}, []int64{100, 50})
				Equal(t, "used and overage", fmt.Sprint(q.Used, q.Overage), want)
			})
		})
	}
}

// A marklessStore fails to mark while it is broken, before or after the fact.
type marklessStore struct {
	meter.Store
	broken  atomic.Bool
	marked  atomic.Int64
	applies bool
}

func (s *marklessStore) Mark(ctx context.Context, attempt string, marks []meter.Mark) error {
	if !s.broken.Load() {
		defer s.marked.Add(1)
		return s.Store.Mark(ctx, attempt, marks)
	}
	if s.applies {
		_ = s.Store.Mark(ctx, attempt, marks[:1]) // a part, and its outcome is lost
	}
	return errors.New("no answer")
}

func TestABatchCutShortAndSentAgainCountsOnce(t *testing.T) {
	for _, applies := range []bool{false, true} {
		for _, crashes := range []bool{false, true} {
			t.Run(fmt.Sprintf("applies %t crashes %t", applies, crashes), func(t *testing.T) {
				EachStore(t, func(t *testing.T, f *Fleet) {
					store := &marklessStore{Store: f.Store, applies: applies}
					cutOff, other := f.Start(t.TempDir(), store, 0), f.Node()
					other.SignUp("small")
					store.broken.Store(true)
					Equal(t, "the first try", cutOff.Send(Happened(7, time.Time{}, "a", "b", "c")), "no answer")
					Contains(t, other.Send(Happened(7, time.Time{}, "a", "b")), " new")
					if crashes {
						for range 2 { // the second finds nothing left to do
							cutOff.Crash()
							cutOff = f.Start(cutOff.Dir, f.Store, 0)
						}
					}
					store.broken.Store(false)
					cutOff.Stop()
					Equal(t, "used", other.Quota("calls").Used, 21)
					cutOff.Crash()
					other.Crash()
					Equal(t, "journaled", sumJournal(cutOff)+sumJournal(other), 21)
				})
			})
		}
	}
}

func TestAnEventWhoseFirstWriteFailsCountsWhenSentAgain(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		full, other := f.Node(), f.Node()
		full.SignUp("small")
		Check(t, full.Journal.Close())
		Contains(t, full.Send(Happened(7, time.Time{}, "a")), "cannot be recorded")
		Equal(t, "sent again", other.Send(Happened(7, time.Time{}, "a")), "1 new, 0 again")
		Equal(t, "used", other.Quota("calls").Used, 7)
	})
}

// A store that stops giving leases holds up an org with credits, and no other.
type leaselessStore struct{ meter.Store }

func (leaselessStore) Sync(_ context.Context, claims []meter.Claim, _ []meter.Draw) {
	for i := range claims {
		claims[i].Err = errors.New("no answer")
	}
}

func TestABatchHalfCountedIsFinishedAfterACrash(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Start(t.TempDir(), leaselessStore{f.Store}, 0)
		n.SignUp("small")
		n.SignUpOrg("globex", "small")
		f.Node().Credit("calls", 10, time.Time{})
		all := Happened(205, time.Time{}, "a", "b")
		all[1].Org = "globex"
		Contains(t, n.Send(all), "cannot be checked")
		for range 3 {
			n.Tick()
		}
		n.Crash()
		n = f.Start(n.Dir, f.Store, 0)
		q := n.Quota("calls")
		Equal(t, "acme's use and credits", []int64{q.Used, q.Credits}, []int64{200, 5})
		Equal(t, "globex's use", Must(n.Status(t.Context(), "globex"))(t).Quotas[0].Used, 205)
		n.Crash()
		Equal(t, "journaled", sumJournal(n), 410)
	})
}

// A billed request goes ahead on credits that it cannot check. An event has no need to.
func TestEventsSpendNoCreditUnchecked(t *testing.T) {
	f := NewFleet(t, "sqlite")
	cutOff, other := f.Start(t.TempDir(), leaselessStore{f.Store}, 0), f.Node()
	other.SignUp("billed")
	grant := other.Credit("calls", 10, time.Time{})
	Contains(t, cutOff.Send(Happened(110, time.Time{}, "a")), "cannot be checked")
	Equal(t, "elsewhere", other.Send(Happened(110, time.Time{}, "b")), "1 new, 0 again")
	other.Stop()
	cutOff.Crash()
	n := f.Start(cutOff.Dir, f.Store, 0)
	Equal(t, "credits used and overage", []int64{n.GrantStatus(grant).Used["calls"], n.Quota("calls").Overage}, []int64{10, 110})
}

func TestOldHistoryAndBackfillsAreRememberedForGood(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n := f.Node()
	n.SignUp("small")
	old, recent := Happened(1, f.Clock.Now().Add(-36*Day), "old"), Happened(1, f.Clock.Now(), "recent")
	n.Send(old)
	Must(n.Ingest(t.Context(), recent, meter.IngestOptions{Backfill: true}))(t)
	f.Clock.Advance(1000 * Day)
	Equal(t, "years later", n.Send(append(old, recent...)), "0 new, 2 again")
}

// Events grow by their terms between the batch's record and their own. Whatever
// the first takes, the second must, or their ids are marked and they never count.
func TestABatchOfAnySizeIsCounted(t *testing.T) {
	for _, size := range []int{3_500, 5_000} {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			n := NewFleet(t, "redis").Node()
			n.SignUp("billed")
			var all []meter.Occurrence
			for i := range size {
				all = append(all, Happened(1, time.Time{}, fmt.Sprintf("%0200d", i))...)
			}
			Equal(t, "ingested", n.Send(append(all, all[0])), fmt.Sprint(size, " new, 1 again"))
			Equal(t, "used", n.Quota("calls").Used, int64(size))
			n.Crash()
			Equal(t, "journaled", sumJournal(n), int64(size))
		})
	}
}

// A crowdedStore notes how many calls to Mark overlap.
type crowdedStore struct {
	marklessStore
	mu           sync.Mutex
	inside, most int
}

func (s *crowdedStore) Mark(ctx context.Context, attempt string, marks []meter.Mark) error {
	enter := func(n int) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.inside += n
		s.most = max(s.most, s.inside)
	}
	enter(1)
	defer enter(-1)
	if !s.broken.Load() {
		time.Sleep(30 * time.Millisecond) // so that calls can overlap
	}
	return s.marklessStore.Mark(ctx, attempt, marks)
}

func TestBatchesThatWaitedDoNotStormTheStore(t *testing.T) {
	f := NewFleet(t, "redis")
	store := &crowdedStore{marklessStore: marklessStore{Store: f.Store}}
	n := f.Start(t.TempDir(), store, 0)
	n.SignUp("small")
	store.broken.Store(true)
	for i := range 60 {
		Equal(t, "while the store is away", n.Send(Happened(1, time.Time{}, strconv.Itoa(i))), "no answer")
	}
	store.broken.Store(false)
	n.Stop()
	Equal(t, "used", f.Node().Quota("calls").Used, 60)
	if store.most > 4 {
		t.Errorf("%d batches were tried at once, want no more than 4", store.most)
	}
}

func TestEventsWaitForTheCatalogThatHasTheirOrgsPlan(t *testing.T) {
	f := NewFleet(t, "redis")
	store := &marklessStore{Store: f.Store}
	behind := f.Start(t.TempDir(), store, 0)
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(Plans+"  new: {quotas: {calls: {limit: 5, per: month, over: bill, stripe_meter: extra}}}\n")))(t)
	ahead := f.Node()
	ahead.SignUp("small")
	store.broken.Store(true)
	Equal(t, "the first try", behind.Send(Happened(7, time.Time{}, "a")), "no answer")
	ahead.Move("new")
	Eventually(t, "the node has heard of the plan", func() bool {
		_, err := behind.Ingest(t.Context(), Happened(1, time.Time{}, "b"), meter.IngestOptions{DryRun: true})
		return err != nil
	})
	store.broken.Store(false)
	Eventually(t, "the batch is tried again", func() bool { return store.marked.Load() > 0 })
	Contains(t, behind.Send(Happened(1, time.Time{}, "b")), "catalog")
	time.Sleep(100 * time.Millisecond) // for a try that would count it wrongly; a slower one only proves less
	Check(t, behind.SetCatalog(t.Context(), f.Catalog))
	behind.Stop()
	Equal(t, "overage", ahead.Quota("calls").Overage, 2)
}

func TestEventsCountWhateverTheOrgsState(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		Must(n.PutOrg(t.Context(), Operator, "acme", meter.OrgChange{}))(t)
		n.Credit("calls", 10, time.Time{})
		Equal(t, "with credits and no plan", n.Send(Happened(4, time.Time{}, "a")), "1 new, 0 again")
		n.Move("nothing")
		Equal(t, "on a plan without the meter", n.Send(Happened(40, time.Time{}, "b")), "1 new, 0 again")
		n.Move("capped")
		n.Credit("calls", 10, time.Time{})
		Must(n.Pause(t.Context(), Operator, "acme", f.Clock.Now().Add(Day)))(t)
		Equal(t, "paused, and past a cap", n.Send(Happened(400, time.Time{}, "c")), "1 new, 0 again")
		n.Stop()
		n.Crash()
		Equal(t, "journaled", sumJournal(n), 444)
	})
}
