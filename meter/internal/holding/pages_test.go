package holding_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/internal/holding"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

// A weighedStore adds up the bytes that are put, which the journal gets too.
type weighedStore struct {
	meter.Store
	bytes int
}

func (s *weighedStore) Put(ctx context.Context, docs ...rollup.Document) error {
	for _, doc := range docs {
		if doc.Kind != "node" { // which is written every second, whatever happens
			s.bytes += len(doc.Kind) + len(doc.ID) + len(doc.Body)
		}
	}
	return s.Store.Put(ctx, docs...)
}

// inlineSites is a gauge's document as format 1 had it.
func inlineSites(count int) rollup.Document {
	var stored []string
	for i := range count {
		stored = append(stored, fmt.Sprintf(`{"name":"s%04d","state":"active","created_at":"2027-01-01T00:00:00Z"}`, count-i))
	}
	return rollup.Document{Scope: "acme", Kind: "gauge", ID: "sites", Version: 1, Body: fmt.Sprintf(`{"level":0,"holdings":[%s],"named":%d}`, strings.Join(stored, ","), count)}
}

func (n *node) all() []meter.Holding {
	holdings, _, err := n.Holdings(n.T.Context(), "acme", meter.HoldingQuery{})
	Check(n.T, err)
	return holdings
}

func TestAChangeWritesNoMoreBesideManyHoldingsThanBesideFew(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		holdingNode(f, "huge")
		store := &weighedStore{Store: f.Store}
		n := &node{f.Start(t.TempDir(), store, 0)}
		weigh := func(gauge string) (bytes int) {
			store.bytes = 0
			for i := range 32 {
				n.take(fmt.Sprint(gauge, "/new", i))
			}
			for i := range 32 {
				Must(n.LockHolding(t.Context(), Operator, "acme", gauge, fmt.Sprint("new", i)))(t)
				Must(n.Consume(t.Context(), Ask(gauge, 1, "")))(t)
				Check(t, n.RemoveHolding(t.Context(), Operator, "acme", gauge, fmt.Sprint("new", i)))
			}
			return store.bytes
		}
		few := weigh("projects")
		Check(t, f.Store.Put(t.Context(), inlineSites(1999)))
		n.take("sites/last")
		if many := weigh("sites"); many > few*11/10 || many > 128*2000 {
			t.Fatalf("128 changes wrote %d bytes beside 2,000 holdings, and %d beside none", many, few)
		}
	})
}

func TestHoldingsOfFormat1MoveToPagesInTheirOrder(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := holdingNode(f, "large")
		Check(t, f.Store.Put(t.Context(), inlineSites(40)))
		before := n.all()
		Equal(t, "holdings, and the newest two within the limit and past it", []any{len(before), before[37].OverLimit, before[36].OverLimit}, []any{40, false, true})
		Must(n.SetGauge(t.Context(), Operator, "acme", "sites", 1))(t)
		Must(n.Release(t.Context(), Ask("sites", 1, "")))(t)
		Equal(t, "holdings", n.all(), before)
		Equal(t, "the gauge", Must(f.Store.Get(t.Context(), meter.Ref{Scope: "acme", Kind: "gauge", ID: "sites"}))(t)[0].Body, `{"level":0,"named":40,"paged":40}`)
	})
}

func TestHoldingsKeepTheirAgeOnPagesThatAreUsedAgain(t *testing.T) {
	f, ctx := NewFleet(t, "sqlite"), t.Context()
	n, random := holdingNode(f, "huge"), rand.New(rand.NewPCG(1, 2))
	var byAge []string
	for range 400 {
		name := fmt.Sprint(random.IntN(60))
		others := slices.DeleteFunc(slices.Clone(byAge), func(other string) bool { return other == name })
		switch {
		case len(others) == len(byAge):
			n.take("sites/" + name)
			byAge = slices.Concat(others, []string{name})
		case random.IntN(2) == 0:
			Must(n.ArchiveHolding(ctx, Operator, "acme", "sites", name))(t)
			Must(n.RestoreHolding(ctx, Operator, "acme", "sites", name))(t)
			byAge = slices.Concat(others, []string{name})
		default:
			Check(t, n.RemoveHolding(ctx, Operator, "acme", "sites", name))
			byAge = others
		}
	}
	if pages := len(Must(holding.Pages(ctx, f.Store, "acme"))(t)); pages < 3 || pages > 4 {
		t.Fatalf("at most 60 holdings took %d pages", pages)
	}
	for limit := range byAge {
		Must(n.AddOverride(ctx, meter.Origin{Reason: "asked"}, "acme", meter.Override{Meter: "sites", Limit: int64(limit)}))(t)
		for _, h := range n.all() {
			Equal(t, h.Name+" is past the limit", h.OverLimit, slices.Index(byAge, h.Name) >= limit)
		}
	}
}

func TestARebuildHasEveryPageThoughOneNodeNeverShipped(t *testing.T) {
	f, ctx := NewFleet(t, "sqlite"), t.Context()
	db := Must(sqlite.OpenDB(ctx, filepath.Join(t.TempDir(), "ledger")))(t)
	defer db.Close()
	n, lost, ledger := holdingNode(f, "huge"), &node{f.Node()}, Must(sqlite.NewLedger(ctx, db))(t)
	shipper := rollup.NewShipper(rollup.ShipperConfig{Journal: n.Journal, Ledger: ledger, Now: f.Clock.Now})
	Check(t, n.Documents().Save(ctx, inlineSites(40)))
	lost.take("sites/moves-them-all")
	for i := 1; i <= 9; i++ { // which empties the last page
		Check(t, n.RemoveHolding(ctx, Operator, "acme", "sites", n.all()[0].Name))
	}
	Check(t, shipper.Flush(ctx))
	Check(t, n.CopyMissedVersions(ctx, ledger))
	Check(t, shipper.Flush(ctx))

	rebuilt := NewFleet(t, "redis")
	rebuilt.Catalog = f.Catalog
	Check(t, meter.Rebuild{Catalog: f.Catalog, Store: rebuilt.Store, Ledger: ledger, Now: f.Clock.Now}.Run(ctx))
	after := &node{rebuilt.Node()}
	Equal(t, "holdings", after.all(), n.all())
	after.take("sites/one-more")
	Equal(t, "used", after.Quota("sites").Used, 33)
}

// BenchmarkTwoThousandHoldings puts them on one org, one at a time.
func BenchmarkTwoThousandHoldings(b *testing.B) {
	for b.Loop() {
		f := NewFleet(b, "redis")
		holdingNode(f, "huge")
		store := &weighedStore{Store: f.Store}
		n := &node{f.Start(b.TempDir(), store, 0)}
		for i := range 2000 {
			n.take(fmt.Sprint("sites/site", i))
		}
		b.ReportMetric(float64(store.bytes)/1e6, "MB-written")
	}
}
