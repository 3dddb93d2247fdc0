package repair_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

// use is serveAll for a node that may not have heard yet that the store is back.
func use(n *RepairingNode, key string, most int) (served int) {
	for served < most {
		switch ticket, refusal := n.Reserve(key, "/call"); {
		case refusal == nil:
			n.Settle(ticket, 0)
			served++
		case refusal.Cause == meter.Unavailable:
			time.Sleep(10 * time.Millisecond)
		default:
			return served
		}
	}
	return served
}

func TestAnEmptiedStoreComesBackExactly(t *testing.T) {
	f := newMeddledFleet(t)
	a, b := f.Node(), f.Node()
	key := a.SignUp("small")
	Must(a.Consume(t.Context(), Ask("seats", 2, "")))(t)
	a.Serve(50, key, "/call")
	b.Serve(30, key, "/call")
	inFlight := b.Admitted(key, "/five")

	RepairedAfter(func() { f.Replace() }, a, b)
	Equal(t, "seats", a.Quota("seats").Used, 2)
	Equal(t, "calls", a.Quota("calls").Used, 80)
	Equal(t, "served beside the request in flight", use(a, key, 1000), 115)
	b.Settle(inFlight, 0)
	Equal(t, "served after it", use(b, key, 1000), 0)
	Equal(t, "calls at the end", b.Quota("calls").Used, 200)

	b.Crash() // its journal must not state what came before the repair again
	Equal(t, "calls after a restart", f.Start(b.Dir, b.Epoch(), f.RedisURL).Quota("calls").Used, 200)
}

func TestARollBackNeitherRevivesAKeyNorTakesAWrite(t *testing.T) {
	f := newMeddledFleet(t)
	a := f.Node()
	key := a.SignUp("billed")
	a.Serve(60, key, "/call")
	a.Quota("calls")
	rollBack := f.Snapshot()
	a.Serve(90, key, "/call")
	a.Quota("calls")
	Check(t, a.RevokeKey(t.Context(), Operator, "acme", Must(a.Account(t.Context(), "acme"))(t).Keys[0].ID))
	cold := f.Node()

	rollBack()
	if _, refusal := cold.Reserve(key, "/call"); refusal == nil {
		t.Error("a revoked key was admitted")
	}
	a.Move("large") // it waits for the repair, and then builds on the revocation
	account := Must(a.Account(t.Context(), "acme"))(t)
	Equal(t, "the plan, and whether the key is live", []any{account.Plan, account.Keys[0].Live(f.Clock.Now())}, []any{"large", false})
	q := a.Quota("calls")
	Equal(t, "used and overage", []int64{q.Used, q.Overage}, []int64{150, 50})
}

func TestANodeThatWasDeadAtARepairBringsItsPartLater(t *testing.T) {
	f := newMeddledFleet(t)
	a, dead := f.Node(), f.Node()
	key, revoked := a.SignUp("small"), a.SignUp("small")
	a.Serve(10, revoked, "/call")
	dead.Serve(20, key, "/call")
	Check(t, dead.Shipper.Flush(t.Context()))
	dead.Serve(5, key, "/call")
	Check(t, dead.RevokeKey(t.Context(), Operator, "acme", Must(a.Account(t.Context(), "acme"))(t).Keys[1].ID))
	Eventually(t, "the other node hears of it", func() bool { return a.Identify(&meter.Ticket{}, []byte(revoked)) != nil })
	dead.Crash()

	RepairedAfter(func() { f.Replace() }, a)
	Equal(t, "calls without the dead node's last", a.Quota("calls").Used, 30)
	f.Node().Refused(revoked, "/call", meter.InvalidKey)
	RepairedAfter(func() { f.Start(dead.Dir, dead.Epoch(), f.RedisURL) }, a)
	Equal(t, "calls", a.Quota("calls").Used, 35)
}

func TestANodeThatWasCutOffAtARepairStartsAnother(t *testing.T) {
	f := newMeddledFleet(t)
	link := NewLink(t, f.RedisURL)
	a, far := f.Node(), f.Start(t.TempDir(), "", link.URL)
	key := a.SignUp("billed")
	far.Serve(20, key, "/call")
	Check(t, far.Shipper.Flush(t.Context()))
	link.Cut()
	far.Serve(5, key, "/call")
	RepairedAfter(func() { f.Replace() }, a)
	RepairedAfter(link.Mend, a)
	Equal(t, "calls", far.Quota("calls").Used, 25)
}

func TestOneEmptiedShardOfAClusterIsRepaired(t *testing.T) {
	f := newMeddledFleet(t)
	cluster := Must(StartCluster(RedisSetup{Dir: t.TempDir()}))(t)
	t.Cleanup(cluster.Close)
	n := f.Start(t.TempDir(), "", cluster.URL)
	n.Serve(20, n.SignUp("small"), "/call")
	RepairedAfter(func() {
		for _, primary := range cluster.Primaries {
			if len(primary.Client.Keys(t.Context(), "*:docs:seal").Val()) == 0 {
				Check(t, primary.Client.FlushAll(t.Context()).Err())
			}
		}
	}, n)
	Equal(t, "calls", n.Quota("calls").Used, 20)
}

// How far the limit is passed depends on timing, so it is logged; see docs/reference/recovery.md.
func TestRacingNodesCountEveryCallThroughALoss(t *testing.T) {
	t.Parallel()
	t.Run("emptied", func(t *testing.T) { raceThroughALoss(t, 0) })
	t.Run("rolled back", func(t *testing.T) { raceThroughALoss(t, 600) })
}

func raceThroughALoss(t *testing.T, keptAt int64) {
	f := newMeddledFleet(t)
	lose := make(chan func(), 1)
	if keptAt == 0 {
		lose <- func() { f.Replace() }
	}
	nodes := []*RepairingNode{f.Node(), f.Node(), f.Node()}
	key, epoch := nodes[0].SignUp("large"), nodes[0].Epoch()
	var (
		served  atomic.Int64
		clients sync.WaitGroup
	)
	for i := range 12 {
		clients.Go(func() {
			for use(nodes[i%3], key, 1) == 1 {
				switch served.Add(1) {
				case keptAt:
					rollBack := f.Snapshot()
					_, _ = nodes[0].Account(t.Context(), "acme") // a check, since the server stays the same
					lose <- rollBack
				case 800:
					(<-lose)()
				}
			}
		})
	}
	clients.Wait()
	Eventually(t, "the repaired counter has every call", func() bool {
		status, err := nodes[0].Status(t.Context(), "acme")
		return err == nil && nodes[0].Epoch() != epoch && status.Quotas[0].Used == served.Load()
	})
	t.Logf("%d over the limit", served.Load()-1000)
	if served.Load() < 1000 {
		t.Errorf("only %d of 1000 were served", served.Load())
	}
}

const rebuiltPlans = `
version: 1
meters: {calls: {}, texts: {}, mails: {}}
notices: {webhook: "http://127.0.0.1:1"}
grants:
  pack: {credits: {calls: 10}, lasts: 1d, rollover: 4}
plans:
  mixed:
    quotas:
      calls: [{limit: 50, per: day}, {limit: 5, per: month, over: bill, stripe_meter: extra}]
      texts: {limit: 4, per: rolling 7d}
      mails: {limit: 1, per: month, over: hold}
`

// Whatever an org is shown must be the same from a store that was rebuilt.
func TestARebuiltStoreShowsWhatTheOldOneDid(t *testing.T) {
	EachStore(t, func(t *testing.T, target *Fleet) {
		ctx := t.Context()
		f := serialFleet(t)
		f.Catalog = Must(catalog.Parse("plans.yaml", []byte(rebuiltPlans)))(t)
		target.Catalog, target.Clock = f.Catalog, f.Clock
		old := f.Node()
		old.SignUp("mixed")
		support := meter.Origin{Actor: "support", Reason: "goodwill"}
		Must(old.AddGrant(ctx, support, "acme", meter.NewGrant{Name: "pack"}))(t)
		Must(old.AddGrant(ctx, support, "acme", meter.NewGrant{Credits: map[string]int64{"texts": 5}}))(t)
		consume := func(name string, quantity int64) { Must(old.Consume(ctx, Ask(name, quantity, "")))(t) }
		consume("calls", 7)
		consume("texts", 6)
		f.Clock.Advance(30 * time.Hour)
		consume("calls", 3)
		consume("mails", 1)
		consume("mails", 1)
		Check(t, old.Shipper.Flush(ctx))

		rebuild := meter.Rebuild{Catalog: f.Catalog, Store: target.Store, Ledger: f.Ledger, Now: f.Clock.Now}
		Check(t, errors.Join(rebuild.Run(ctx), rebuild.Run(ctx)))
		rebuilt := target.Node()
		for _, name := range []string{"calls", "texts", "mails"} {
			got, want := rebuilt.Quota(name), old.Quota(name)
			if name == "texts" { // its units leave at the end of their step
				Equal(t, "delay", got.ResetsAt.Sub(*want.ResetsAt), time.Hour)
				got.ResetsAt = want.ResetsAt
			}
			Equal(t, name, got, want)
		}
		got, _, gotErr := rebuilt.Grants(ctx, "acme", "", 10)
		want, _, wantErr := old.Grants(ctx, "acme", "", 10)
		Check(t, errors.Join(gotErr, wantErr))
		Equal(t, "grants", got, want)
		Equal(t, "the org's jobs are done", Must(rebuilt.NewAgenda("org").Idle(ctx))(t), false)
	})
}

func TestDriftIsWhatTrafficDoesNotExplain(t *testing.T) {
	f := newMeddledFleet(t)
	n := f.Node()
	key := n.SignUp("large")
	drift := func() []int64 {
		d := Must(n.MeasureDrift(t.Context(), f.Ledger, func(ctx context.Context) error {
			n.Serve(3, key, "/call")
			n.Quota("calls")
			return n.Shipper.Flush(ctx)
		}))(t)
		return []int64{d.Ahead, d.Behind}
	}
	Equal(t, "drift", drift(), []int64{0, 0})
	gone := f.Node() // a live lease would put its counter right by itself
	gone.Serve(4, key, "/both")
	gone.Stop()
	Equal(t, "drift of a ledger that lacks a journal", drift(), []int64{7, 0}) // 4 chars, and in each of 3 windows the call that traffic does not hide
	Check(t, gone.Shipper.Flush(t.Context()))

	month := meter.Counter{Org: "acme", Meter: "chars", Window: "month:20270201T000000"}
	Check(t, f.Store.Forget(t.Context(), []meter.Counter{month}))
	Equal(t, "drift of a lost counter", drift(), []int64{0, 4})
	f.Store.Sync(t.Context(), []meter.Claim{{Counter: month, Holder: "stray", Lease: 1, Spent: []meter.Spending{{Total: 9}}}}, nil)
	Equal(t, "drift of a raised counter", drift(), []int64{5, 0})
}
