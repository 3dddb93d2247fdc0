package account_test

import (
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

func selling(t *testing.T, plans ...string) *catalog.Catalog {
	return Must(catalog.Parse("plans.yaml", []byte(`
version: 1
upstreams: {api: {urls: ["http://127.0.0.1:1"]}}
meters: {calls: {}}
routes: [{match: /call, upstream: api, charge: {calls: 1}}]
plans:
  `+strings.Join(plans, "\n  "))))(t)
}

func billedPast(limit string) string {
	return "pro: {quotas: {calls: {limit: " + limit + ", per: month, over: bill, stripe_meter: extra}}}"
}

// A ledgered is one node with a ledger, and acme on the plan pro.
type ledgered struct {
	*metertest.Node
	clock   *Clock
	key     string
	ledger  rollup.Ledger
	shipper *rollup.Shipper
}

func newLedgered(t *testing.T, cat *catalog.Catalog, wrap func(meter.Store) meter.Store) *ledgered {
	f := metertest.NewFleet(t, "redis")
	l, store := &ledgered{clock: f.Clock, ledger: metertest.NewLedger(t)}, f.Store
	if wrap != nil {
		store = wrap(store)
	}
	l.start(t, cat, store, t.TempDir())
	l.key = l.SignUp("pro")
	return l
}

func (l *ledgered) start(t *testing.T, cat *catalog.Catalog, store meter.Store, dir string) {
	log := NewLog(t).Logger
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: dir, Log: log}))(t)
	l.shipper = rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: l.ledger, Now: l.clock.Now, Log: log})
	engine := Must(meter.Start(t.Context(), meter.Config{
		Catalog: cat, Store: store, Journal: journal, Now: l.clock.Now, Log: log, Ledger: l.ledger, Shipper: l.shipper,
	}))(t)
	l.Node = metertest.NewNode(t, engine, dir, journal)
}

func (l *ledgered) placed() (sum meter.Placement) {
	Check(l.T, l.shipper.Flush(l.T.Context()))
	for _, p := range meter.Place(Must(l.ledger.TalliesOf(l.T.Context(), "acme", time.Unix(0, 0)))(l.T)) {
		sum.Included, sum.Credited, sum.Billable, sum.OverCap = sum.Included+p.Included, sum.Credited+p.Credited, sum.Billable+p.Billable, sum.OverCap+p.OverCap
	}
	return sum
}

func (l *ledgered) reload(cat *catalog.Catalog) {
	l.clock.Advance(time.Hour)
	Check(l.T, l.SetCatalog(l.T.Context(), cat))
	l.clock.Advance(time.Hour)
}

func (l *ledgered) aligned() {
	for range 3 {
		l.Idle(2)
		l.Doubt("acme")
		Check(l.T, l.Align(l.T.Context()))
	}
	l.Idle(2)
}
