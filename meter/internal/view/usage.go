package view

import (
	"slices"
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

	meter  *Meter // has the terms for each lot that may take part of the event, or is nil
	need   int
	before int64 // the units of that need that come before the event's
}

// A Recording says what an order of usage comes to.
type Recording struct {
	Taken  int // how many of the events, from the first and at least one, the order has
	TooOld int // to bill
	// Earlier is set if some is from before the present terms, and so may move what counters have taken since.
	Earlier bool
}

// PlanUsage gives each event the terms of its own time, and the order a need for
// each total that they add to. The usage is in order of time. Past catalogs are
// not kept, so all of it is read by the present one.
//
// An order can have only one need on a quota's lots, so it ends before an event that would take another.
func (o *Order) PlanUsage(present *View, now time.Time, usage []Usage) (r Recording) {
	o.Clear(present, lease.Record)
	past, era, first := present, (*Era)(nil), map[int]drawing{}
	for ; r.Taken < len(usage); r.Taken++ {
		u := &usage[r.Taken]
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
		if d, draws := then.drawing(current, u.Event.Time, now); draws {
			if other, found := first[meter.Index]; found && other != d {
				break
			}
			first[meter.Index] = d
		}
		t := &u.Event.Terms
		if *t = then.terms; t.BillAs != "" && now.Sub(u.Event.Time) > billableAge {
			t.Late, t.Lots = true, ""
			r.TooOld++
		}
		for j := range then.quotas {
			if q := &then.quotas[j]; q.stillCounts(u.Event.Time, now) && (!t.Late || q.Over != catalog.Bill) {
				o.addUsage(u, q, then, current)
			}
		}
		r.Earlier = r.Earlier || (then != current && !t.Late)
	}
	o.usage = usage[:r.Taken]
	return r
}

// A drawing is what events must have in common to share a need on a meter's lots.
type drawing struct {
	meter *Meter
	under counter.Allowance
}

func (m *Meter) drawing(current *Meter, used, now time.Time) (d drawing, draws bool) {
	for i := 0; i < len(m.quotas) && len(m.lotTerms)+len(current.lotTerms) > 0; i++ {
		q := &m.quotas[i]
		// What a rolling window has left for the lots to follow depends on all that came before.
		present := current.source(q.counters.Sources[0].Window)
		if (q.drawsOnLots(m == current) || (q.Per.Span() > 0 && present != nil && present.Lots)) && q.stillCounts(used, now) {
			if d, draws = (drawing{m, q.allowanceAt(used)}), true; q.drawsOnLots(m == current) {
				break
			}
		}
	}
	return d, draws
}

// drawsOnLots is false for usage under earlier terms, which the ledger places.
// It cannot do that in a rolling window, so there what the node draws is final.
func (q *Quota) drawsOnLots(present bool) bool {
	return len(q.Lots) > 0 && (present || q.Per.Span() > 0)
}

func (q *Quota) allowanceAt(used time.Time) counter.Allowance {
	if span := q.Per.Span(); span > 0 {
		return counter.Leaving(used, span, false)
	}
	return q.counters.Sources[0].Allowance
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

// addUsage counts an event in one window of its own time.
func (o *Order) addUsage(u *Usage, q *Quota, then, current *Meter) {
	own, under, draws := &q.counters.Sources[0], q.allowanceAt(u.Event.Time), q.drawsOnLots(then == current)
	at := len(o.Needs) - 1
	for ; at >= 0; at-- {
		n := &o.Needs[at]
		if s := &n.Quota.Sources[0]; s.Meter == own.Meter && s.Window == own.Window && n.SkipsLots != draws && *n.Under == under {
			break
		}
	}
	if at < 0 {
		at = len(o.Needs)
		part := Part{Charge: at}
		part.Quota, part.meter = current.counting(q, then)
		n := o.Add(&part.Quota.counters, 0)
		n.Under, n.SkipsLots, o.Parts = new(under), !draws, append(o.Parts, part)
	}
	n := &o.Needs[at]
	if draws {
		u.meter, u.need, u.before = o.Parts[at].meter, at, n.Quantity
	}
	n.Quantity += u.Event.Quantity
}

// counting returns the counters for usage on a quota of the meter as it was then, and the terms for
// their lots. A lease is kept under the present terms if they have its counter, and a lot pays only if both have it.
func (m *Meter) counting(past *Quota, then *Meter) (*Quota, *Meter) {
	if then == m {
		return past, m
	}
	q, terms := &Quota{Quota: past.Quota, Meter: past.Meter, Length: past.Length, counters: past.counters}, &Meter{}
	q.counters.Sources, q.counters.LimitThen = []lease.Source{past.counters.Sources[0]}, &past.Limit
	for i, source := range past.counters.Sources {
		switch present := m.source(source.Window); {
		case present == nil:
		case i == 0:
			q.counters.Sources[0] = *present
		default:
			q.counters.Sources, terms.lotTerms = append(q.counters.Sources, *present), append(terms.lotTerms, then.lotTerms[i-1])
		}
	}
	if !q.counters.Sources[0].Hard && !q.counters.Sources[0].Lots { // it is no longer what the lots add to
		q.counters.Sources, terms.lotTerms = q.counters.Sources[:1], nil
	}
	return q, terms
}

func (m *Meter) source(window string) *lease.Source {
	for i := range m.quotas {
		sources := m.quotas[i].counters.Sources
		if at := slices.IndexFunc(sources, func(s lease.Source) bool { return s.Window == window }); at >= 0 {
			return &sources[at]
		}
	}
	return nil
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
