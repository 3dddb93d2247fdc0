package meter

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// org is this node's state for one org. One lock covers all of it, which is
// what lets a request take several quotas and a rate token, or none of them.
type org struct {
	engine *Engine
	id     string

	inFlight atomic.Int64

	mu        sync.Mutex
	account   *Account // nil until it is first read
	version   int64
	installed int64 // the tick at which it got that version
	doubted   bool  // the store was repaired since, and may have other contents under it
	view      *view
	leases    []*lease
	rate      rateLease
	waiting   []*Ticket // in order of arrival
	seen      int64     // the tick of the latest request
	forgotten bool
	intents   map[Ref]int64 // by its document: the journal segment of each that is unresolved

	syncState
}

// A view is an org's entitlements, prepared for the request path.
type view struct {
	*Entitlements
	edition     *edition
	meters      []meterView
	rateRefusal *Refusal // made on first use
}

type meterView struct {
	terms  rollup.Terms
	quotas []quotaView
}

type quotaView struct {
	*Quota
	meter   *catalog.Meter
	basis   basis
	passed  int
	lease   *lease   // made on first use, and again after it closes
	refusal *Refusal // made on first use
	sources []source // if it has credits

	// A source is one or the other.
	lot  *Lot
	twin bool
}

func (o *org) setAccount(account *Account, version int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if (version <= o.version && !o.doubted) || o.forgotten {
		return
	}
	var oldKeys []Key
	if o.account != nil {
		oldKeys = o.account.Keys
	}
	o.account, o.version, o.view = account, version, nil
	o.installed, o.doubted = o.engine.ticks.Load(), false
	o.engine.cache.replaceKeys(o, oldKeys, account.Keys)
}

// viewAt returns the view for a request that read the clock at now, and the
// time that the request counts at.
func (o *org) viewAt(now time.Time) (*view, time.Time) {
	edition := o.engine.edition.Load()
	if v := o.view; v != nil && v.edition == edition && now.Before(v.Valid.End) {
		if !now.Before(v.Valid.Start) {
			return v, now
		}
		// Another request has crossed into the next window since this one read
		// the clock. Join it there, unless the clock itself was set back.
		if v.Valid.Start.Sub(now) < time.Second {
			return v, v.Valid.Start
		}
	}
	o.view = o.newView(edition, now)
	return o.view, now
}

func (o *org) newView(edition *edition, now time.Time) *view {
	v := &view{Entitlements: Entitle(edition.catalog, o.account, now), edition: edition}
	if v.Plan == nil && v.Account.Plan != "" {
		o.engine.log.Error("an org is on a plan that this node's catalog lacks, and gets 503; reload the node with the catalog that has it",
			"org", o.id, "plan", v.Account.Plan)
	}
	v.meters = make([]meterView, len(v.Meters))
	for i, right := range v.Meters {
		m := &v.meters[i]
		m.terms = v.terms(right, o.version, edition.since)
		m.quotas = make([]quotaView, len(right.Quotas))
		for j := range right.Quotas {
			q := &m.quotas[j]
			q.Quota, q.meter = &right.Quotas[j], right.Meter
			q.basis = basis{revision: o.version, edition: edition.number, allowance: Allowance{o.version, m.terms.SinceMilli, q.allowance()}}
			q.basis.limit, q.basis.passed = q.Limit, &q.passed
			q.basis.bound, q.basis.hard = bound(&q.Quota.Quota)
			if len(q.Lots) > 0 {
				m.addSources(q)
			}
		}
	}
	return v
}

// terms are what an event must carry for its overage to be worked out later.
func (e *Entitlements) terms(right Entitlement, revision int64, catalogSince time.Time) rollup.Terms {
	t, since := rollup.Terms{Revision: revision}, e.changed
	if !catalogSince.After(e.now.Add(time.Second)) { // unless the clock was set back
		since = later(since, catalogSince)
	}
	if !e.Account.Anchor.IsZero() {
		start := e.billingMonth().Start
		t.PeriodStart, since = start.Unix(), later(since, start)
	}
	var counted []string
	for _, q := range right.Quotas {
		if q.Per.Span() > 0 {
			continue // a rolling quota never bills
		}
		since, counted = later(since, q.Window.Start), append(counted, q.windowName())
		if q.Over == catalog.Bill {
			t.BillAs, t.Allowance, t.Window, t.WindowStart = q.StripeMeter, q.Limit, q.windowName(), q.Window.Start.Unix()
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

// leaseFor returns the open lease on a quota's counter, on that quota's basis.
func (o *org) leaseFor(q *quotaView) *lease {
	if q.lease != nil && !q.lease.closed {
		return q.lease
	}
	counter, ends, span := Counter{o.id, q.meter.Name, q.windowName()}, q.Window.End, q.Per.Span()
	if q.lot != nil {
		counter.Window, ends, span = q.lot.Window, q.lot.forgottenAt(), 0
	}
	if i := slices.IndexFunc(o.leases, func(l *lease) bool { return l.counter == counter && l.twin == q.twin }); i >= 0 {
		if q.lease = o.leases[i]; q.twin {
			q.lease.void() // without credits in between, the allowance may have been spent behind its back
		}
	} else {
		q.lease = &lease{counter: counter, twin: q.twin, ends: ends, span: span, number: o.engine.leases.Add(1)}
		if o.leases = append(o.leases, q.lease); len(o.leases) == 1 {
			o.engine.cache.setBusy(o, true)
		}
	}
	q.lease.rebase(q.basis)
	return q.lease
}

func (o *org) forgetIfIdle(patience int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.leases) > 0 || o.engine.ticks.Load()-o.seen < patience {
		return
	}
	o.forgotten = true
	cache := o.engine.cache
	if o.account != nil {
		cache.replaceKeys(o, o.account.Keys, nil)
	}
	cache.mu.Lock()
	defer cache.mu.Unlock()
	delete(cache.orgs, o.id)
}
