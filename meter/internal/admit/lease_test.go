package admit_test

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
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

// race has each client go from node to node until its first refusal, while one
// call in ten fails. It returns how many succeeded.
func race(t *testing.T, nodes []*Node, key, path string) int64 {
	var (
		served  atomic.Int64
		clients sync.WaitGroup
	)
	for client := range uint64(32) {
		clients.Go(func() {
			random := rand.New(rand.NewPCG(7, client))
			for {
				n := nodes[random.IntN(len(nodes))]
				ticket, refusal := n.Reserve(key, path)
				switch {
				case refusal != nil && refusal.Cause != meter.QuotaExceeded:
					t.Errorf("refused: %+v", refusal)
					return
				case refusal != nil:
					return
				case random.IntN(10) == 0:
					ticket.Cancel()
				default:
					n.Settle(ticket, 0)
					served.Add(1)
				}
			}
		})
	}
	clients.Wait()
	return served.Load()
}

func TestRacingNodesAdmitExactlyTheLimit(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		nodes := []*Node{f.Node(), f.Node(), f.Node()}
		for i := range 4 {
			for path, want := range map[string]int64{"/call": 1000, "/five": 200, "/both": 1000} {
				key := nodes[0].SignUpOrg(fmt.Sprint(path[1:], i), "large")
				Equal(t, "served on "+path, race(t, nodes, key, path), want)
			}
		}
	})
}

// One call at a time, a fleet must decide exactly as a single counter does,
// wherever its leases happen to lie.
func TestAFleetDecidesLikeOneCounter(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		nodes := []*Node{f.Node(), f.Node(), f.Node()}
		key := nodes[0].SignUp("small")
		random := rand.New(rand.NewPCG(3, 4))
		type flight struct {
			node   *Node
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
				ticket, refusal := n.Reserve(key, path)
				Equal(t, fmt.Sprintf("month %d step %d admitted, with %d taken and %+v", month, step, taken, refusal), refusal == nil, taken+cost <= 200)
				if refusal == nil {
					flights, taken = append(flights, flight{n, ticket, cost}), taken+cost
				}
				for len(flights) > random.IntN(8) {
					if random.IntN(3) == 0 {
						flights[0].ticket.Cancel()
						taken -= flights[0].cost
					} else {
						flights[0].node.Settle(flights[0].ticket, 0)
					}
					flights = flights[1:]
				}
				if random.IntN(10) == 0 {
					n.Tick()
				}
			}
			f.Clock.Advance(31 * Day)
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
	f := NewFleet(t, "redis")
	store := &countingStore{Store: f.Store}
	n := f.Start(t.TempDir(), store, 0)
	busy, exhausted := n.SignUp("huge"), n.SignUpOrg("globex", "trial")
	n.Serve(3, exhausted, "/call")
	unknown := "tg_aaaaaaaaaaaaaaaaaaaaaaaaaa"
	for name, request := range map[string]func(){
		"served":      func() { n.Serve(1, busy, "/call") },
		"exhausted":   func() { n.Refused(exhausted, "/call", meter.QuotaExceeded) },
		"unknown key": func() { n.Refused(unknown, "/call", meter.InvalidKey) },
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
	EachStore(t, func(t *testing.T, f *Fleet) {
		dead, live := f.Node(), f.Start(t.TempDir(), f.Store, 20*time.Millisecond)
		key := dead.SignUp("large")
		dead.Serve(100, key, "/call")
		dead.Tick()
		dead.Serve(23, key, "/call")
		dead.Admitted(key, "/call") // in flight, and never answered
		dead.Crash()

		served := live.ServeAll(key)
		if served >= 877 || served < 700 {
			t.Fatalf("served %d of 877 beside a stranded lease", served)
		}
		for range 2 { // the second replay must change nothing
			f.Start(dead.Dir, f.Store, 0).Crash()
			live.Tick()
			served += live.ServeAll(key)
			Equal(t, "served", served, 877)
			Equal(t, "used", live.Quota("calls").Used, 1000)
		}
	})
}

// The segment that first described a lease is long gone when the node dies.
func TestALeaseOutlivesItsFirstSegment(t *testing.T) {
	f := NewFleet(t, "redis")
	n := f.Node()
	key := n.SignUp("huge")
	shipper := rollup.NewShipper(rollup.ShipperConfig{Journal: n.Journal, Ledger: discardingLedger{}, Now: f.Clock.Now})
	calls := int64(0)
	for ; n.Journal.Segment() < 3; calls++ {
		n.Serve(1, key, "/call")
	}
	n.Tick()
	n.Tick()
	Check(t, shipper.Flush(t.Context()))
	Equal(t, "early segments left", Must(filepath.Glob(n.Dir+"/000000000001-*"))(t), nil)
	last := n.Admitted(key, "/call")
	n.Halt()
	n.Settle(last, 0)
	n.Crash()
	Equal(t, "used", f.Start(n.Dir, f.Store, 0).Quota("calls").Used, calls+1)
}

type discardingLedger struct{ rollup.Ledger }

func (discardingLedger) Write(context.Context, *rollup.Batch) error { return nil }

func TestIdleAndStoppingNodesGiveLeasesBack(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		idle, stopping := f.Node(), f.Node()
		key := idle.SignUp("large")
		for range 2 { // a second lease on the same counter adds to the first
			idle.Serve(50, key, "/call")
			Eventually(t, "the idle lease closes", func() bool {
				idle.Tick()
				return idle.OpenLeases() == 0
			})
		}
		idle.Crash()
		stopping.Serve(100, key, "/call")
		stopping.Stop()

		last := f.Start(t.TempDir(), f.Store, time.Millisecond)
		last.Serve(800, key, "/call")
		last.Refused(key, "/call", meter.QuotaExceeded)
	})
}

func TestLostRepliesChangeNoCount(t *testing.T) {
	f := NewFleet(t, "redis")
	link := NewLink(t, f.RedisURL)
	n := f.Start(t.TempDir(), OpenRedis(t, link.URL), 0)
	key := n.SignUp("large")
	for range 10 {
		n.Serve(99, key, "/call")
		n.Quota("calls")
		link.LoseReplies(1, ":counter:")
		n.Serve(1, key, "/call")
		n.Quota("calls")
		Equal(t, "replies still to lose", link.RepliesToLose(), 0)
	}
	n.Refused(key, "/call", meter.QuotaExceeded)
	Equal(t, "used", n.Quota("calls").Used, 1000)
}

func TestWithRedisAwayHardQuotasStopAndTheRestFlow(t *testing.T) {
	f := NewFleet(t, "redis")
	link := NewLink(t, f.RedisURL)
	n := f.Start(t.TempDir(), OpenRedis(t, link.URL), 0)
	hard, billed, paced := n.SignUp("large"), n.SignUpOrg("globex", "billed"), n.SignUpOrg("initech", "quick")
	uncached := n.SignUpOrg("umbrella", "billed")
	for _, key := range []string{hard, billed, paced} {
		n.Serve(1, key, "/call")
	}

	link.Cut()
	n.Serve(500, billed, "/call")
	n.Serve(50, paced, "/call")
	n.Refused(uncached, "/call", meter.Unavailable)
	served := int64(1)
	for ; ; served++ {
		ticket, refusal := n.Reserve(hard, "/call")
		if refusal != nil {
			Equal(t, "cause", refusal.Cause, meter.Unavailable)
			break
		}
		n.Settle(ticket, 0)
	}
	if served < 2 || served > 200 {
		t.Fatalf("served %d from the lease", served)
	}

	link.Mend()
	observer := f.Node()
	Eventually(t, "the counters catch up", func() bool {
		return observer.Quota("calls").Used == served && Must(observer.Status(t.Context(), "globex"))(t).Quotas[0].Overage == 401
	})
	observer.Stop()
	Eventually(t, "the hard quota serves again", func() bool {
		_, refusal := n.Reserve(hard, "/call")
		return refusal == nil
	})
}

func TestAnUnwritableJournalChargesNothing(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n := f.Node()
	ticket := n.Admitted(n.SignUp("small"), "/call")
	Check(t, n.Journal.Close())
	Fails(t, ticket.Settle(meter.Use{}, nil), "journal is closed")
	ticket.Cancel()
	Equal(t, "used", n.Quota("calls").Used, 0)
}
