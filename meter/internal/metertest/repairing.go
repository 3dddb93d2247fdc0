package metertest

import (
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

// A RepairingFleet has a ledger, and nodes that repair their Redis from it.
type RepairingFleet struct {
	*Fleet
	Ledger     rollup.Ledger
	RecallWait time.Duration
	// Wrap, if set, stands in front of the store of each node that Node or Start runs.
	Wrap func(meter.Store) meter.Store
}

// NewRepairingFleet makes its test a parallel one.
func NewRepairingFleet(t *testing.T) *RepairingFleet {
	t.Parallel()
	return &RepairingFleet{Fleet: NewFleet(t, "redis"), Ledger: NewLedger(t), RecallWait: 20 * time.Second}
}

// NewLedger opens one in SQLite.
func NewLedger(t testing.TB) rollup.Ledger {
	db := testbed.Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "ledger")))(t)
	t.Cleanup(func() { testbed.Check(t, db.Close()) })
	return testbed.Must(sqlite.NewLedger(t.Context(), db))(t)
}

// A RepairingNode ships only when it must or is told to, so its journal often has what the ledger lacks.
type RepairingNode struct {
	*Node
	Shipper *rollup.Shipper
	Log     *testbed.Log
	Store   meter.Store // as wrapped
	epoch   atomic.Value
}

// Epoch is what the node would have on its disk.
func (n *RepairingNode) Epoch() string { return n.epoch.Load().(string) }

// Node runs a new one.
func (f *RepairingFleet) Node() *RepairingNode { return f.Start(f.T.TempDir(), "", f.RedisURL) }

// Start runs a node on a data directory that remembers an epoch.
func (f *RepairingFleet) Start(dir, epoch, redisURL string) *RepairingNode {
	return f.StartWith(dir, epoch, redisURL, f.Wrap)
}

// StartWith runs a node on a data directory, and on a store that wrap stands in front of.
func (f *RepairingFleet) StartWith(dir, epoch, redisURL string, wrap func(meter.Store) meter.Store) *RepairingNode {
	store, n := OpenRedis(f.T, redisURL), &RepairingNode{Log: testbed.NewLog(f.T)}
	if n.Store = store; wrap != nil {
		n.Store = wrap(store)
	}
	log := n.Log.Logger
	journal := testbed.Must(rollup.OpenJournal(rollup.JournalConfig{Dir: dir, SegmentSize: 1 << 20, Log: log}))(f.T)
	n.Shipper = rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: f.Ledger, Now: f.Clock.Now, Log: log})
	n.epoch.Store(epoch)
	engine := testbed.Must(meter.Start(f.T.Context(), meter.Config{
		Catalog: f.Catalog, Store: n.Store, Journal: journal, Now: f.Clock.Now, Log: log, RecallWait: f.RecallWait,
		Repair: &meter.RepairConfig{Witness: store.(meter.Witness), Ledger: f.Ledger, Shipper: n.Shipper, Epoch: epoch, Remember: func(epoch string) error {
			n.epoch.Store(epoch)
			return nil
		}},
	}))(f.T)
	n.Node = NewNode(f.T, engine, dir, journal)
	return n
}

// Snapshot returns what takes Redis back to now, in one step.
func (f *RepairingFleet) Snapshot() (rollBack func()) {
	client, prefix := testbed.RedisClient(f.T, f.RedisURL)
	dumps := testbed.Must(client.Eval(f.T.Context(), `
		local all = {}
		for _, key in ipairs(redis.call('KEYS', ARGV[1])) do table.insert(all, key); table.insert(all, redis.call('DUMP', key)) end
		return all`, nil, prefix+":*").Slice())(f.T)
	return func() { f.Replace(dumps...) }
}

// Replace empties Redis, and gives it some keys and their dumps.
func (f *RepairingFleet) Replace(dumps ...any) {
	client, prefix := testbed.RedisClient(f.T, f.RedisURL)
	testbed.Check(f.T, client.Eval(f.T.Context(), `
		for _, key in ipairs(redis.call('KEYS', ARGV[1])) do redis.call('DEL', key) end
		for i = 2, #ARGV, 2 do redis.call('RESTORE', ARGV[i], 0, ARGV[i + 1]) end
		return 1`, nil, append([]any{prefix + ":*"}, dumps...)...).Err())
}

// RepairedAfter returns once each node has been through a repair that followed a fault.
func RepairedAfter(fault func(), nodes ...*RepairingNode) {
	before := nodes[0].Epoch()
	fault()
	for _, n := range nodes {
		testbed.Eventually(n.T, "the store is repaired", func() bool {
			return n.Epoch() != before && n.Documents().Store.Ping(n.T.Context()) == nil
		})
	}
}
