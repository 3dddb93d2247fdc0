package admit_test

import (
	"cmp"
	"context"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

// pass lets seconds of housekeeping go by, each with its round to the store.
func pass(n *Node, seconds int) {
	for range seconds {
		n.Tick()
		n.Quota("calls")
	}
}

func TestMixedQuantitiesOnRacingNodesUseEveryCreditAndNoMore(t *testing.T) {
	for plan, most := range map[string]int64{"blocked": 190, "rolling": 190, "capped": 210, "billed": 0} {
		t.Run(plan, func(t *testing.T) {
			EachStore(t, func(t *testing.T, f *Fleet) {
				first, key := f.CreditNode(plan)
				first.Credit("chars", 25, time.Time{})
				var ids []string
				for _, units := range []int64{7, 29, 2, 13, 39} {
					ids = append(ids, first.Credit("calls", units, time.Time{}))
				}
				nodes := []*Node{first, f.Node(), f.Node()}
				var (
					served atomic.Int64
					wg     sync.WaitGroup
				)
				for i := range 18 {
					wg.Go(func() {
						n, random := nodes[i%3], rand.New(rand.NewPCG(7, uint64(i)))
						for range 5 {
							route := f.Catalog.Routes[random.IntN(3)]
							ticket, refusal := n.Reserve(key, route.Match)
							if refusal == nil {
								time.Sleep(time.Duration(random.IntN(3)) * time.Millisecond) // the upstream's part
								n.Settle(ticket, 0)
								served.Add(route.Charges[0].Quantity)
							} else if most == 0 || refusal.Cause != meter.QuotaExceeded {
								t.Errorf("%s was refused: %+v", route.Match, refusal)
							}
						}
					})
				}
				wg.Wait()
				if most > 0 {
					Equal(t, "served", served.Add(first.ServeAll(key)), most)
				}
				for _, n := range nodes {
					n.Quota("calls")
				}
				var credited int64
				for _, id := range ids {
					credited += first.GrantStatus(id).Used["calls"]
				}
				Equal(t, "credited and billed", []int64{credited, first.Quota("calls").Overage}, []int64{90, served.Load() - 190})
			})
		})
	}
}

// A meddlingStore lets a test act on each answer before the node hears it.
type meddlingStore struct {
	meter.Store
	meddle func(*meter.Claim)
}

func (s meddlingStore) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	s.Store.Sync(ctx, claims, draws)
	for i := range claims {
		s.meddle(&claims[i])
	}
}

func TestAnAllowanceInFlightElsewhereRefusesNothingThatCreditsCover(t *testing.T) {
	f := NewFleet(t, "sqlite")
	a, key := f.CreditNode("billed")
	a.Credit("calls", 500, time.Time{})
	var inFlight *meter.Ticket
	var b *Node
	b = f.Start(t.TempDir(), meddlingStore{f.Store, func(c *meter.Claim) {
		switch {
		case c.Award.Held >= c.Least || c.Award.Unanswered > 0 || inFlight == nil:
		case c.Need < 40+21+30:
			c.Award.Unanswered = 1 // until both consumes wait
		default:
			b.Settle(inFlight, 40)
			inFlight = nil
		}
	}}, time.Minute)
	defer a.Admitted(key, "/stream").Cancel()
	inFlight = b.Admitted(key, "/stream")
	var wg sync.WaitGroup
	for _, quantity := range []int64{21, 30} {
		wg.Go(func() {
			if got := Says(b.Consume(t.Context(), Ask("calls", quantity, ""))); !strings.HasPrefix(got, "ok") {
				t.Errorf("a consume of %d got %s", quantity, got)
			}
		})
	}
	wg.Wait()
}

// Each counter has room for one of two requests, but not for the same one.
func TestRequestsThatEachLackAnotherCounterAreDecided(t *testing.T) {
	f := NewFleet(t, "sqlite")
	a := f.Node()
	key := []byte(a.SignUp("small"))
	reserve := func(n *Node, calls, chars int64) *meter.Refusal {
		var ticket meter.Ticket
		return cmp.Or(n.Identify(&ticket, key), ticket.Reserve([]catalog.Charge{
			{Meter: f.Catalog.Meter("calls"), Quantity: calls}, {Meter: f.Catalog.Meter("chars"), Quantity: chars},
		}))
	}
	Equal(t, "in flight elsewhere", reserve(a, 193, 99), nil)
	bothWait := false
	b := f.Start(t.TempDir(), meddlingStore{f.Store, func(c *meter.Claim) {
		if bothWait = bothWait || c.Need == 3+11; !bothWait && c.Award.Held < c.Least {
			c.Award.Unanswered = 1
		}
	}}, 5*time.Second)
	var wg sync.WaitGroup
	for calls, chars := range map[int64]int64{3: 2, 11: 1} {
		wg.Go(func() {
			if refusal := reserve(b, calls, chars); refusal == nil || refusal.Cause != meter.QuotaExceeded {
				t.Errorf("%d calls and %d chars got %+v", calls, chars, refusal)
			}
		})
	}
	wg.Wait()
}

func TestALongRequestPaysForWhatItCostsBeyondItsReservation(t *testing.T) {
	for _, plan := range []string{"blocked", "billed", "capped"} {
		t.Run(plan, func(t *testing.T) {
			n, key := NewFleet(t, "sqlite").CreditNode(plan)
			id := n.Credit("calls", 50, time.Time{})
			ticket := n.Admitted(key, "/stream")
			pass(n, 12)
			n.Settle(ticket, 160)
			Equal(t, "used of the plan and of the grant", []int64{n.Quota("calls").Used, n.GrantStatus(id).Used["calls"]}, []int64{110, 50})
			pass(n, 62)
			Equal(t, "orgs with leases afterwards", n.OpenLeases(), 0)
		})
	}
}

func TestALongRequestHearsOfCreditsSpentMeanwhile(t *testing.T) {
	f := NewFleet(t, "sqlite")
	a, key := f.CreditNode("billed")
	id := a.Credit("calls", 50, time.Time{})
	ticket, b := a.Admitted(key, "/stream"), f.Node()
	Equal(t, "credited elsewhere", Must(b.Consume(t.Context(), Ask("calls", 110, "")))(t).Credited, 50)
	b.Quota("calls")
	pass(a, 1)
	a.Settle(ticket, 130)
	Equal(t, "billed and credited", []int64{a.Quota("calls").Overage, a.GrantStatus(id).Used["calls"]}, []int64{90, 50})
}

func TestARequestAfterARestHearsOfWhatWasSpentMeanwhile(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		millionCalls(f)
		a, b := f.Node(), f.Node()
		key := a.SignUp("billed")
		id := a.Credit("calls", 5000, time.Time{})
		a.Settle(a.Admitted(key, "/stream"), 10)
		pass(a, 2)
		Must(b.Consume(t.Context(), Ask("calls", 998_990, "")))(t) // leaves 1,000, and so recalls nothing
		b.Stop()
		a.Idle(30)
		a.Settle(a.Admitted(key, "/stream"), 3000)
		Equal(t, "billed and credited", []int64{a.Quota("calls").Overage, a.GrantStatus(id).Used["calls"]}, []int64{0, 2000})
	})
}

func TestAVerdictAfterARestCountsWhatWasSpentMeanwhile(t *testing.T) {
	for name, call := range map[string]func(*meter.Engine, context.Context, meter.Ask) (meter.Verdict, error){
		"check": (*meter.Engine).Check, "consume": (*meter.Engine).Consume,
	} {
		t.Run(name, func(t *testing.T) {
			f := NewFleet(t, "sqlite")
			a, _ := f.CreditNode("billed")
			Must(a.Consume(t.Context(), Ask("calls", 10, "")))(t)
			pass(a, 1)
			b := f.Node()
			Must(b.Consume(t.Context(), Ask("calls", 88, "")))(t)
			b.Stop()
			a.Idle(1)
			Equal(t, "billable", Must(call(a.Engine, t.Context(), Ask("calls", 5, "")))(t).Billable, 3)
		})
	}
}

func TestAReservationThatReachesIntoOverageStillChecksTheAllowance(t *testing.T) {
	for _, plan := range []string{"billed", "capped"} {
		t.Run(plan, func(t *testing.T) {
			f := NewFleet(t, "sqlite")
			a, key := f.CreditNode(plan)
			Must(a.Consume(t.Context(), Ask("calls", 89, "")))(t)
			id := a.Credit("calls", 25, time.Time{})
			a.Serve(1, key, "/call")
			a.Quota("calls")
			b := f.Node()
			Must(b.Consume(t.Context(), Ask("calls", 10, "")))(t) // the last of the allowance
			b.Quota("calls")
			a.Settle(a.Admitted(key, "/stream"), 8)
			Equal(t, "billed and credited", []int64{a.Quota("calls").Overage, a.GrantStatus(id).Used["calls"]}, []int64{0, 8})
		})
	}
}

func TestVerdictsStayRightWhenTheLastGrantEnds(t *testing.T) {
	for _, plan := range []string{"billed", "capped"} {
		t.Run(plan, func(t *testing.T) {
			f := NewFleet(t, "sqlite")
			n, _ := f.CreditNode(plan)
			n.Credit("calls", 5, f.Clock.Now().Add(time.Hour))
			Equal(t, "with credits", Says(n.Consume(t.Context(), Ask("calls", 100, ""))), "ok 5 0")
			f.Clock.Advance(time.Hour)
			Equal(t, "without", Says(n.Consume(t.Context(), Ask("calls", 3, ""))), "ok 0 3")
		})
	}
}

func TestAdmittingAndSettlingAllocateNothing(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n, secret := f.CreditNode("billed")
	var ticket meter.Ticket
	key := []byte(secret)
	call := func() {
		if n.Identify(&ticket, key) != nil || ticket.Reserve(f.Catalog.Routes[0].Charges) != nil || ticket.Settle(meter.Use{Status: 200}, nil) != nil {
			t.Fatal("refused")
		}
	}
	Equal(t, "allocations on the plan", testing.AllocsPerRun(5000, call), 0)
	n.Credit("calls", 1e9, time.Time{})
	Equal(t, "allocations on credits", testing.AllocsPerRun(5000, call), 0)
}

// Whatever is cancelled, costs more or less, or is cut short by a crash, the
// counters add up to what was charged.
func TestCountersAddUpAfterCrashesAndChangesInMidRequest(t *testing.T) {
	for _, plan := range []string{"blocked", "billed", "capped"} {
		t.Run(plan, func(t *testing.T) {
			f := NewFleet(t, "sqlite")
			n, key := f.CreditNode(plan)
			random := rand.New(rand.NewPCG(3, 4))
			var (
				open    []*meter.Ticket
				ids     []string
				charged int64
			)
			for range 400 {
				switch roll := random.IntN(100); {
				case roll < 8:
					ids = append(ids, n.Credit("calls", 1+random.Int64N(120), f.Clock.Now().Add(time.Duration(1+random.IntN(9))*time.Hour)))
				case roll < 10 && len(ids) > 0:
					Check(t, n.RevokeGrant(t.Context(), Operator, "acme", ids[random.IntN(len(ids))]))
				case roll < 14:
					f.Clock.Advance(time.Hour)
					pass(n, 11)
				case roll < 16:
					n.Crash()
					n, open = f.Start(n.Dir, f.Store, 0), nil
				case roll < 55:
					if ticket, refusal := n.Reserve(key, "/stream"); refusal == nil {
						open = append(open, ticket)
					} else if plan == "billed" || refusal.Cause != meter.QuotaExceeded {
						t.Fatalf("refused: %+v", refusal)
					}
				case len(open) == 0:
				case roll < 65:
					open[0].Cancel()
					open = open[1:]
				default:
					cost := random.Int64N(70)
					n.Settle(open[0], cost)
					open, charged = open[1:], charged+cost
				}
			}
			var credited int64
			for _, id := range ids {
				g := n.GrantStatus(id)
				if credited += g.Used["calls"]; g.Used["calls"] > g.Credits["calls"] {
					t.Errorf("%d of %d credits were spent", g.Used["calls"], g.Credits["calls"])
				}
			}
			if credited < 200 {
				t.Errorf("only %d credits were spent", credited)
			}
			Equal(t, "on the counters", n.Quota("calls").Used+credited, charged)
		})
	}
}

func TestARefusalAtTheCapNamesIt(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n, key := f.CreditNode("capped")
	n.Spend(120)
	_, refusal := n.Reserve(key, "/call")
	Equal(t, "refusal", refusal.Detail, "The quota of 100 calls for this month, with overage capped at 20, has no room for this request.")
	steps := Must(n.Rehearse(t.Context(), "acme", "GET", f.Catalog.Routes[0]))(t).Steps
	Equal(t, "explanation", steps[2].Detail, "It needs 1 calls, with 0 of 100 left (month). More are billed, but the cap of 20 has no room for this request.")
}
