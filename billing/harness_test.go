package billing_test

import (
	"context"
	"errors"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/billing/stripetest/stripemock"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/redis"
	metersqlite "github.com/tollgate-gw/tollgate/meter/sqlite"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

const (
	stripeKey = "sk_test_billing"
	plans     = `
version: 1
upstreams: {api: {urls: ["http://127.0.0.1:1"]}}
meters: {calls: {}}
routes: [{match: /, upstream: api, charge: {calls: 1}}]
plans:
  soft: {quotas: {calls: {limit: 10, per: month, over: warn}}}
  small: {quotas: {calls: {limit: 100, per: month, over: bill, stripe_meter: extra, unit_price: "0.03"}}}
  large: {quotas: {calls: {limit: 1000, per: month, over: bill, stripe_meter: extra}}}
  yearly: {quotas: {calls: {limit: 100, per: year, over: bill, stripe_meter: extra}}}
  misnamed: {quotas: {calls: {limit: 100, per: month, over: bill, stripe_meter: extar}}}
  daily: {quotas: {calls: {limit: 10, per: day, over: bill, stripe_meter: extra}}}
`
)

// A business has real stores, a Stripe stand-in and one clock.
type business struct {
	t         *testing.T
	clock     *Clock
	store     meter.Store
	ledger    rollup.Ledger
	stripe    *stripetest.Server
	stripeURL string
	keys      map[string]string // by org
}

func newBusiness(t *testing.T, onFleet bool) *business {
	t.Parallel()
	b := &business{t: t, clock: NewClock("2027-06-10T12:00:00Z"), keys: map[string]string{}}
	if onFleet {
		store, ledger := Must(redis.Open(t.Context(), Redis(t)))(t), Must(clickhouse.Open(t.Context(), ClickHouse(t)))(t)
		t.Cleanup(func() { Check(t, errors.Join(store.Close(), ledger.Close())) })
		b.store, b.ledger = store, ledger
	} else {
		db := Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "db")))(t)
		t.Cleanup(func() { Check(t, db.Close()) })
		b.store, b.ledger = Must(metersqlite.NewStore(t.Context(), db, b.clock.Now))(t), Must(sqlite.NewLedger(t.Context(), db))(t)
	}
	b.stripe = stripetest.New(stripetest.Config{Key: stripeKey, Now: b.clock.Now, Unlimited: true})
	stripemock.Watch(t, b.stripe)
	b.stripe.AddMeter("extra")
	server := httptest.NewUnstartedServer(b.stripe)
	// On a reused connection net/http would resend by itself, and hide a lost reply.
	server.Config.SetKeepAlivesEnabled(false)
	server.Start()
	t.Cleanup(server.Close)
	b.stripeURL = server.URL
	return b
}

func eachMode(t *testing.T, test func(*testing.T, *business)) {
	t.Parallel()
	t.Run("fleet", func(t *testing.T) { test(t, newBusiness(t, true)) })
	t.Run("embedded", func(t *testing.T) { test(t, newBusiness(t, false)) })
}

type node struct {
	*business
	dir      string
	outbox   *mortalStore
	engine   *meter.Engine
	shipper  *rollup.Shipper
	reporter *billing.Reporter
}

// A mortalStore lets a node's outbox writes stop for good, as in a crash. It
// also hides the lock, so that nodes report at once.
type mortalStore struct {
	meter.Store
	writesLeft  atomic.Int64
	repliesLost atomic.Bool
	ignoreLock  bool
}

func (s *mortalStore) Put(ctx context.Context, docs ...rollup.Document) error {
	switch kind := docs[0].Kind; {
	case kind == "lock" && s.ignoreLock:
		return nil
	case (kind == "overage" || kind == "report") && s.writesLeft.Add(-1) < 0:
		return errors.New("the node has died")
	case (kind == "overage" || kind == "report") && s.repliesLost.Load():
		return errors.Join(s.Store.Put(ctx, docs...), errors.New("the reply was lost"))
	}
	return s.Store.Put(ctx, docs...)
}

func (b *business) node() *node {
	t, log := b.t, NewLog(b.t)
	n := &node{business: b, dir: t.TempDir(), outbox: &mortalStore{Store: b.store}}
	n.outbox.writesLeft.Store(1 << 30)
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: n.dir, SegmentSize: 1 << 20, Log: log.Logger}))(t)
	n.shipper = rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: b.ledger, Now: b.clock.Now, Log: log.Logger})
	n.engine = Must(meter.Start(t.Context(), meter.Config{
		Catalog: Must(catalog.Parse("plans.yaml", []byte(plans)))(t), Store: n.outbox, Journal: journal, Now: b.clock.Now, Log: log.Logger,
	}))(t)
	t.Cleanup(func() { Check(t, errors.Join(n.engine.Close(context.Background()), journal.Close())) })
	n.reporter = billing.NewReporter(billing.Config{
		Engine: n.engine, Ledger: b.ledger, Shipper: n.shipper, Stripe: billing.OpenStripe(stripeKey, b.stripeURL), Now: b.clock.Now, Log: log.Logger,
	})
	return n
}

// put sets an org's plan and customer, and gives a new org a key.
func (n *node) put(org, plan, customer string) {
	by := meter.Origin{Actor: "test"}
	n.stripe.AddCustomer(customer)
	Must(n.engine.PutOrg(n.t.Context(), by, org, meter.OrgChange{Plan: &plan, StripeCustomer: &customer}))(n.t)
	if n.keys[org] == "" {
		_, secret, err := n.engine.CreateKey(n.t.Context(), by, org, "", time.Time{})
		Check(n.t, err)
		n.keys[org] = secret
	}
}

func (n *node) use(org string, calls int) {
	var ticket meter.Ticket
	for range calls {
		if n.engine.Identify(&ticket, []byte(n.keys[org])) != nil || ticket.Reserve(n.engine.Catalog().Routes[0].Charges) != nil {
			n.t.Fatal("a call was refused")
		}
		Check(n.t, ticket.Settle(meter.Use{Status: 200}, nil))
	}
}

// withOverage is a node on which acme has used 50 calls more than its plan includes.
func (b *business) withOverage() *node {
	n := b.node()
	n.put("acme", "small", "cus_acme")
	n.use("acme", 150)
	return n
}

func (n *node) report() billing.Round {
	n.t.Helper()
	return Must(n.reporter.Report(n.t.Context()))(n.t)
}

func (b *business) billed(want int64) {
	b.t.Helper()
	Equal(b.t, "units that Stripe holds", b.stripe.Total("cus_acme", "extra"), want)
	Equal(b.t, "events that Stripe dropped", len(b.stripe.Dropped()), 0)
}

// statuses are acme's, newest first.
func (b *business) statuses() (statuses []billing.Status) {
	reports, _, err := billing.Reports(b.t.Context(), b.store, "acme", "", 100)
	Check(b.t, err)
	for _, r := range reports {
		statuses = append(statuses, r.Status)
	}
	return statuses
}
