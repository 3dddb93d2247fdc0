// Package view prepares an org's entitlements for counting: which counters a
// charge touches, and the terms that its events carry. It is pure.
package view

import (
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/rollup"
)

// An Edition is a catalog in force on a node.
type Edition struct {
	Catalog *catalog.Catalog
	Number  int64     // counts this node's
	Loaded  time.Time // by this node
	Digest  string    // of what it sells
	Since   time.Time // when the fleet began to sell what it does
}

// A View is one reading of an account. Orgs that are alike share one, and nothing
// changes in it but the refusals, which are made on first use.
type View struct {
	*account.Entitlements
	Edition *Edition
	Terms   lease.Terms

	stored      *account.Account
	meters      []Meter
	rateRefusal atomic.Pointer[account.Refusal]
}

// A Meter is what a view has of one meter.
type Meter struct {
	terms    rollup.Terms
	lotTerms []rollup.Terms // of the events that each lot's counter takes
	quotas   []Quota
}

// A Quota is an org's limit in one window, with the counters that pay for it.
type Quota struct {
	*account.Quota
	Meter  *catalog.Meter
	Length time.Duration // of the window; 0 if it never ends

	counters lease.Quota
	refusal  atomic.Pointer[account.Refusal]
}

// New reads an account, whose terms have a revision, at a time.
func New(edition *Edition, stored *account.Account, revision int64, now time.Time) *View {
	v := &View{Entitlements: account.Entitle(edition.Catalog, stored, now), Edition: edition, stored: stored}
	if v.Account.Plan == stored.Plan && v.Account.Subscription == stored.Subscription {
		v.Account = stored // nothing has come due, so no copy need be kept
	}
	if v.Terms = (lease.Terms{Revision: revision, Edition: edition.Number, Valid: v.Valid}); v.Plan != nil {
		v.Terms.Rate = v.Plan.Rate
	}
	v.meters = make([]Meter, len(v.Meters))
	for i, right := range v.Meters {
		m := &v.meters[i]
		m.terms, m.quotas = v.termsOf(right), make([]Quota, len(right.Quotas))
		for j := range right.Quotas {
			q := &m.quotas[j]
			if q.Quota, q.Meter, q.Length = &right.Quotas[j], right.Meter, right.Quotas[j].Per.Span(); !q.Window.End.IsZero() {
				q.Length = q.Window.End.Sub(q.Window.Start)
			}
			v.addSources(m, q)
		}
	}
	return v
}

func (v *View) addSources(m *Meter, q *Quota) {
	own := lease.Source{
		Terms: &v.Terms, Meter: q.Meter.Name, Window: account.WindowName(q.Quota), Lifetime: counter.Lifetime{Ends: q.Window.End, Span: q.Per.Span()},
		Limit: q.Limit, Lots: len(q.Lots) > 0,
	}
	_, own.Cap, own.Hard = account.HardLimit(&q.Quota.Quota)
	own.Allowance = counter.AllowanceOf(&m.terms, own.Window)
	q.counters = lease.Quota{Sources: []lease.Source{own}, PassesOutage: q.Meter.PassesOutage}
	for i := range q.Lots {
		lot := &q.Lots[i]
		q.counters.Sources = append(q.counters.Sources, lease.Source{
			Terms: &v.Terms, Meter: q.Meter.Name, Window: lot.Window, Lifetime: counter.Lifetime{Ends: account.ForgottenAt(lot)},
			Limit: lot.Units, Hard: true, Allowance: counter.Unordered,
		})
		m.lotTerms, v.Terms.HasLots = append(m.lotTerms, lotTerms(m.terms, q.Meter.Name, q.Quota, lot)), true
	}
}

// Serves reports whether the view is the one for a request that read the clock
// at now, and gives the time that the request counts at. The view may be nil.
func (v *View) Serves(edition *Edition, now time.Time) (at time.Time, valid bool) {
	switch {
	case v == nil || v.Edition != edition || !now.Before(v.Valid.End):
		return now, false
	case !now.Before(v.Valid.Start):
		return now, true
	}
	// Another request has crossed into the next window since this one read the
	// clock. Join it there, unless the clock itself was set back.
	early := v.Valid.Start.Sub(now)
	return now.Add(early), early < time.Second
}

// LacksPlan reports whether the org is on a plan that this node's catalog does not have.
func (v *View) LacksPlan() bool { return v.Plan == nil && v.Account.Plan != "" }

// meter finds a meter by name when the route is from another catalog, as it
// can be for a moment during a reload. It is nil if the org may not use it.
func (v *View) meter(m *catalog.Meter) *Meter {
	if m.Index >= len(v.Meters) || v.Meters[m.Index].Meter != m {
		if m = v.Catalog.Meter(m.Name); m == nil {
			return nil
		}
	}
	if !v.Meters[m.Index].Included {
		return nil
	}
	return &v.meters[m.Index]
}

// RefuseRate is the refusal of a call that is over the rate limit.
func (v *View) RefuseRate() account.Refusal {
	if v.rateRefusal.Load() == nil {
		v.rateRefusal.Store(account.RefuseRate(v.Entitlements))
	}
	return *v.rateRefusal.Load()
}

// RefuseQuota is the refusal of a request that one of the view's quotas has no room for.
func (v *View) RefuseQuota(q *Quota) account.Refusal {
	if q.refusal.Load() == nil {
		q.refusal.Store(account.RefuseQuota(v.Entitlements, q.Meter, q.Quota))
	}
	return *q.refusal.Load()
}
