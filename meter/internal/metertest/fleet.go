// Package metertest runs engines on real stores, for the tests of meter and its parts.
package metertest

import (
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/redis"
	metersqlite "github.com/tollgate-gw/tollgate/meter/sqlite"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

// Day is 24 hours.
const Day = 24 * time.Hour

// Plans is the catalog that a fleet begins with.
const Plans = `
version: 1
upstreams: {api: {urls: ["http://127.0.0.1:1"]}}
modules: [sms, sso]
meters:
  calls: {}
  chars: {deny: {status: 413, code: too_much_text}}
  logins: {free: true}
  seats: {kind: gauge}
routes:
  - {match: /call, upstream: api, charge: {calls: 1}}
  - {match: /five, upstream: api, charge: {calls: 5}}
  - {match: /both, upstream: api, charge: {calls: 1, chars: 1}}
  - {match: /text, upstream: api, charge: {calls: 1, chars: {reserve: 40, response_header: X-Chars}}}
  - {match: /login, upstream: api, charge: {logins: 1}}
plans:
  nothing:
  trial: {quotas: {calls: {limit: 3, per: lifetime}}}
  small:
    modules: [sms]
    quotas: {calls: {limit: 200, per: month}, chars: {limit: 100, per: month}, seats: {limit: 3}}
  daily: {quotas: {calls: [{limit: 2, per: day}, {limit: 3, per: month}]}}
  soft: {quotas: {calls: {limit: 2, per: month, over: warn}}}
  billed: {quotas: {calls: {limit: 100, per: month, over: bill, stripe_meter: extra}}}
  capped: {quotas: {calls: {limit: 100, per: month, over: bill, stripe_meter: extra, cap: 20}}}
  paced: {rate: {limit: 100, per: 1h, burst: 5}, quotas: {calls: {limit: 6, per: month}}}
  quick: {rate: {limit: 1000, per: 1s, burst: 50}, quotas: {calls: {limit: unlimited}}}
  large:
    modules: [sms, sso]
    quotas: {calls: {limit: 1000, per: month}, chars: {limit: 1000, per: month}, seats: {limit: 20}}
  huge: {modules: [sms], rate: {limit: 100000000, per: 1s}, quotas: {calls: {limit: 1000000000000000, per: month}}}
`

// Operator is behind the changes that tests make.
var Operator = meter.Origin{Actor: "operator"}

// A Fleet is nodes that share one real store and one clock.
type Fleet struct {
	T        testing.TB
	Clock    *testbed.Clock
	Catalog  *catalog.Catalog
	RedisURL string // empty on SQLite
	Store    meter.Store
}

// NewFleet opens a store, "redis" or "sqlite", and has no node yet.
func NewFleet(t testing.TB, store string) *Fleet {
	f := &Fleet{T: t, Clock: testbed.NewClock("2027-02-10T00:00:00Z"), Catalog: testbed.Must(catalog.Parse("plans.yaml", []byte(Plans)))(t)}
	if store == "redis" {
		f.RedisURL = testbed.Redis(t)
		f.Store = OpenRedis(t, f.RedisURL)
		return f
	}
	db := testbed.Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "db")))(t)
	t.Cleanup(func() { testbed.Check(t, db.Close()) })
	f.Store = testbed.Must(metersqlite.NewStore(t.Context(), db, f.Clock.Now))(t)
	return f
}

// OpenRedis opens a store until the test ends.
func OpenRedis(t testing.TB, url string) meter.Store {
	store := testbed.Must(redis.Open(t.Context(), url))(t)
	t.Cleanup(func() { testbed.Check(t, store.Close()) })
	return store
}

// EachStore is the conformance harness: both stores pass every test that uses it.
func EachStore(t *testing.T, test func(*testing.T, *Fleet)) {
	for _, store := range []string{"redis", "sqlite"} {
		t.Run(store, func(t *testing.T) {
			t.Parallel()
			test(t, NewFleet(t, store))
		})
	}
}

// Node waits long for a recall, so that a slow machine is not taken for a dead node.
func (f *Fleet) Node() *Node { return f.Start(f.T.TempDir(), f.Store, 20*time.Second) }

// Start runs a node on a data directory, until the test ends.
func (f *Fleet) Start(dir string, store meter.Store, recallWait time.Duration) *Node {
	return f.start(dir, meter.Config{Store: store, RecallWait: recallWait})
}

// NodeOn runs a node that brings counters to a ledger's figures. It ships only for that, or when told to.
func (f *Fleet) NodeOn(store meter.Store, ledger rollup.Ledger) *Node {
	return f.start(f.T.TempDir(), meter.Config{Store: store, Ledger: ledger, RecallWait: 20 * time.Second})
}

func (f *Fleet) start(dir string, cfg meter.Config) *Node {
	log := testbed.NewLog(f.T)
	journal := testbed.Must(rollup.OpenJournal(rollup.JournalConfig{Dir: dir, SegmentSize: 1 << 20, Log: log.Logger}))(f.T)
	if cfg.Ledger != nil {
		cfg.Shipper = rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: cfg.Ledger, Now: f.Clock.Now, Log: log.Logger})
	}
	cfg.Catalog, cfg.Journal, cfg.Now, cfg.Log = f.Catalog, journal, f.Clock.Now, log.Logger
	n := NewNode(f.T, testbed.Must(meter.Start(f.T.Context(), cfg))(f.T), dir, journal)
	n.shipper = cfg.Shipper
	return n
}

// AddOrgs stores accounts on a plan, far faster than the engine does, and returns their keys.
func (f *Fleet) AddOrgs(count int, plan string) (keys [][]byte) {
	var docs []rollup.Document
	for i := range count {
		org, key := fmt.Sprint("org", i), fmt.Appendf(nil, "tg_%026d", i)
		hash := fmt.Sprintf("%x", sha256.Sum256(key))
		account := meter.Versioned[meter.Account]{Ref: meter.Ref{Scope: org, Kind: "account", ID: "account"}, Value: meter.Account{
			Org: org, Plan: plan, CreatedAt: f.Clock.Now(), Keys: []meter.Key{{ID: "key_" + hash[:12], Hash: hash, Last4: "0000", CreatedAt: f.Clock.Now()}},
		}}
		keys, docs = append(keys, key), append(docs, account.Next(),
			rollup.Document{Kind: "key", ID: hash, Version: 1, Body: `"` + org + `"`}, rollup.Document{Kind: "org", ID: org, Version: 1, Body: `"` + org + `"`})
	}
	for page := range slices.Chunk(docs, 1000) {
		testbed.Check(f.T, f.Store.Overwrite(f.T.Context(), page))
	}
	return keys
}
