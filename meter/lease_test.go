package meter_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// race has each client go from node to node until its first refusal, while one
// call in ten fails. It returns how many succeeded.
func race(t *testing.T, nodes []*node, key, path string) int64 {
	var (
		served  atomic.Int64
		clients sync.WaitGroup
	)
	for client := range uint64(32) {
		clients.Go(func() {
			random := rand.New(rand.NewPCG(7, client))
			for {
				n := nodes[random.IntN(len(nodes))]
				ticket, refusal := n.reserve(key, path)
				switch {
				case refusal != nil && refusal.Cause != meter.QuotaExceeded:
					t.Errorf("refused: %+v", refusal)
					return
				case refusal != nil:
					return
				case random.IntN(10) == 0:
					ticket.Cancel()
				default:
					n.settle(ticket, 0)
					served.Add(1)
				}
			}
		})
	}
	clients.Wait()
	return served.Load()
}

func TestRacingNodesAdmitExactlyTheLimit(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		nodes := []*node{f.node(), f.node(), f.node()}
		for i := range 4 {
			for path, want := range map[string]int64{"/call": 1000, "/five": 200, "/both": 1000} {
				key := nodes[0].signUpOrg(fmt.Sprint(path[1:], i), "large")
				Equal(t, "served on "+path, race(t, nodes, key, path), want)
			}
		}
	})
}

// One call at a time, a fleet must decide exactly as a single counter does,
// wherever its leases happen to lie.
func TestAFleetDecidesLikeOneCounter(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		nodes := []*node{f.node(), f.node(), f.node()}
		key := nodes[0].signUp("small")
		random := rand.New(rand.NewPCG(3, 4))
		type flight struct {
			node   *node
			ticket *meter.Ticket
			cost   int64
		}
		for month := range 4 {
			var (
				flights []flight
				taken   int64
			)
			for step := range 300 {
				n, path, cost := nodes[random.IntN(3)], "/call", int64(1)
				if random.IntN(3) == 0 {
					path, cost = "/five", 5
				}
				ticket, refusal := n.reserve(key, path)
				Equal(t, fmt.Sprintf("month %d step %d admitted, with %d taken and %+v", month, step, taken, refusal), refusal == nil, taken+cost <= 200)
				if refusal == nil {
					flights, taken = append(flights, flight{n, ticket, cost}), taken+cost
				}
				for len(flights) > random.IntN(8) {
					if random.IntN(3) == 0 {
						flights[0].ticket.Cancel()
						taken -= flights[0].cost
					} else {
						flights[0].node.settle(flights[0].ticket, 0)
					}
					flights = flights[1:]
				}
				if random.IntN(10) == 0 {
					n.Tick()
				}
			}
			f.clock.Advance(31 * day)
		}
	})
}

type countingStore struct {
	meter.Store
	calls, totals atomic.Int64
}

func (s *countingStore) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	s.calls.Add(int64(len(claims) + len(draws)))
	for _, c := range claims {
		s.totals.Add(int64(len(c.Spent)))
	}
	s.Store.Sync(ctx, claims, draws)
}

func (s *countingStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	s.calls.Add(1)
	return s.Store.Get(ctx, refs...)
}

func TestTheStoreIsNotAskedPerRequest(t *testing.T) {
	f := newFleet(t, "redis")
	store := &countingStore{Store: f.store}
	n := f.start(t.TempDir(), store, 0)
	busy, exhausted := n.signUp("huge"), n.signUpOrg("globex", "trial")
	n.serve(3, exhausted, "/call")
	unknown := "tg_aaaaaaaaaaaaaaaaaaaaaaaaaa"
	for name, request := range map[string]func(){
		"served":      func() { n.serve(1, busy, "/call") },
		"exhausted":   func() { n.refused(exhausted, "/call", meter.QuotaExceeded) },
		"unknown key": func() { n.refused(unknown, "/call", meter.InvalidKey) },
	} {
		before := store.calls.Load()
		for range 20_000 {
			request()
		}
		if calls := store.calls.Load() - before; calls >= 100 {
			t.Errorf("%s: 20,000 requests made %d calls to the store", name, calls)
		}
	}
}

func TestADeadNodesLeaseComesBackWhenItDoes(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		dead, live := f.node(), f.start(t.TempDir(), f.store, 20*time.Millisecond)
		key := dead.signUp("large")
		dead.serve(100, key, "/call")
		dead.Tick()
		dead.serve(23, key, "/call")
		dead.admitted(key, "/call") // in flight, and never answered
		dead.crash()

		served := live.serveAll(key)
		if served >= 877 || served < 700 {
			t.Fatalf("served %d of 877 beside a stranded lease", served)
		}
		for range 2 { // the second replay must change nothing
			f.start(dead.dir, f.store, 0).crash()
			live.Tick()
			served += live.serveAll(key)
			Equal(t, "served", served, 877)
			Equal(t, "used", live.quota("calls").Used, 1000)
		}
	})
}

// The segment that first described a lease is long gone when the node dies.
func TestALeaseOutlivesItsFirstSegment(t *testing.T) {
	f := newFleet(t, "redis")
	n := f.node()
	key := n.signUp("huge")
	shipper := rollup.NewShipper(rollup.ShipperConfig{Journal: n.journal, Ledger: discardingLedger{}, Now: f.clock.Now})
	calls := int64(0)
	for ; n.journal.Segment() < 3; calls++ {
		n.serve(1, key, "/call")
	}
	n.Tick()
	n.Tick()
	Check(t, shipper.Flush(t.Context()))
	Equal(t, "early segments left", Must(filepath.Glob(n.dir+"/000000000001-*"))(t), nil)
	last := n.admitted(key, "/call")
	n.Halt()
	n.settle(last, 0)
	n.crash()
	Equal(t, "used", f.start(n.dir, f.store, 0).quota("calls").Used, calls+1)
}

type discardingLedger struct{ rollup.Ledger }

func (discardingLedger) Write(context.Context, *rollup.Batch) error { return nil }

func TestIdleAndStoppingNodesGiveLeasesBack(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		idle, stopping := f.node(), f.node()
		key := idle.signUp("large")
		for range 2 { // a second lease on the same counter adds to the first
			idle.serve(50, key, "/call")
			Eventually(t, "the idle lease closes", func() bool {
				idle.Tick()
				return idle.OpenLeases() == 0
			})
		}
		idle.crash()
		stopping.serve(100, key, "/call")
		stopping.stop()

		last := f.start(t.TempDir(), f.store, time.Millisecond)
		last.serve(800, key, "/call")
		last.refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestLostRepliesChangeNoCount(t *testing.T) {
	f := newFleet(t, "redis")
	link := NewLink(t, f.redisURL)
	n := f.start(t.TempDir(), openRedis(t, link.URL), 0)
	key := n.signUp("large")
	for range 10 {
		n.serve(99, key, "/call")
		n.quota("calls")
		link.LoseReplies(1, ":counter:")
		n.serve(1, key, "/call")
		n.quota("calls")
		Equal(t, "replies still to lose", link.RepliesToLose(), 0)
	}
	n.refused(key, "/call", meter.QuotaExceeded)
	Equal(t, "used", n.quota("calls").Used, 1000)
}

func TestWithRedisAwayHardQuotasStopAndTheRestFlow(t *testing.T) {
	f := newFleet(t, "redis")
	link := NewLink(t, f.redisURL)
	n := f.start(t.TempDir(), openRedis(t, link.URL), 0)
	hard, billed, paced := n.signUp("large"), n.signUpOrg("globex", "billed"), n.signUpOrg("initech", "quick")
	uncached := n.signUpOrg("umbrella", "billed")
	for _, key := range []string{hard, billed, paced} {
		n.serve(1, key, "/call")
	}

	link.Cut()
	n.serve(500, billed, "/call")
	n.serve(50, paced, "/call")
	n.refused(uncached, "/call", meter.Unavailable)
	served := int64(1)
	for ; ; served++ {
		ticket, refusal := n.reserve(hard, "/call")
		if refusal != nil {
			Equal(t, "cause", refusal.Cause, meter.Unavailable)
			break
		}
		n.settle(ticket, 0)
	}
	if served < 2 || served > 200 {
		t.Fatalf("served %d from the lease", served)
	}

	link.Mend()
	witness := f.node()
	Eventually(t, "the counters catch up", func() bool {
		return witness.quota("calls").Used == served && Must(witness.Status(t.Context(), "globex"))(t).Quotas[0].Overage == 401
	})
	witness.stop()
	Eventually(t, "the hard quota serves again", func() bool {
		_, refusal := n.reserve(hard, "/call")
		return refusal == nil
	})
}

func TestAnUnwritableJournalChargesNothing(t *testing.T) {
	f := newFleet(t, "sqlite")
	n := f.node()
	ticket := n.admitted(n.signUp("small"), "/call")
	Check(t, n.journal.Close())
	Fails(t, ticket.Settle(meter.Use{}, nil), "journal is closed")
	ticket.Cancel()
	Equal(t, "used", n.quota("calls").Used, 0)
}
