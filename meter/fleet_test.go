package meter_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/redis"
	metersqlite "github.com/tollgate-gw/tollgate/meter/sqlite"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

const plans = `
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

var operator = meter.Origin{Actor: "operator"}

// A fleet is nodes that share one real store and one clock.
type fleet struct {
	t        testing.TB
	clock    *Clock
	catalog  *catalog.Catalog
	redisURL string // empty on SQLite
	store    meter.Store
	metrics  *prometheus.Registry // of a live node
}

func newFleet(t testing.TB, store string) *fleet {
	f := &fleet{t: t, clock: NewClock("2027-02-10T00:00:00Z"), catalog: Must(catalog.Parse("plans.yaml", []byte(plans)))(t)}
	if store == "redis" {
		f.redisURL = Redis(t)
		f.store = openRedis(t, f.redisURL)
		return f
	}
	db := Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "db")))(t)
	t.Cleanup(func() { Check(t, db.Close()) })
	f.store = Must(metersqlite.NewStore(t.Context(), db, f.clock.Now))(t)
	return f
}

func openRedis(t testing.TB, url string) meter.Store {
	store := Must(redis.Open(t.Context(), url))(t)
	t.Cleanup(func() { Check(t, store.Close()) })
	return store
}

// eachStore is the conformance harness: both stores pass every test that uses it.
func eachStore(t *testing.T, test func(*testing.T, *fleet)) {
	for _, store := range []string{"redis", "sqlite"} {
		t.Run(store, func(t *testing.T) {
			t.Parallel()
			test(t, newFleet(t, store))
		})
	}
}

type node struct {
	*meter.Engine
	t       testing.TB
	dir     string
	journal *rollup.Journal
}

// node waits long for a recall, so that a slow machine is not taken for a dead node.
func (f *fleet) node() *node { return f.start(f.t.TempDir(), f.store, 20*time.Second) }

func (f *fleet) start(dir string, store meter.Store, recallWait time.Duration) *node {
	log := NewLog(f.t)
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: dir, SegmentSize: 1 << 20, Log: log.Logger}))(f.t)
	engine := Must(meter.Start(f.t.Context(), meter.Config{
		Catalog: f.catalog, Store: store, Journal: journal, Now: f.clock.Now, Log: log.Logger, RecallWait: recallWait,
	}))(f.t)
	n := &node{engine, f.t, dir, journal}
	f.t.Cleanup(n.crash)
	return n
}

// crash stops the node without a word to the store.
func (n *node) crash() {
	n.Halt()
	Check(n.t, n.journal.Close())
}

func (n *node) stop() {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	Check(n.t, n.Close(ctx))
}

// signUp creates the org acme and returns a key of its.
func (n *node) signUp(plan string) string { return n.signUpOrg("acme", plan) }

func (n *node) signUpOrg(org, plan string) string {
	Must(n.PutOrg(n.t.Context(), operator, org, meter.OrgChange{Plan: &plan}))(n.t)
	_, secret, err := n.CreateKey(n.t.Context(), operator, org, "", time.Time{})
	Check(n.t, err)
	return secret
}

func (n *node) move(plan string) {
	Must(n.PutOrg(n.t.Context(), operator, "acme", meter.OrgChange{Plan: &plan}))(n.t)
}

func (n *node) reserve(key, path string) (*meter.Ticket, *meter.Refusal) {
	t := &meter.Ticket{}
	if refusal := n.Identify(t, []byte(key)); refusal != nil {
		return t, refusal
	}
	for _, route := range n.Catalog().Routes {
		if route.Match == path {
			return t, t.Reserve(route.Charges)
		}
	}
	panic("no route " + path)
}

func (n *node) admitted(key, path string) *meter.Ticket {
	n.t.Helper()
	t, refusal := n.reserve(key, path)
	if refusal != nil {
		n.t.Fatalf("%s was refused: %+v", path, refusal)
	}
	return t
}

func (n *node) refused(key, path string, cause meter.Cause) *meter.Refusal {
	n.t.Helper()
	_, refusal := n.reserve(key, path)
	if refusal == nil || refusal.Cause != cause {
		n.t.Fatalf("%s got %+v, want %s", path, refusal, cause)
	}
	return refusal
}

func (n *node) settle(t *meter.Ticket, cost int64) {
	if err := t.Settle(meter.Use{Status: 200}, func(*catalog.Charge) (int64, bool) { return cost, true }); err != nil {
		n.t.Error(err)
	}
}

// serve makes calls that must all be admitted, and returns the last one's standings.
func (n *node) serve(calls int, key, path string) (standings []meter.Standing) {
	n.t.Helper()
	for range calls {
		t := n.admitted(key, path)
		n.settle(t, 0)
		standings = t.Standings()
	}
	return standings
}

// serveAll makes calls until one is refused, and returns how many were not.
func (n *node) serveAll(key string) (served int64) {
	for ; served < 5000; served++ {
		ticket, refusal := n.reserve(key, "/call")
		if refusal != nil {
			break
		}
		n.settle(ticket, 0)
	}
	return served
}

func (n *node) quota(name string) meter.QuotaStatus {
	n.t.Helper()
	for _, q := range Must(n.Status(n.t.Context(), "acme"))(n.t).Quotas {
		if q.Meter == name {
			return q
		}
	}
	n.t.Fatalf("acme has no quota of %s", name)
	return meter.QuotaStatus{}
}
