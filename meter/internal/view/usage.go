package view

import (
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/rollup"
)

// billableAge is how far back Stripe takes usage.
const billableAge = 35 * 24 * time.Hour

// An Era is an account as it was before a change to its terms.
type Era struct {
	Account  account.Account
	Revision int64
}

// Usage is an event that has already happened.
type Usage struct {
	Event *rollup.Event
	Era   *Era // nil if the account has not changed since

	meter  *Meter // the present view's, if its lots may take part of the event
	need   int
	before int64 // the units of that need that come before the event's
}

// A Recording says what an order of usage comes to.
type Recording struct {
	TooOld int // to bill
	// Earlier is set if some is from before the present terms, and so may move what counters have taken since.
	Earlier bool
}

// PlanUsage gives each event the terms of its own time, and the order a need for
// each total that they add to. The usage is in order of time. Past catalogs are
// not kept, so all of it is read by the present one.
func (o *Order) PlanUsage(present *View, now time.Time, usage []Usage) (r Recording) {
	o.Clear(present, lease.Record)
	o.usage = usage
	past, era := present, (*Era)(nil)
	for i := range usage {
		u := &usage[i]
		if u.meter = nil; u.Era != era || !past.spans(u.Event.Time) {
			past, era = present.at(u.Era, u.Event.Time), u.Era
		}
		meter := present.Catalog.Meter(u.Event.Meter)
		if meter == nil || meter.Kind == catalog.Gauge { // the catalog has changed since it came
			continue
		}
		then, current := &past.meters[meter.Index], &present.meters[meter.Index]
		if sameTerms(past, present, meter.Index) {
			then = current
		}
		t := &u.Event.Terms
		if *t = then.terms; t.BillAs != "" && now.Sub(u.Event.Time) > billableAge {
			t.Late, t.Lots = true, ""
			r.TooOld++
		}
		for j := range then.quotas {
			if q := &then.quotas[j]; q.stillCounts(u.Event.Time, now) && (!t.Late || q.Over != catalog.Bill) {
				o.addUsage(u, q, current, then == current)
			}
		}
		r.Earlier = r.Earlier || (then != current && !t.Late)
	}
	return r
}

func (v *View) spans(at time.Time) bool { return !at.Before(v.Valid.Start) && at.Before(v.Valid.End) }

// at reads an era's account at a time. It falls back on the view's own for an era
// whose plan the catalog has dropped, under which nothing could be billed.
func (v *View) at(era *Era, at time.Time) *View {
	if era != nil {
		if past := New(v.Edition, &era.Account, era.Revision, at); !past.LacksPlan() {
			return past
		}
	}
	if v.spans(at) {
		return v
	}
	return New(v.Edition, v.stored, v.Terms.Revision, at)
}

// sameTerms reports whether two views of an account differ only in what has no bearing on a meter.
func sameTerms(a, b *View, meter int) bool {
	x, y := &a.meters[meter].terms, b.meters[meter].terms
	y.SinceMilli = x.SinceMilli
	return a == b || (*x == y && account.LastDate(a.Entitlements).Equal(account.LastDate(b.Entitlements)))
}

// stillCounts reports whether usage of a time in the quota's window bears on anything now.
func (q *Quota) stillCounts(used, now time.Time) bool {
	if span := q.Per.Span(); span > 0 {
		return now.Sub(used) < span
	}
	return !q.counters.Sources[0].Over(now)
}

// addUsage counts an event in one window of its own time. Only usage under the
// present terms draws on lots; the ledger places the rest.
func (o *Order) addUsage(u *Usage, q *Quota, current *Meter, present bool) {
	own := &q.counters.Sources[0]
	under, drawsOnLots := own.Allowance, present && len(q.Lots) > 0
	if own.Span > 0 {
		under = counter.Leaving(u.Event.Time, own.Span, false)
	}
	for i := range current.quotas { // a lease is kept under the present terms, if they have its counter
		if current.quotas[i].counters.Sources[0].Window == own.Window {
			q = &current.quotas[i]
		}
	}
	at := len(o.Needs) - 1
	for ; at >= 0; at-- {
		// A request has one need on a quota's lots, so in a rolling window its last event dates them all.
		if n := &o.Needs[at]; n.Quota == &q.counters && n.SkipsLots != drawsOnLots && (drawsOnLots || *n.Under == under) {
			break
		}
	}
	if at < 0 {
		at = len(o.Needs)
		n := o.Add(&q.counters, 0)
		n.Under, n.SkipsLots, o.Parts = new(counter.Allowance), !drawsOnLots, append(o.Parts, Part{Charge: at, Quota: q})
	}
	n := &o.Needs[at]
	if drawsOnLots {
		u.meter, u.need, u.before = current, at, n.Quantity
	}
	*n.Under, n.Quantity = under, n.Quantity+u.Event.Quantity
}

func (o *Order) usageEvents(add func(*rollup.Event)) {
	for i := range o.usage {
		if u := &o.usage[i]; u.meter != nil {
			u.meter.split(u.Event, &o.Needs[u.need], u.before, add)
		} else {
			add(u.Event)
		}
	}
}
