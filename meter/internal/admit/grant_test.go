package admit_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

const grantOffers = `
grants:
  pack: {credits: {calls: 100}, lasts: month, rollover: 30, billable: true, stripe_prices: [price_pack]}
  pilot: {modules: [sso], lasts: 14d}
`

func sellGrants(f *Fleet) {
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(Plans+grantOffers)))(f.T)
}

func TestCreditsAreSpentAfterThePlanAndSoonestExpiryFirst(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("small")
		lasting, late, soon := n.Credit("calls", 10, time.Time{}), n.Credit("calls", 10, f.Clock.Now().Add(60*Day)), n.Credit("calls", 10, f.Clock.Now().Add(Day))
		Equal(t, "standing", n.Serve(1, key, "/call")[0].Remaining, 229)
		verdict := Must(n.Consume(t.Context(), Ask("calls", 212, "job")))(t)
		Equal(t, "credited and remaining", []int64{verdict.Credited, *verdict.Remaining}, []int64{13, 17})
		Equal(t, "used", []int64{n.GrantStatus(soon).Used["calls"], n.GrantStatus(late).Used["calls"], n.GrantStatus(lasting).Used["calls"]}, []int64{10, 3, 0})
		q := n.Quota("calls")
		Equal(t, "quota", fmt.Sprint(q.Used, *q.Remaining, q.Credits, " ", q.Level), "200 17 17 orange")
		Equal(t, "too many", Says(n.Consume(t.Context(), Ask("calls", 18, ""))), "limit_reached 17 0")

		n.Crash() // the journal settles the lots too
		f.Clock.Set("2027-03-01T00:00:00Z")
		Equal(t, "served in the next month", f.Start(n.Dir, f.Store, 0).ServeAll(key), 217)
	})
}

func TestUnspentCreditsRollOverOnceUpToTheCap(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		sellGrants(f)
		n := f.Node()
		key := n.SignUp("trial")
		n.ServeAll(key)
		Equal(t, "hint", n.Refused(key, "/call", meter.QuotaExceeded).UpgradeHint, "The pack purchase or the small plan allows more.")
		buy := meter.NewGrant{Name: "pack", IdempotencyKey: "order-1"}
		id := Must(n.AddGrant(t.Context(), Operator, "acme", buy))(t).ID
		Equal(t, "billable", Says(n.Consume(t.Context(), Ask("calls", 40, ""))), "ok 60 40")
		f.Clock.Set("2027-03-01T00:00:00Z")
		Equal(t, "after the roll-over", Says(n.Consume(t.Context(), Ask("calls", 5, ""))), "ok 25 5")
		f.Clock.Set("2027-04-01T00:00:00Z")
		n.Refused(key, "/call", meter.QuotaExceeded)

		again := Must(n.AddGrant(t.Context(), Operator, "acme", buy))(t)
		Equal(t, "a late repeat", fmt.Sprint(again.ID, again.State, again.Used), id+"expiredmap[calls:45]")
		buy.Quantity = 2
		_, err := n.AddGrant(t.Context(), Operator, "acme", buy)
		Fails(t, err, "idempotency key")
	})
}

func TestAGrantOpensWhatThePlanLacks(t *testing.T) {
	f := NewFleet(t, "sqlite")
	sellGrants(f)
	n := f.Node()
	n.SignUp("nothing")
	n.Credit("chars", 1, time.Time{})
	Equal(t, "the one use", Says(n.Consume(t.Context(), Ask("chars", 1, ""))), "ok 0 0")
	Equal(t, "another", Says(n.Consume(t.Context(), Ask("chars", 1, ""))), "billing_required 0 0")

	Must(n.AddGrant(t.Context(), Operator, "acme", meter.NewGrant{Name: "pilot"}))(t)
	for _, want := range []meter.ModuleState{meter.ModuleOn, meter.ModuleLocked} {
		Equal(t, "module", Must(n.Status(t.Context(), "acme"))(t).Modules["sso"], want)
		f.Clock.Advance(14 * Day)
	}
}

func TestACostKnownAfterwardsIsPlacedInOrder(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n := f.Node()
	key := n.SignUp("small")
	id := n.Credit("chars", 100, time.Time{})
	for _, step := range []struct{ cost, plan, credits int64 }{{90, 90, 0}, {15, 100, 5}, {70, 100, 75}} {
		n.Settle(n.Admitted(key, "/text"), step.cost)
		Equal(t, "used", []int64{n.Quota("chars").Used, n.GrantStatus(id).Used["chars"]}, []int64{step.plan, step.credits})
	}
	n.Refused(key, "/text", meter.QuotaExceeded)
}

func TestRacingNodesSpendEachCreditOnceAndBillOnlyTheRest(t *testing.T) {
	for plan, want := range map[string]struct{ served, overage int64 }{"small": {350, 0}, "billed": {600, 350}, "capped": {270, 20}} {
		t.Run(plan, func(t *testing.T) {
			EachStore(t, func(t *testing.T, f *Fleet) {
				first := f.Node()
				key := first.SignUp(plan)
				ids := []string{first.Credit("calls", 73, time.Time{}), first.Credit("calls", 77, f.Clock.Now().Add(Day))}
				nodes := []*Node{first, f.Node(), f.Node()}
				var (
					served atomic.Int64
					wg     sync.WaitGroup
				)
				for i := range 12 {
					wg.Go(func() {
						for range 10 {
							if ticket, refusal := nodes[i%3].Reserve(key, "/five"); refusal == nil {
								nodes[i%3].Settle(ticket, 0)
								served.Add(5)
							}
						}
					})
				}
				wg.Wait()
				for _, n := range nodes {
					n.Quota("calls")
				}
				Equal(t, "served, overage and credits used",
					[]int64{served.Load(), first.Quota("calls").Overage, first.GrantStatus(ids[0]).Used["calls"], first.GrantStatus(ids[1]).Used["calls"]},
					[]int64{want.served, want.overage, 73, 77})
			})
		})
	}
}

// The reference is a month's two numbers and a list of balances.
func TestGrantsAgreeWithAPlainListOfBalances(t *testing.T) {
	type balance struct {
		left    int64
		expires time.Time
	}
	terms := map[string]struct{ limit, most int64 }{"small": {200, 0}, "billed": {100, 1 << 40}, "capped": {100, 20}}
	EachStore(t, func(t *testing.T, f *Fleet) {
		nodes, plan := []*Node{f.Node(), f.Node()}, "small"
		nodes[0].SignUp(plan)
		var (
			balances          []*balance
			included, overage int64
			outcomes          = map[string]int{}
		)
		random, month := rand.New(rand.NewPCG(21, 22)), f.Clock.Now().Month()
		for step := range 500 {
			now, n, quantity := f.Clock.Now(), nodes[random.IntN(2)], 1+random.Int64N(25)
			if now.Month() != month {
				month, included, overage = now.Month(), 0, 0
			}
			balances = slices.DeleteFunc(balances, func(b *balance) bool { return !now.Before(b.expires) })
			slices.SortStableFunc(balances, func(a, b *balance) int { return a.expires.Compare(b.expires) })
			fromPlan, credits := min(quantity, max(0, terms[plan].limit-included)), int64(0)
			for _, b := range balances {
				credits += b.left
			}
			credited := min(quantity-fromPlan, credits)
			billed := quantity - fromPlan - credited

			got := Must(n.Consume(t.Context(), Ask("calls", quantity, fmt.Sprint("job", step))))(t)
			what := fmt.Sprintf("step %d, %d on %s: ", step, quantity, plan)
			Equal(t, what+"admitted", got.Verdict == "ok", billed <= max(0, terms[plan].most-overage))
			if outcomes[fmt.Sprint(got.Verdict, got.Credited > 0)]++; got.Verdict == "ok" {
				Equal(t, what+"credited", got.Credited, credited)
				included, overage = included+fromPlan, overage+billed
				for _, b := range balances {
					spent := min(credited, b.left)
					b.left, credited = b.left-spent, credited-spent
				}
			}

			roll := random.IntN(100)
			if roll >= 22 {
				continue
			}
			nodes[1].Quota("calls")
			Equal(t, what+"overage", nodes[0].Quota("calls").Overage, overage)
			switch {
			case roll < 12:
				b := &balance{1 + random.Int64N(90), now.Add(time.Duration(1+random.IntN(900)) * time.Hour)}
				n.Credit("calls", b.left, b.expires)
				balances = append(balances, b)
			case roll < 16:
				plan = []string{"small", "billed", "capped"}[random.IntN(3)]
			default:
				f.Clock.Advance(time.Duration(random.IntN(20*24)) * time.Hour)
			}
			for _, n := range nodes {
				n.Move(plan)
			}
		}
		for _, outcome := range []string{"okfalse", "oktrue", "limit_reachedfalse"} {
			if outcomes[outcome] < 25 {
				t.Fatalf("too few of one kind: %v", outcomes)
			}
		}
	})
}
