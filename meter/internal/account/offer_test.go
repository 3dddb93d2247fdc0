package account_test

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestLateUsageMakesNothingBillableThatAnEarlierCatalogIncluded(t *testing.T) {
	l := newLedgered(t, selling(t, billedPast("100")), nil)
	l.Serve(100, l.key, "/call")
	l.reload(selling(t, billedPast("1000")))
	used := l.clock.Now()
	l.reload(selling(t, billedPast("1000"), "another:")) // nothing changes for acme
	l.LimitCalls(2000, time.Time{})
	Equal(t, "ingested", l.Send(metertest.Happened(500, used, "a")), "1 new, 0 again")
	Equal(t, "600 of 1,000", l.placed(), meter.Placement{Included: 600})
}

type unreadStore struct {
	meter.Store
	away *atomic.Bool
}

func (s unreadStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	if s.away.Load() {
		return nil, errors.New("away")
	}
	return s.Store.Get(ctx, refs...)
}

func TestACatalogThatIsPutBackComesAfterOneLoadedInAnOutage(t *testing.T) {
	var away atomic.Bool
	l := newLedgered(t, selling(t, billedPast("1000")), func(s meter.Store) meter.Store { return unreadStore{s, &away} })
	away.Store(true)
	l.reload(selling(t, billedPast("100")))
	away.Store(false)
	l.Serve(100, l.key, "/call")
	l.reload(selling(t, billedPast("1000")))
	l.Serve(500, l.key, "/call")
	Equal(t, "600 of 1,000", l.placed(), meter.Placement{Included: 600})
}

func TestARequestThatStraddlesAReloadDoesNotReorderTheMonth(t *testing.T) {
	l := newLedgered(t, selling(t, billedPast("100")), nil)
	l.Serve(100, l.key, "/call")
	l.clock.Advance(time.Hour)
	var slow meter.Ticket
	l.Identify(&slow, []byte(l.key))
	l.clock.Advance(2 * time.Second)
	Check(t, l.SetCatalog(t.Context(), selling(t, billedPast("1000"))))
	slow.Reserve(l.Catalog().Routes[0].Charges)
	slow.Cancel()
	l.clock.Advance(metertest.Day)
	l.Serve(500, l.key, "/call")
	Equal(t, "600 of 1,000", l.placed(), meter.Placement{Included: 600})
}

func TestAReloadIsOrderedWhenPlansReferToEachOther(t *testing.T) {
	const grace, paid = "grace: {expires: {after: 30d, into: paid}}", "paid: {falls_to: grace, stripe_prices: [price_1]}"
	l := newLedgered(t, selling(t, grace, paid, billedPast("1000")), nil)
	l.Serve(500, l.key, "/call")
	l.reload(selling(t, grace, paid, billedPast("100")))
	l.Serve(50, l.key, "/call")
	Equal(t, "50 past the lower limit", l.placed(), meter.Placement{Included: 500, Billable: 50})
}

// beside starts another node on the same store, whose events nobody reads.
func (l *ledgered) beside(t *testing.T, store meter.Store, cat *catalog.Catalog) *metertest.Node {
	log, dir := NewLog(t).Logger, t.TempDir()
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: dir, Log: log}))(t)
	engine := Must(meter.Start(t.Context(), meter.Config{Catalog: cat, Store: store, Journal: journal, Now: l.clock.Now, Log: log}))(t)
	return metertest.NewNode(t, engine, dir, journal)
}

// sinceOfNextCall serves a call, and says how its terms are dated.
func (l *ledgered) sinceOfNextCall() time.Time {
	l.clock.Advance(time.Minute)
	l.Serve(1, l.key, "/call")
	Check(l.T, l.shipper.Flush(l.T.Context()))
	tallies := Must(l.ledger.TalliesOf(l.T.Context(), "acme", time.Unix(0, 0)))(l.T)
	last := slices.MaxFunc(tallies, func(a, b rollup.Tally) int { return cmp.Compare(a.Last, b.Last) })
	return time.UnixMilli(last.Terms.SinceMilli).UTC()
}

func storedOffer(t *testing.T, store meter.Store) account.Offer {
	return Must(docstore.Load[account.Offer](t.Context(), store, meter.Ref{Kind: "offer", ID: "catalog"}))(t).Value
}

func TestACatalogLoadedInAnOutageIsStoredAfterwards(t *testing.T) {
	var away atomic.Bool
	var store meter.Store
	l := newLedgered(t, selling(t, billedPast("1000")), func(s meter.Store) meter.Store { store = s; return unreadStore{s, &away} })
	away.Store(true)
	l.reload(selling(t, billedPast("100")))
	l.ReviewOffer(t.Context())
	away.Store(false)
	since := l.sinceOfNextCall()
	l.ReviewOffer(t.Context())
	Equal(t, "stored", storedOffer(t, store), account.Offer{Digest: account.OfferDigest(l.Catalog()), Since: since})

	l.beside(t, store, selling(t, billedPast("100")))
	l.ReviewOffer(t.Context())
	Equal(t, "after another node has started", l.sinceOfNextCall(), since)
}

func TestANodeTakesTheLaterDateThatAnotherGaveItsCatalog(t *testing.T) {
	var store meter.Store
	l := newLedgered(t, selling(t, billedPast("100")), func(s meter.Store) meter.Store { store = s; return s })
	l.reload(selling(t, billedPast("1000")))
	first := l.sinceOfNextCall()

	other := l.beside(t, store, selling(t, billedPast("100")))
	others := storedOffer(t, store)
	l.ReviewOffer(t.Context())
	Equal(t, "a later catalog stays in the store", storedOffer(t, store), others)
	Equal(t, "while the nodes differ", l.sinceOfNextCall(), first)

	back := l.clock.Now().UTC()
	Check(t, other.SetCatalog(t.Context(), selling(t, billedPast("1000"))))
	l.ReviewOffer(t.Context())
	Equal(t, "once they agree", l.sinceOfNextCall(), back)
}

func TestLateUsageStaysBeforeTheTermsThatFollowedIt(t *testing.T) {
	l := newLedgered(t, selling(t, billedPast("100")), nil)
	l.LimitCalls(1000, l.clock.Now().Add(30*time.Minute))
	l.clock.Advance(time.Minute)
	used := l.clock.Now()
	l.reload(selling(t, billedPast("100"), "another:"))
	l.Serve(50, l.key, "/call")
	Equal(t, "ingested", l.Send(metertest.Happened(500, used, "a")), "1 new, 0 again")
	Equal(t, "50 after the override expired", l.placed(), meter.Placement{Included: 500, Billable: 50})
}

func TestACatalogLoadedByAClockFarAheadDoesNotTieThoseThatFollow(t *testing.T) {
	l := newLedgered(t, selling(t, billedPast("10")), nil)
	l.clock.Advance(400 * 24 * time.Hour)
	l.reload(selling(t, billedPast("20")))
	l.clock.Advance(-400 * 24 * time.Hour)
	l.reload(selling(t, billedPast("1000")))
	l.Serve(500, l.key, "/call")
	l.reload(selling(t, billedPast("100")))
	l.Serve(50, l.key, "/call")
	Equal(t, "50 past the lower limit", l.placed(), meter.Placement{Included: 500, Billable: 50})
}

func TestUsageUnderACatalogDatedByAWrongClockStaysFirst(t *testing.T) {
	l := newLedgered(t, selling(t, billedPast("10")), nil)
	l.clock.Advance(400 * 24 * time.Hour)
	l.reload(selling(t, billedPast("100")))
	l.clock.Advance(-400 * 24 * time.Hour)
	l.ReviewOffer(t.Context())
	l.Serve(100, l.key, "/call")
	l.reload(selling(t, billedPast("1000")))
	l.Serve(500, l.key, "/call")
	Equal(t, "600 of 1,000", l.placed(), meter.Placement{Included: 600})
}

func TestACatalogPutBackByARestartComesAfterOneLoadedInAnOutage(t *testing.T) {
	for name, end := range map[string]func(*metertest.Node){"a stop": (*metertest.Node).Stop, "a crash": (*metertest.Node).Crash} {
		t.Run(name, func(t *testing.T) {
			var (
				away  atomic.Bool
				store meter.Store
			)
			l := newLedgered(t, selling(t, billedPast("1000")), func(s meter.Store) meter.Store { store = s; return unreadStore{s, &away} })
			away.Store(true)
			l.reload(selling(t, billedPast("100")))
			away.Store(false)
			l.Serve(100, l.key, "/call")
			end(l.Node)
			l.start(t, selling(t, billedPast("1000")), store, l.Dir)
			l.Serve(500, l.key, "/call")
			Equal(t, "600 of 1,000", l.placed(), meter.Placement{Included: 600})
		})
	}
}

func TestAnUnrelatedReloadDoesNotMoveLateUsage(t *testing.T) {
	for name, reloads := range map[string]bool{"without": false, "with": true} {
		t.Run(name, func(t *testing.T) {
			l := newLedgered(t, selling(t, billedPast("100")), nil)
			l.Credit("calls", 50, time.Time{})
			l.clock.Advance(time.Hour)
			used := l.clock.Now()
			if reloads {
				l.reload(selling(t, billedPast("100"), "another:"))
			}
			l.Serve(20, l.key, "/call")
			l.clock.Advance(time.Hour)
			l.LimitCalls(1000, time.Time{})
			l.Send(metertest.Happened(200, used, "a"))
			l.aligned()
			Equal(t, "220 of 100 + 50", l.placed(), meter.Placement{Included: 100, Credited: 50, Billable: 70})
		})
	}
}
