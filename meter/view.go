package meter

import (
	"encoding/json"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A profile is one version of an account without what only names the org. Orgs
// that are alike share one, and with it its view.
type profile struct {
	account Account
	version int64
	latest  atomic.Pointer[view]
}

type profileKey struct {
	account string // in JSON
	version int64
}

func (c *cache) profileOf(a Account, version int64) *profile {
	a.Org, a.Keys, a.Contacts, a.Labels, a.StripeCustomer = "", nil, nil, nil, ""
	a.CreatedAt, a.HoldingsAt, a.Followed, a.History = time.Time{}, time.Time{}, Followed{}, account.History{}
	if a.Subscription != (Subscription{}) { // its dates are its own
		return &profile{account: a, version: version}
	}
	text, _ := json.Marshal(a) // it was read from JSON
	key := profileKey{string(text), version}
	p, found := c.profiles.Get(key)
	if !found {
		p = &profile{account: a, version: version}
		c.profiles.Add(key, p)
	}
	return p
}

// A view is a profile's entitlements, prepared for the request path. Nothing
// changes in it but the refusals, which are made on first use.
type view struct {
	*Entitlements
	edition     *edition
	meters      []meterView
	rateRefusal atomic.Pointer[Refusal]
}

type meterView struct {
	terms  rollup.Terms
	quotas []quotaView
}

type quotaView struct {
	*Quota
	rights  *Entitlements
	meter   *catalog.Meter
	window  string        // as its counter names it
	length  time.Duration // of the window; 0 if it never ends
	basis   basis
	refusal atomic.Pointer[Refusal]
	sources []source // if it has credits

	// A source is one or the other.
	lot  *Lot
	twin bool
}

// viewAt returns the view for a request that read the clock at now, and the
// time that the request counts at.
func (o *org) viewAt(now time.Time) (*view, time.Time) {
	edition := o.engine.edition.Load()
	if at, valid := o.view.covers(edition, now); valid {
		return o.view, at
	}
	o.view, o.alarms = o.profile.latest.Load(), nil
	if at, valid := o.view.covers(edition, now); valid {
		return o.view, at
	}
	o.view = o.newView(edition, now)
	o.profile.latest.Store(o.view)
	return o.view, now
}

func (v *view) covers(edition *edition, now time.Time) (at time.Time, valid bool) {
	switch {
	case v == nil || v.edition != edition || !now.Before(v.Valid.End):
		return now, false
	case !now.Before(v.Valid.Start):
		return now, true
	}
	// Another request has crossed into the next window since this one read the
	// clock. Join it there, unless the clock itself was set back.
	early := v.Valid.Start.Sub(now)
	return now.Add(early), early < time.Second
}

func (o *org) newView(edition *edition, now time.Time) *view {
	stored, version := &o.profile.account, o.profile.version
	v := &view{Entitlements: Entitle(edition.catalog, stored, now), edition: edition}
	if v.Account.Plan == stored.Plan && v.Account.Subscription == stored.Subscription {
		v.Account = stored // nothing has come due, so no copy need be kept
	}
	if v.Plan == nil && v.Account.Plan != "" {
		o.engine.log.Error("an org is on a plan that this node's catalog lacks, and gets 503; reload the node with the catalog that has it",
			"org", o.id, "plan", v.Account.Plan)
	}
	v.meters = make([]meterView, len(v.Meters))
	for i, right := range v.Meters {
		m := &v.meters[i]
		m.terms = termsOf(v.Entitlements, right, version, edition.since)
		m.quotas = make([]quotaView, len(right.Quotas))
		for j := range right.Quotas {
			q := &m.quotas[j]
			q.Quota, q.rights, q.meter = &right.Quotas[j], v.Entitlements, right.Meter
			if q.window, q.length = account.WindowName(q.Quota), q.Per.Span(); !q.Window.End.IsZero() {
				q.length = q.Window.End.Sub(q.Window.Start)
			}
			q.basis = basis{limit: q.Limit, revision: version, edition: edition.number, allowance: Allowance{Revision: version, SinceMilli: m.terms.SinceMilli, Units: account.Allowance(q.Quota)}}
			q.basis.bound, q.basis.hard = bound(&q.Quota.Quota)
			if len(q.Lots) > 0 {
				m.addSources(q)
			}
		}
	}
	return v
}

// terms are what an event must carry for its overage to be worked out later.
func termsOf(e *Entitlements, right Entitlement, revision int64, catalogSince time.Time) rollup.Terms {
	t, since := rollup.Terms{Revision: revision}, account.LastDate(e)
	if !catalogSince.After(account.Time(e).Add(time.Second)) { // unless the clock was set back
		since = dates.Later(since, catalogSince)
	}
	if !e.Account.Anchor.IsZero() {
		start := account.BillingMonth(e).Start
		t.PeriodStart, since = start.Unix(), dates.Later(since, start)
	}
	var counted []string
	for _, q := range right.Quotas {
		if q.Per.Span() > 0 {
			continue // a rolling quota never bills
		}
		since, counted = dates.Later(since, q.Window.Start), append(counted, account.WindowName(&q))
		if q.Over == catalog.Bill {
			t.BillAs, t.Allowance, t.Window, t.WindowStart = q.StripeMeter, q.Limit, account.WindowName(&q), q.Window.Start.Unix()
		}
	}
	t.SinceMilli, t.Counted = since.UnixMilli(), strings.Join(counted, ",")
	return t
}

// meter finds a meter by name when the route is from another catalog, as it
// can be for a moment during a reload. It is nil if the org may not use it.
func (v *view) meter(m *catalog.Meter) *meterView {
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

// bound is the quota's hard limit, if it has one.
func bound(q *catalog.Quota) (b Bound, hard bool) {
	b.Limit, b.Cap, hard = account.HardLimit(q)
	return b, hard
}
