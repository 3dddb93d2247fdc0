package account_test

import (
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/meter/internal/testhook"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestStartingReadsAccountsOnlyToDropAPlanThatWasInUse(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		n.SignUp("small")
		Must(n.SetSubscription(t.Context(), Operator, "acme", meter.Subscription{NextPlan: "daily", NextPlanAt: f.Clock.Now().Add(Day)}))(t)
		startWithout := func(plan string) (read int64, err error) {
			store := &UnheardStore{Store: f.Store}
			cat := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(Plans, "  "+plan+":", "  other:", 1))))(t)
			journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: t.TempDir(), SegmentSize: 1 << 16}))(t)
			engine, err := meter.Start(t.Context(), meter.Config{Catalog: cat, Store: store, Journal: journal, Now: f.Clock.Now})
			if err == nil {
				testhook.Of(engine).Halt()
			}
			Check(t, journal.Close())
			return store.Accounts.Load(), err
		}
		Equal(t, "accounts read", Must(startWithout("large"))(t), 0)
		for _, plan := range []string{"small", "daily"} {
			_, err := startWithout(plan)
			Fails(t, err, `plan "`+plan, `org "acme"`)
		}

		n.Move("large")
		Equal(t, "accounts read by two starts", []int64{Must(startWithout("small"))(t), Must(startWithout("small"))(t)}, []int64{2, 0}) // before and after the list is written
		n.Move("small")                                                                                                                 // by a node that still has it
		_, err := startWithout("small")
		Fails(t, err, `plan "small"`)
	})
}

func TestARebuildListsAPlanThatTheLedgersListLacks(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		ctx := t.Context()
		f.Node().SignUp("small")
		list := Must(meter.Load[[]string](ctx, f.Store, meter.Ref{Kind: "plans", ID: "in_use"}))(t)
		Equal(t, "plans in use", list.Value, []string{"small"})
		list.Value = []string{"daily"}
		Check(t, f.Store.Put(ctx, list.Next()))

		Check(t, meter.Rebuild{Catalog: f.Catalog, Store: f.Store, Ledger: NewLedger(t), Now: f.Clock.Now}.Run(ctx))
		without := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(Plans, "  small:", "  other:", 1))))(t)
		Fails(t, f.Node().SetCatalog(ctx, without), `plan "small"`)
	})
}

func TestAPlanGivenDuringAReloadStaysOnTheList(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		store := &InterruptedStore{Store: f.Store}
		a, b := f.Start(t.TempDir(), store, 0), f.Node()
		a.SignUp("large")
		without := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(Plans, "  small:", "  other:", 1))))(t)
		store.BeforePut.Store(new(func() { Check(t, b.SetCatalog(t.Context(), without)) }))
		a.Move("small")
		Fails(t, f.Node().SetCatalog(t.Context(), without), `plan "small"`)
	})
}

func TestAPlanGivenJustBeforeAReloadWritesTheListStaysOnIt(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		store := &InterruptedStore{Store: f.Store}
		a, b := f.Node(), f.Start(t.TempDir(), store, 0)
		a.SignUp("small")
		a.Move("large")
		without := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(Plans, "  small:", "  other:", 1))))(t)
		store.BeforePlans.Store(new(func() { a.Move("small") }))
		Fails(t, b.SetCatalog(t.Context(), without), `plan "small"`)
		Fails(t, f.Node().SetCatalog(t.Context(), without), `plan "small"`)
	})
}
