package meter_test

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

// A mendingFleet has a ledger, and nodes that repair their Redis from it.
type mendingFleet struct {
	*fleet
	ledger rollup.Ledger
}

func newMendingFleet(t *testing.T) *mendingFleet {
	t.Parallel()
	return &mendingFleet{newFleet(t, "redis"), newLedger(t)}
}

func newLedger(t *testing.T) rollup.Ledger {
	db := Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "ledger")))(t)
	t.Cleanup(func() { Check(t, db.Close()) })
	return Must(sqlite.NewLedger(t.Context(), db))(t)
}

// A mendingNode ships only in a repair or when told to, so its journal always has what the ledger lacks.
type mendingNode struct {
	*node
	shipper *rollup.Shipper
	epoch   atomic.Value
	store   *meddledStore
	log     *Log
}

func (f *mendingFleet) node() *mendingNode { return f.start(f.T.TempDir(), "", f.RedisURL) }

func (f *mendingFleet) start(dir, epoch, redisURL string) *mendingNode {
	store := openRedis(f.T, redisURL).(*redis.Store)
	n := &mendingNode{store: &meddledStore{Store: store}, log: NewLog(f.T)}
	log := n.log.Logger
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: dir, SegmentSize: 1 << 20, Log: log}))(f.T)
	n.shipper = rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: f.ledger, Now: f.Clock.Now, Log: log})
	n.epoch.Store(epoch)
	engine := Must(meter.Start(f.T.Context(), meter.Config{
		Catalog: f.Catalog, Store: n.store, Journal: journal, Now: f.Clock.Now, Log: log, RecallWait: 20 * time.Second,
		Repair: &meter.RepairConfig{Witness: store, Ledger: f.ledger, Shipper: n.shipper, Epoch: epoch, Remember: func(epoch string) error {
			n.epoch.Store(epoch)
			return nil
		}},
	}))(f.T)
	n.node = &node{metertest.NewNode(f.T, engine, dir, journal)}
	f.T.Cleanup(n.Crash)
	return n
}

// snapshot returns what takes Redis back to now, in one step.
func (f *mendingFleet) snapshot() (rollBack func()) {
	client, prefix := RedisClient(f.T, f.RedisURL)
	dumps := Must(client.Eval(f.T.Context(), `
		local all = {}
		for _, key in ipairs(redis.call('KEYS', ARGV[1])) do table.insert(all, key); table.insert(all, redis.call('DUMP', key)) end
		return all`, nil, prefix+":*").Slice())(f.T)
	return func() { f.replace(dumps...) }
}

// replace empties Redis, and gives it some keys and their dumps.
func (f *mendingFleet) replace(dumps ...any) {
	client, prefix := RedisClient(f.T, f.RedisURL)
	Check(f.T, client.Eval(f.T.Context(), `
		for _, key in ipairs(redis.call('KEYS', ARGV[1])) do redis.call('DEL', key) end
		for i = 2, #ARGV, 2 do redis.call('RESTORE', ARGV[i], 0, ARGV[i + 1]) end
		return 1`, nil, append([]any{prefix + ":*"}, dumps...)...).Err())
}

// repairedAfter returns once each node has been through a repair that followed a fault.
func repairedAfter(fault func(), nodes ...*mendingNode) {
	before := nodes[0].epoch.Load()
	fault()
	for _, n := range nodes {
		Eventually(n.T, "the store is repaired", func() bool {
			return n.epoch.Load() != before && n.Documents().Store.Ping(n.T.Context()) == nil
		})
	}
}

// use is serveAll for a node that may not have heard yet that the store is back.
func (n *mendingNode) use(key string, most int) (served int) {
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
	f := newMendingFleet(t)
	a, b := f.node(), f.node()
	key := a.SignUp("small")
	Must(a.Consume(t.Context(), ask("seats", 2, "")))(t)
	a.Serve(50, key, "/call")
	b.Serve(30, key, "/call")
	inFlight := b.Admitted(key, "/five")

	repairedAfter(func() { f.replace() }, a, b)
	Equal(t, "seats", a.Quota("seats").Used, 2)
	Equal(t, "calls", a.Quota("calls").Used, 80)
	Equal(t, "served beside the request in flight", a.use(key, 1000), 115)
	b.Settle(inFlight, 0)
	Equal(t, "served after it", b.use(key, 1000), 0)
	Equal(t, "calls at the end", b.Quota("calls").Used, 200)

	b.Crash() // its journal must not state what came before the repair again
	Equal(t, "calls after a restart", f.start(b.Dir, b.epoch.Load().(string), f.RedisURL).Quota("calls").Used, 200)
}

func TestARollBackNeitherRevivesAKeyNorTakesAWrite(t *testing.T) {
	f := newMendingFleet(t)
	a := f.node()
	key := a.SignUp("billed")
	a.Serve(60, key, "/call")
	a.Quota("calls")
	rollBack := f.snapshot()
	a.Serve(90, key, "/call")
	a.Quota("calls")
	Check(t, a.RevokeKey(t.Context(), operator, "acme", Must(a.Account(t.Context(), "acme"))(t).Keys[0].ID))
	cold := f.node()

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
	f := newMendingFleet(t)
	a, dead := f.node(), f.node()
	key, revoked := a.SignUp("small"), a.SignUp("small")
	a.Serve(10, revoked, "/call")
	dead.Serve(20, key, "/call")
	Check(t, dead.shipper.Flush(t.Context()))
	dead.Serve(5, key, "/call")
	Check(t, dead.RevokeKey(t.Context(), operator, "acme", Must(a.Account(t.Context(), "acme"))(t).Keys[1].ID))
	Eventually(t, "the other node hears of it", func() bool { return a.Identify(&meter.Ticket{}, []byte(revoked)) != nil })
	dead.Crash()

	repairedAfter(func() { f.replace() }, a)
	Equal(t, "calls without the dead node's last", a.Quota("calls").Used, 30)
	f.node().Refused(revoked, "/call", meter.InvalidKey)
	repairedAfter(func() { f.start(dead.Dir, dead.epoch.Load().(string), f.RedisURL) }, a)
	Equal(t, "calls", a.Quota("calls").Used, 35)
}

func TestANodeThatWasCutOffAtARepairStartsAnother(t *testing.T) {
	f := newMendingFleet(t)
	link := NewLink(t, f.RedisURL)
	a, far := f.node(), f.start(t.TempDir(), "", link.URL)
	key := a.SignUp("billed")
	far.Serve(20, key, "/call")
	Check(t, far.shipper.Flush(t.Context()))
	link.Cut()
	far.Serve(5, key, "/call")
	repairedAfter(func() { f.replace() }, a)
	repairedAfter(link.Mend, a)
	Equal(t, "calls", far.Quota("calls").Used, 25)
}

func TestOneEmptiedShardOfAClusterIsRepaired(t *testing.T) {
	f := newMendingFleet(t)
	cluster := Must(StartCluster(RedisSetup{Dir: t.TempDir()}))(t)
	t.Cleanup(cluster.Close)
	n := f.start(t.TempDir(), "", cluster.URL)
	n.Serve(20, n.SignUp("small"), "/call")
	repairedAfter(func() {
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
	f := newMendingFleet(t)
	lose := make(chan func(), 1)
	if keptAt == 0 {
		lose <- func() { f.replace() }
	}
	nodes := []*mendingNode{f.node(), f.node(), f.node()}
	key, epoch := nodes[0].SignUp("large"), nodes[0].epoch.Load()
	var (
		served  atomic.Int64
		clients sync.WaitGroup
	)
	for i := range 12 {
		clients.Go(func() {
			for nodes[i%3].use(key, 1) == 1 {
				switch served.Add(1) {
				case keptAt:
					rollBack := f.snapshot()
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
		return err == nil && nodes[0].epoch.Load() != epoch && status.Quotas[0].Used == served.Load()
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
	eachStore(t, func(t *testing.T, target *fleet) {
		ctx := t.Context()
		f := &mendingFleet{newFleet(t, "redis"), newLedger(t)}
		f.Catalog = Must(catalog.Parse("plans.yaml", []byte(rebuiltPlans)))(t)
		target.Catalog, target.Clock = f.Catalog, f.Clock
		old := f.node()
		old.SignUp("mixed")
		support := meter.Origin{Actor: "support", Reason: "goodwill"}
		Must(old.AddGrant(ctx, support, "acme", meter.NewGrant{Name: "pack"}))(t)
		Must(old.AddGrant(ctx, support, "acme", meter.NewGrant{Credits: map[string]int64{"texts": 5}}))(t)
		consume := func(name string, quantity int64) { Must(old.Consume(ctx, ask(name, quantity, "")))(t) }
		consume("calls", 7)
		consume("texts", 6)
		f.Clock.Advance(30 * time.Hour)
		consume("calls", 3)
		consume("mails", 1)
		consume("mails", 1)
		Check(t, old.shipper.Flush(ctx))

		rebuild := meter.Rebuild{Catalog: f.Catalog, Store: target.Store, Ledger: f.ledger, Now: f.Clock.Now}
		Check(t, errors.Join(rebuild.Run(ctx), rebuild.Run(ctx)))
		rebuilt := target.node()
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
		Equal(t, "the org's chores are done", Must(rebuilt.NewAgenda("org").Idle(ctx))(t), false)
	})
}

func TestDriftIsWhatTrafficDoesNotExplain(t *testing.T) {
	f := newMendingFleet(t)
	n := f.node()
	key := n.SignUp("large")
	drift := func() []int64 {
		d := Must(n.MeasureDrift(t.Context(), f.ledger, func(ctx context.Context) error {
			n.Serve(3, key, "/call")
			n.Quota("calls")
			return n.shipper.Flush(ctx)
		}))(t)
		return []int64{d.Ahead, d.Behind}
	}
	Equal(t, "drift", drift(), []int64{0, 0})
	gone := f.node() // a live lease would put its counter right by itself
	gone.Serve(4, key, "/both")
	gone.Stop()
	Equal(t, "drift of a ledger that lacks a journal", drift(), []int64{7, 0}) // 4 chars, and in each of 3 windows the call that traffic does not hide
	Check(t, gone.shipper.Flush(t.Context()))

	month := meter.Counter{Org: "acme", Meter: "chars", Window: "month:20270201T000000"}
	Check(t, f.Store.Forget(t.Context(), []meter.Counter{month}))
	Equal(t, "drift of a lost counter", drift(), []int64{0, 4})
	f.Store.Sync(t.Context(), []meter.Claim{{Counter: month, Holder: "stray", Lease: 1, Spent: []meter.Spending{{Total: 9}}}}, nil)
	Equal(t, "drift of a raised counter", drift(), []int64{5, 0})
}
