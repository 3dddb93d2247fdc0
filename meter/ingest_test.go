package meter_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// happened makes one of acme's calls for each id.
func happened(quantity int64, at time.Time, ids ...string) (all []meter.Occurrence) {
	for _, id := range ids {
		all = append(all, meter.Occurrence{Source: "app", ID: id, Org: "acme", Meter: "calls", Quantity: quantity, Time: at})
	}
	return all
}

func (n *node) ingest(all []meter.Occurrence) string {
	outcome, err := n.Ingest(n.T.Context(), all, meter.IngestOptions{})
	if err != nil {
		return err.Error()
	}
	return fmt.Sprintf("%d new, %d again", outcome.Accepted, outcome.Duplicates)
}

// mark spells out which are an attempt's. An id in capitals is kept for good.
func (f *fleet) mark(attempt, ids string) (first string) {
	marks := make([]meter.Mark, len(ids))
	for i := range marks {
		marks[i] = meter.Mark{Digest: [12]byte{0, 0xff, 11: strings.ToLower(ids)[i]}, Keep: ids[i] < 'a'}
	}
	Check(f.T, f.Store.Mark(f.T.Context(), attempt, marks))
	for i, m := range marks {
		if m.First {
			first += ids[i : i+1]
		}
	}
	return first
}

// ageMarks lets a mark's life pass. Redis goes by its own clock, so its keys are moved instead.
func (f *fleet) ageMarks() {
	if f.Clock.Advance(meter.MarkLife); f.RedisURL == "" {
		return
	}
	client, prefix := RedisClient(f.T, f.RedisURL)
	ctx, stem := f.T.Context(), prefix+":{*}:marks:"
	present := time.Now().Unix() / int64(meter.MarkLife.Seconds())
	key := func(generation int64) string { return stem + strconv.FormatInt(generation, 10) + ":00ff" }
	Check(f.T, client.Del(ctx, key(present-1)).Err())
	if ttl := Must(client.TTL(ctx, key(present)).Result())(f.T); ttl != -2 {
		Equal(f.T, "a new mark lasts one life or two", ttl >= meter.MarkLife-time.Minute && ttl <= 2*meter.MarkLife, true)
		Check(f.T, client.Rename(ctx, key(present), key(present-1)).Err())
	}
	Equal(f.T, "the kept marks' expiry", Must(client.TTL(ctx, stem+"kept:00ff").Result())(f.T), -1)
}

func TestAMarkBelongsToTheFirstAttempt(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		Equal(t, "first, repeated, another's, and repeated",
			[]string{f.mark("one", "abC"), f.mark("one", "abC"), f.mark("two", "aBcd"), f.mark("two", "aBcd"), f.mark("one", "abCd")},
			[]string{"abC", "abC", "d", "d", "abC"})
		f.ageMarks()
		Equal(t, "after 35 days", []string{f.mark("three", "abcd"), f.mark("one", "abCd")}, []string{"", "abC"})
		f.ageMarks()
		Equal(t, "after 70 days", f.mark("four", "abcd"), "ad")
	})
}

func TestEventsPassTheLimitAndBindEveryNodeAtOnce(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		a, b := f.node(), f.node()
		key := a.SignUp("small")
		Equal(t, "ingested", a.ingest(happened(60, time.Time{}, "a", "b", "a", "c")), "3 new, 1 again")
		Equal(t, "last month's", a.ingest(happened(500, f.Clock.Now().AddDate(0, -1, 0), "old")), "1 new, 0 again")
		Equal(t, "served by the other", b.ServeAll(key), 20)
		Equal(t, "past the limit", b.ingest(happened(60, time.Time{}, "c", "d")), "1 new, 1 again")
		Equal(t, "used", b.Quota("calls").Used, 260)
		a.Refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestAnEventCountsInTheWindowsThatHoldIt(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		f.Catalog = Must(catalog.Parse("plans.yaml", []byte(plans+"  rolls: {quotas: {calls: {limit: 5, per: rolling 2d}}}\n")))(t)
		n := f.node()
		key, now := n.SignUp("daily"), f.Clock.Now()
		n.ingest(happened(2, now.Add(-day), "yesterday"))
		n.ingest(happened(7, now.Add(-20*day), "last month"))
		Equal(t, "left of the month's 3, with today's 2 untouched", n.ServeAll(key), 1)
		n.Move("rolls")
		Equal(t, "left of 5 in two days", n.ServeAll(key), 2)
		f.Clock.Advance(day + time.Hour)
		Equal(t, "once yesterday's have left", n.ServeAll(key), 2)
	})
}

func TestRacingBatchesCountEachEventAndCreditOnce(t *testing.T) {
	for plan, want := range map[string]string{"billed": "450 350", "small": "450 0"} {
		t.Run(plan, func(t *testing.T) {
			eachStore(t, func(t *testing.T, f *fleet) {
				nodes := []*node{f.node(), f.node(), f.node()}
				nodes[0].SignUp(plan)
				grants := []string{nodes[0].credit("calls", 100, time.Time{}), nodes[0].credit("calls", 50, f.Clock.Now().Add(day))}
				var senders sync.WaitGroup
				for i := range 6 {
					senders.Go(func() {
						for j := range 20 {
							var ids []string
							for k := range 5 {
								ids = append(ids, strconv.Itoa((i*33+j*5+k)%200))
							}
							Contains(t, nodes[i%3].ingest(happened(3, time.Time{}, ids...)), " new")
						}
					})
				}
				senders.Wait()
				var journaled int64
				for _, n := range nodes {
					n.Stop()
					n.Crash()
					journaled += n.journaled()
				}
				n := f.node()
				q := n.Quota("calls")
				Equal(t, "journaled", journaled, 600)
				Equal(t, "credits used", []int64{n.grant(grants[0]).Used["calls"], n.grant(grants[1]).Used["calls"]}, []int64{100, 50})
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
				eachStore(t, func(t *testing.T, f *fleet) {
					store := &marklessStore{Store: f.Store, applies: applies}
					cutOff, other := f.start(t.TempDir(), store, 0), f.node()
					other.SignUp("small")
					store.broken.Store(true)
					Equal(t, "the first try", cutOff.ingest(happened(7, time.Time{}, "a", "b", "c")), "no answer")
					Contains(t, other.ingest(happened(7, time.Time{}, "a", "b")), " new")
					if crashes {
						for range 2 { // the second finds nothing left to do
							cutOff.Crash()
							cutOff = f.start(cutOff.Dir, f.Store, 0)
						}
					}
					store.broken.Store(false)
					cutOff.Stop()
					Equal(t, "used", other.Quota("calls").Used, 21)
					cutOff.Crash()
					other.Crash()
					Equal(t, "journaled", cutOff.journaled()+other.journaled(), 21)
				})
			})
		}
	}
}

func TestAnEventWhoseFirstWriteFailsCountsWhenSentAgain(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		full, other := f.node(), f.node()
		full.SignUp("small")
		Check(t, full.Journal.Close())
		Contains(t, full.ingest(happened(7, time.Time{}, "a")), "cannot be recorded")
		Equal(t, "sent again", other.ingest(happened(7, time.Time{}, "a")), "1 new, 0 again")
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
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.start(t.TempDir(), leaselessStore{f.Store}, 0)
		n.SignUp("small")
		n.SignUpOrg("globex", "small")
		f.node().credit("calls", 10, time.Time{})
		all := happened(205, time.Time{}, "a", "b")
		all[1].Org = "globex"
		Contains(t, n.ingest(all), "cannot be checked")
		for range 3 {
			n.Tick()
		}
		n.Crash()
		n = f.start(n.Dir, f.Store, 0)
		q := n.Quota("calls")
		Equal(t, "acme's use and credits", []int64{q.Used, q.Credits}, []int64{200, 5})
		Equal(t, "globex's use", Must(n.Status(t.Context(), "globex"))(t).Quotas[0].Used, 205)
		n.Crash()
		Equal(t, "journaled", n.journaled(), 410)
	})
}

// A billed request goes ahead on credits that it cannot check. An event has no need to.
func TestEventsSpendNoCreditUnchecked(t *testing.T) {
	f := newFleet(t, "sqlite")
	cutOff, other := f.start(t.TempDir(), leaselessStore{f.Store}, 0), f.node()
	other.SignUp("billed")
	grant := other.credit("calls", 10, time.Time{})
	Contains(t, cutOff.ingest(happened(110, time.Time{}, "a")), "cannot be checked")
	Equal(t, "elsewhere", other.ingest(happened(110, time.Time{}, "b")), "1 new, 0 again")
	other.Stop()
	cutOff.Crash()
	n := f.start(cutOff.Dir, f.Store, 0)
	Equal(t, "credits used and overage", []int64{n.grant(grant).Used["calls"], n.Quota("calls").Overage}, []int64{10, 110})
}

func TestOldHistoryAndBackfillsAreRememberedForGood(t *testing.T) {
	f := newFleet(t, "sqlite")
	n := f.node()
	n.SignUp("small")
	old, recent := happened(1, f.Clock.Now().Add(-36*day), "old"), happened(1, f.Clock.Now(), "recent")
	n.ingest(old)
	Must(n.Ingest(t.Context(), recent, meter.IngestOptions{Backfill: true}))(t)
	f.Clock.Advance(1000 * day)
	Equal(t, "years later", n.ingest(append(old, recent...)), "0 new, 2 again")
}

// Events grow by their terms between the batch's record and their own. Whatever
// the first takes, the second must, or their ids are marked and they never count.
func TestABatchOfAnySizeIsCounted(t *testing.T) {
	for _, size := range []int{3_500, 5_000} {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			n := newFleet(t, "redis").node()
			n.SignUp("billed")
			var all []meter.Occurrence
			for i := range size {
				all = append(all, happened(1, time.Time{}, fmt.Sprintf("%0200d", i))...)
			}
			Equal(t, "ingested", n.ingest(append(all, all[0])), fmt.Sprint(size, " new, 1 again"))
			Equal(t, "used", n.Quota("calls").Used, int64(size))
			n.Crash()
			Equal(t, "journaled", n.journaled(), int64(size))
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
	f := newFleet(t, "redis")
	store := &crowdedStore{marklessStore: marklessStore{Store: f.Store}}
	n := f.start(t.TempDir(), store, 0)
	n.SignUp("small")
	store.broken.Store(true)
	for i := range 60 {
		Equal(t, "while the store is away", n.ingest(happened(1, time.Time{}, strconv.Itoa(i))), "no answer")
	}
	store.broken.Store(false)
	n.Stop()
	Equal(t, "used", f.node().Quota("calls").Used, 60)
	if store.most > 4 {
		t.Errorf("%d batches were tried at once, want no more than 4", store.most)
	}
}

func TestEventsWaitForTheCatalogThatHasTheirOrgsPlan(t *testing.T) {
	f := newFleet(t, "redis")
	store := &marklessStore{Store: f.Store}
	behind := f.start(t.TempDir(), store, 0)
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(plans+"  new: {quotas: {calls: {limit: 5, per: month, over: bill, stripe_meter: extra}}}\n")))(t)
	ahead := f.node()
	ahead.SignUp("small")
	store.broken.Store(true)
	Equal(t, "the first try", behind.ingest(happened(7, time.Time{}, "a")), "no answer")
	ahead.Move("new")
	Eventually(t, "the node has heard of the plan", func() bool {
		_, err := behind.Ingest(t.Context(), happened(1, time.Time{}, "b"), meter.IngestOptions{DryRun: true})
		return err != nil
	})
	store.broken.Store(false)
	Eventually(t, "the batch is tried again", func() bool { return store.marked.Load() > 0 })
	Contains(t, behind.ingest(happened(1, time.Time{}, "b")), "catalog")
	time.Sleep(100 * time.Millisecond) // for a try that would count it wrongly; a slower one only proves less
	Check(t, behind.SetCatalog(t.Context(), f.Catalog))
	behind.Stop()
	Equal(t, "overage", ahead.Quota("calls").Overage, 2)
}

func TestEventsCountWhateverTheOrgsState(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		Must(n.PutOrg(t.Context(), operator, "acme", meter.OrgChange{}))(t)
		n.credit("calls", 10, time.Time{})
		Equal(t, "with credits and no plan", n.ingest(happened(4, time.Time{}, "a")), "1 new, 0 again")
		n.Move("nothing")
		Equal(t, "on a plan without the meter", n.ingest(happened(40, time.Time{}, "b")), "1 new, 0 again")
		n.Move("capped")
		n.credit("calls", 10, time.Time{})
		Must(n.Pause(t.Context(), operator, "acme", f.Clock.Now().Add(day)))(t)
		Equal(t, "paused, and past a cap", n.ingest(happened(400, time.Time{}, "c")), "1 new, 0 again")
		n.Stop()
		n.Crash()
		Equal(t, "journaled", n.journaled(), 444)
	})
}
