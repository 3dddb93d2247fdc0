package admit

import (
	"fmt"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Use is what the ledger keeps about a request besides its cost.
type Use struct {
	Route    string
	Status   int
	Request  string
	Metadata string
}

// Record is journaled with the ticket's events by the next Settle. Add to it just before.
func (t *Ticket) Record() *rollup.Record { return &t.fx.record }

// Overshot reports whether the last Settle spent units that other nodes may think are left.
func (t *Ticket) Overshot() bool { return t.fx.Overshot }

// Settle records the charges whose cost is known, and spends them from their
// leases. cost is asked only about charges with a ResponseHeader; those that it
// does not know stay reserved. On an error nothing was recorded.
//
// All usage is counted here: first journaled, in one record, and then spent.
func (t *Ticket) Settle(use Use, cost func(*catalog.Charge) (quantity int64, known bool)) (err error) {
	g, fx := t.gate, &t.fx
	if highest := t.SetCosts(cost); highest > catalog.MaxQuantity && t.Mode != lease.Record {
		fx.record.Reset()
		return fmt.Errorf("a cost of %d is over the limit of %d", highest, catalog.MaxQuantity)
	}
	g.step(t.org, fx, func(m *lease.Machine) {
		now := lease.Time{Now: t.At, Tick: g.ticks.Load()}
		if m.NeedsTime(&t.Request) { // reading the clock is a tenth of the work
			now.Now = g.Now()
		}
		m.Prepare(&t.Request, now.Now, &fx.Notes)
		t.Events(t.eventFor(use), fx.record.AddEvent)
		if t.intent != nil {
			NoteResolved(&fx.record, t.intent.Attempt)
		}
		if err = g.write(fx); err == nil {
			t.dropIntent()
			m.Commit(&t.Request, now, &fx.Effects)
			t.takeStandings(m)
		}
	})
	return err
}

func (t *Ticket) eventFor(use Use) *rollup.Event {
	e := &t.event // filled in place, which spares a slow copy
	e.Org, e.Key, e.Route, e.Status, e.Request, e.Metadata = t.org.ID, t.key, use.Route, use.Status, use.Request, use.Metadata
	return e
}

// Cancel gives back whatever is still reserved. The rate token stays spent.
func (t *Ticket) Cancel() {
	if !t.Reserved() {
		return
	}
	t.gate.step(t.org, &t.fx, func(m *lease.Machine) {
		if t.intent != nil {
			NoteResolved(&t.fx.record, t.intent.Attempt)
			t.dropIntent()
		}
		m.Cancel(&t.Request, t.gate.time(), &t.fx.Effects)
		t.takeStandings(m)
	})
}
