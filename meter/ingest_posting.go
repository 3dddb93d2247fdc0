package meter

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/rollup"
)

// lateWindow starts the name of the ledger's window for events that came too
// late to bill. Kept apart, they use up no allowance that billed units depend
// on, and their own overage is listed as unbilled, since none can be sent.
const lateWindow = "late:"

// A posting counts one org's new events: it gives each its terms, and journals
// them in one record with what they add to the org's leases.
type posting struct {
	org     *org
	live    *view
	now     time.Time
	past    *view              // the last that an event needed
	credits map[string]*Ticket // by meter: what its allowance and lots have set aside
	debits  []debit
	record  rollup.Record
	note    []byte

	tooOld    int
	uncovered bool // a hard quota was used past what this node held
}

// A debit is what a posting adds to a lease under one allowance.
type debit struct {
	lease *lease
	Spending
}

// post counts all of the events or none.
func (p *posting) post(ctx context.Context, e *Engine, b *batch, events []*rollup.Event, marks []Mark) error {
	*p = posting{debits: p.debits[:0], record: p.record, note: p.note}
	p.record.Reset()
	p.note = append(startNote(p.note, tagCounted, [5]int64{}), b.attempt+" "+events[0].Org...)
	p.record.AddNote(p.note)
	memo.AddMarks(&p.record, marks, e.now())

	t, err := e.ticketFor(ctx, events[0].Org)
	if errors.Is(err, ErrUnknownOrg) { // the store has lost it since; the ledger at least shall know
		for _, event := range events {
			p.record.AddEvent(event)
		}
		return b.fence.Journal(func() error { return e.journal.Append(&p.record) })
	} else if err != nil {
		return err
	}
	p.org = t.org
	slices.SortStableFunc(events, func(a, b *rollup.Event) int { return a.Time.Compare(b.Time) })
	defer func() {
		for _, reserved := range p.credits {
			reserved.Cancel()
		}
	}()
	if err := p.reserveCredits(t, events); err != nil {
		return err
	}
	return b.fence.Journal(func() error { return p.count(events) })
}

func (p *posting) count(events []*rollup.Event) error {
	p.org.mu.Lock()
	defer p.org.mu.Unlock()
	if p.org.forgotten {
		return &RefusedError{Refusal: refuseUnchecked}
	}
	p.live, p.now = p.org.viewAt(p.org.engine.now())
	if err := p.live.checkPlanIsKnown(); err != nil {
		return err
	}
	for _, event := range events {
		p.add(*event)
	}
	return p.commit()
}

// reserveCredits goes the way of a request, so that no credit is spent twice.
// Credits pay only within the present window of the quota that they add to.
func (p *posting) reserveCredits(t *Ticket, events []*rollup.Event) error {
	for i := range t.view.meters {
		for j := range t.view.meters[i].quotas {
			q := &t.view.meters[i].quotas[j]
			if len(q.Lots) == 0 {
				continue
			}
			var units int64
			for _, event := range events {
				if event.Meter == q.meter.Name && q.credits(event, t.now) {
					units += event.Quantity
				}
			}
			if units == 0 {
				continue
			}
			reserved := &Ticket{engine: t.engine, org: t.org, key: t.key, now: t.now}
			if refusal := reserved.reserve([]catalog.Charge{{Meter: q.meter, Quantity: units}}, reserveCredits); refusal != nil {
				return &RefusedError{Refusal: refuseUnchecked}
			}
			p.credits = nilmap.With(p.credits, q.meter.Name, reserved)
		}
	}
	return nil
}

// holds reports whether a time lies in the quota's present window.
func (q *quotaView) holds(at, now time.Time) bool {
	if span := q.Per.Span(); span > 0 {
		return now.Sub(at) < span
	}
	return !at.Before(q.Window.Start) && (q.Window.End.IsZero() || at.Before(q.Window.End))
}

func (q *quotaView) credits(event *rollup.Event, now time.Time) bool {
	return q.holds(event.Time, now) && now.Sub(event.Time) <= billableAge
}

// viewAt is the account as it is now, read at an event's time.
func (p *posting) viewAt(at time.Time) *view {
	for _, v := range []*view{p.live, p.past} {
		if v != nil && !at.Before(v.Valid.Start) && at.Before(v.Valid.End) {
			return v
		}
	}
	p.past = p.org.newView(p.live.edition, at)
	return p.past
}

func (p *posting) add(event rollup.Event) {
	meter := p.live.Catalog.Meter(event.Meter)
	if meter == nil || meter.Kind == catalog.Gauge { // the catalog has changed since it came
		p.record.AddEvent(&event)
		return
	}
	then, present := &p.viewAt(event.Time).meters[meter.Index], p.live.meters[meter.Index].quotas
	event.Terms = then.terms
	late := event.Terms.BillAs != "" && p.now.Sub(event.Time) > billableAge
	if terms := &event.Terms; late {
		terms.Counted, terms.Window = recounted(terms.Counted, terms.Window, lateWindow+terms.Window), lateWindow+terms.Window
		p.tooOld++
	}
	whole := event.Quantity
	credited, rest := p.spendCredits(&event)
	// A window that has closed has no counter any more, and needs none.
	for j := range min(len(present), len(then.quotas)) {
		q, was := &present[j], &then.quotas[j]
		if !q.holds(event.Time, p.now) || (late && was.Over == catalog.Bill) {
			continue
		}
		l := p.org.leaseFor(q)
		allowance := l.allowanceAt(event.Time, false)
		if l.span == 0 && account.Allowance(was.Quota) != allowance.Units {
			allowance = was.basis.allowance
		}
		if q.Per == credited {
			p.debit(l, allowance, rest)
		} else {
			p.debit(l, allowance, whole)
		}
	}
	if event.Quantity > 0 {
		p.record.AddEvent(&event)
	}
}

// spendCredits moves what lots pay for into events of their own. It returns the
// kind of window that they add to, and the units left for its own lease.
func (p *posting) spendCredits(event *rollup.Event) (per catalog.Per, rest int64) {
	t, rest := p.credits[event.Meter], event.Quantity
	if t == nil {
		return "", rest
	}
	for i := range t.takes {
		tk := &t.takes[i]
		units := min(rest, tk.quantity-tk.cost)
		if tk.source == nil || units == 0 || !tk.quota.credits(event, t.now) {
			continue
		}
		per, rest, tk.cost = tk.quota.Per, rest-units, tk.cost+units
		if p.debit(tk.lease, tk.allowance, units); tk.source.lot == nil {
			continue
		}
		paid := *event
		paid.Quantity, paid.Terms = units, lotTerms(tk.source.lot, event.Terms, tk.quota.Quota)
		p.record.AddEvent(&paid)
		event.Quantity -= units
	}
	return per, rest
}

func (p *posting) debit(l *lease, allowance Allowance, units int64) {
	l.usedAt = p.org.seen
	if i := slices.IndexFunc(p.debits, func(d debit) bool { return d.lease == l && d.Allowance == allowance }); i >= 0 {
		p.debits[i].Total += units
	} else if units > 0 {
		p.debits = append(p.debits, debit{l, Spending{allowance, units}})
	}
}

// commit does for the events what settle does for a request.
func (p *posting) commit() error {
	e := p.org.engine
	segment := e.journal.Segment()
	for _, d := range p.debits { // all come first, since a description starts the lease's totals afresh
		if d.lease.noted == 0 {
			p.note = d.lease.describe(&p.record, p.note, e.holder)
		}
	}
	for _, d := range p.debits {
		noteSpent(&p.record, d.lease.number, d.Allowance, d.lease.spending(d.Allowance).Total+d.Total)
	}
	if err := e.journal.Append(&p.record); err != nil {
		return err
	}
	for _, reserved := range p.credits {
		for _, tk := range reserved.takes {
			reserved.unreserve(&tk)
		}
		clear(reserved.owed)
	}
	for _, d := range p.debits {
		l := d.lease
		if l.noted == 0 {
			l.noted = segment
		}
		exhausted := l.known && l.count.Room(l.bound) == 0
		l.spend(d.Total, d.Allowance)
		l.demand[0] += d.Total // so that the next batch finds its units held
		p.uncovered = p.uncovered || (l.hard && !exhausted && l.spare() < 0)
	}
	p.org.serveWaiting()
	return nil
}
