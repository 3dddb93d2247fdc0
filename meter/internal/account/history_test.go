package account_test

import (
	"context"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

type countedStore struct {
	meter.Store
	reads int
}

func (s *countedStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	s.reads++
	return s.Store.Get(ctx, refs...)
}

func (s *countedStore) List(ctx context.Context, q meter.ListQuery) ([]rollup.Document, error) {
	s.reads++
	return s.Store.List(ctx, q)
}

func stored(f *Fleet) meter.Versioned[meter.Account] {
	return Must(meter.Load[meter.Account](f.T.Context(), f.Store, account.Ref("acme")))(f.T)
}

type then struct {
	Plan     string
	Grants   int
	Revision int64
	Until    time.Time
	Reads    int
}

func termsAt(f *Fleet, at time.Time) then {
	store := &countedStore{Store: f.Store}
	accounts := account.Accounts{Documents: docstore.Documents{Store: store}, Catalog: func() *catalog.Catalog { return f.Catalog }, Now: f.Clock.Now}
	a, revision, until, err := accounts.At(f.T.Context(), stored(f), at)
	Check(f.T, err)
	return then{meter.Entitle(f.Catalog, &a, at).Account.Plan, len(a.Grants), revision, until, store.reads}
}

func TestAnAccountHasTheTermsOfTheTimeAskedFor(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n, created := f.Node(), f.Clock.Now()
		Must(n.PutOrg(t.Context(), Operator, "acme", meter.OrgChange{}))(t)
		n.Move("large")
		Equal(t, "before its creation, with no move yet", termsAt(f, created.Add(-Day)), then{Plan: "large", Revision: 2})
		f.Clock.Advance(Day + time.Second/2)
		moved := f.Clock.Now()
		n.Move("trial")
		n.Move("small")
		f.Clock.Advance(Day)
		n.Move("daily")
		f.Clock.Advance(Day)

		large, small := then{"large", 0, 2, moved, 1}, then{"small", 0, 4, moved.Add(Day), 1}
		Equal(t, "before its creation", termsAt(f, Time("2001-01-01T00:00:00Z")), large)
		Equal(t, "at its creation", termsAt(f, created), large)
		Equal(t, "just before a change", termsAt(f, moved.Add(-1)), large)
		Equal(t, "at the instant of two", termsAt(f, moved), small)
		Equal(t, "in their second", termsAt(f, moved.Truncate(time.Second)), small)
		Equal(t, "since the last", termsAt(f, moved.Add(Day)), then{Plan: "daily", Revision: 5})
	})
}

func TestWhatIsWrittenDownLateKeepsItsOwnDate(t *testing.T) {
	f, ctx := NewFleet(t, "sqlite"), t.Context()
	n, start := f.Node(), f.Clock.Now()
	n.SignUp("large")
	Must(n.SetSubscription(ctx, Operator, "acme", meter.Subscription{NextPlan: "small", NextPlanAt: start.Add(2 * Day)}))(t)
	grant := Must(n.AddGrant(ctx, meter.Origin{Reason: "asked"}, "acme", meter.NewGrant{Credits: map[string]int64{"calls": 5}}))(t)
	f.Clock.Advance(5 * Day)
	Check(t, n.RevokeGrant(ctx, Operator, "acme", grant.ID))
	f.Clock.Advance(Day)
	Equal(t, "before the plan was due to change", termsAt(f, start.Add(Day)), then{"large", 1, 4, start.Add(5 * Day), 1})
	Equal(t, "after it", termsAt(f, start.Add(3*Day)), then{"small", 1, 4, start.Add(5 * Day), 1})
	Equal(t, "after the grant", termsAt(f, start.Add(5*Day)), then{Plan: "small", Revision: 6})
}

func TestTheRevisionMovesOnlyWithTheTerms(t *testing.T) {
	f, ctx := NewFleet(t, "sqlite"), t.Context()
	n := f.Node()
	// As a build that kept no history wrote it.
	Check(t, f.Store.Overwrite(ctx, []rollup.Document{{Scope: "acme", Kind: "account", ID: "account", Version: 7, Body: `{"org": "acme", "plan": "large"}`}}))
	n.SignUp("large")
	Must(n.PutOrg(ctx, Operator, "acme", meter.OrgChange{Labels: &[]string{"eu"}, StripeCustomer: new("cus_1")}))(t)
	Must(n.SetContacts(ctx, Operator, "acme", []meter.Contact{{Email: "ana@example.com", Role: "owner"}}))(t)
	Must(n.SwitchModule(ctx, Operator, "acme", "sms", false))(t)
	Must(n.PutHolding(ctx, Operator, "acme", meter.NewHolding{Meter: "seats", Name: "ana"}))(t)
	Equal(t, "version and revision", []int64{stored(f).Version, account.Revision(stored(f))}, []int64{12, 7})

	for _, change := range []func(){
		func() { n.Move("billed") },
		func() { n.LimitCalls(5, time.Time{}) },
		func() { n.LimitCalls(6, time.Time{}) },
		func() { Must(n.Pause(ctx, Operator, "acme", f.Clock.Now().Add(Day)))(t) },
		func() {
			Must(n.SwitchOverage(ctx, Operator, "acme", "calls", meter.OverageSwitch{Enabled: new(false)}))(t)
		},
		func() {
			Must(n.SwitchOverage(ctx, Operator, "acme", "calls", meter.OverageSwitch{Enabled: new(true)}))(t)
		},
	} {
		before, at := account.Revision(stored(f)), f.Clock.Now()
		f.Clock.Advance(time.Hour)
		change()
		Equal(t, "revisions", []int64{termsAt(f, at).Revision, account.Revision(stored(f))}, []int64{before, stored(f).Version})
	}
}

func TestAChangeOnANodeWhoseClockLagsStillComesLast(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n, start := f.Node(), f.Clock.Now()
	n.SignUp("large")
	f.Clock.Advance(time.Hour)
	n.Move("small")
	f.Clock.Advance(-time.Minute)
	n.Move("daily")
	Equal(t, "now, by that clock", termsAt(f, f.Clock.Now()).Plan, "daily")
	f.Clock.Advance(Day)
	Equal(t, "before and after", []string{termsAt(f, start).Plan, termsAt(f, start.Add(time.Hour)).Plan}, []string{"large", "daily"})
}
