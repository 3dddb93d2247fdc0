package simulator

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A World is a simulated [Fleet].
type World struct {
	random  *rand.Rand
	edition *view.Edition
	eras    []*view.Era
	changed []time.Time // when each era began
	nodes   [Nodes]*node
	store   store
	tallies []rollup.Tally

	steady time.Duration // the nodes' own time, which their timers follow
	jumped time.Duration // how far the injected clock has been moved ahead of it
	agenda []event       // the next is last

	lossy, mended bool
	moved         bool // units have been, between counters
	audit         bool // a node died before it could look at the ledger
}

type event struct {
	at time.Duration
	do func()
}

// NewWorld starts the nodes of a story.
func NewWorld(story Story, cat *catalog.Catalog) *World {
	w := &World{
		random: rand.New(rand.NewPCG(story.Seed, 2)), edition: &view.Edition{Catalog: cat, Number: 1, Since: Start}, lossy: story.Lossy,
		eras:    []*view.Era{{Account: account.Account{Org: Org, Plan: story.FirstPlan()}, Revision: 1}},
		changed: []time.Time{Start}, store: store{counters: map[counter.Counter]*stored{}},
	}
	for i := range w.nodes {
		w.nodes[i] = &node{world: w, id: i}
		w.nodes[i].start()
	}
	return w
}

// Now is the injected clock.
func (w *World) Now() time.Time { return Start.Add(w.steady + w.jumped) }

func (w *World) after(d time.Duration, do func()) {
	at := w.steady + d
	i, _ := slices.BinarySearchFunc(w.agenda, at, func(e event, at time.Duration) int { return cmp.Compare(at, e.at) })
	w.agenda = slices.Insert(w.agenda, i, event{at, do})
}

func (w *World) runFor(d time.Duration) {
	for until := w.steady + d; ; {
		last := len(w.agenda) - 1
		if last < 0 || w.agenda[last].at > until {
			w.steady = until
			return
		}
		next := w.agenda[last]
		w.agenda, w.steady = w.agenda[:last], next.at
		next.do()
	}
}

// unlucky is true once in so many times, on a lossy network that has not been mended.
func (w *World) unlucky(times int) bool { return w.lossy && !w.mended && w.random.IntN(times) == 0 }

// delay is how long a message takes.
func (w *World) delay() time.Duration {
	if w.unlucky(12) {
		return time.Duration(w.random.IntN(900)) * time.Millisecond
	}
	return time.Duration(1+w.random.IntN(4)) * time.Millisecond
}

// moment lets a little time pass after a step, or none, so that steps race.
func (w *World) moment() {
	w.runFor(time.Duration(pick(w.random, 0, 0, 0, 2, 5, 20, 150)) * time.Millisecond)
}

// Pass moves the clock alone for most of a long span, as if the nodes stood still.
func (w *World) Pass(d time.Duration) {
	if w.mended = false; d > 15*time.Minute {
		w.Mend() // a rolling counter lets go of a holder that it has not heard from
		defer func() { w.mended = false }()
	}
	const stride, shortest = 4 * time.Minute, 15 * time.Second
	for ; d > shortest; d -= min(d, stride) {
		w.runFor(1100 * time.Millisecond)
		w.jumped += min(d, stride) - 1100*time.Millisecond
	}
	w.runFor(d)
}

// Change tells each node after a delay of its own.
func (w *World) Change(c Change) (id string) {
	last := w.eras[len(w.eras)-1]
	a := last.Account
	switch c.Kind {
	case Move:
		a.Plan = c.Plan
	case Grant:
		id = fmt.Sprint("g", len(w.eras))
		a.Grants = append(slices.Clip(a.Grants), account.Grant{ID: id, Credits: map[string]int64{"calls": c.Units}, ExpiresAt: c.Expires})
	case Revoke:
		a.Grants = slices.DeleteFunc(slices.Clone(a.Grants), func(g account.Grant) bool { return g.ID == c.Grant })
	case Override:
		a.Overrides = append(slices.Clip(a.Overrides), account.Override{Meter: "calls", Limit: c.Units, ExpiresAt: c.Expires})
	case Cap:
		a.Overage = map[string]account.OverageSwitch{"calls": {SpendingCap: decimal.NullDecimal{Decimal: decimal.New(c.Units, -3), Valid: c.Units > 0}}}
	}
	w.eras, w.changed = append(w.eras, &view.Era{Account: a, Revision: last.Revision + 1}), append(w.changed, w.Now())
	for _, n := range w.nodes {
		n.signal(n.hearChanges)
	}
	return id
}

// Submit gives a call to its node.
func (w *World) Submit(c *Call, decided func()) {
	w.mended = w.mended && c.Unrated
	w.nodes[c.Node].submit(&ticket{call: c, decided: decided})
	w.moment()
}

// Settle can fail on a lossy world, whose disks fill too.
func (w *World) Settle(c *Call, cost int64) bool {
	if !w.nodes[c.Node].settle(c.Handle.(*ticket), cost) {
		return false
	}
	w.moment()
	return true
}

// Cancel gives a call's units back.
func (w *World) Cancel(c *Call) {
	w.nodes[c.Node].cancel(c.Handle.(*ticket))
	w.moment()
}

// Fault makes one happen.
func (w *World) Fault(s Step) {
	switch n := w.nodes[s.Node]; s.Kind {
	case Kill:
		n.crash()
	case Restart:
		n.crash()
		n.start()
	case CutOff:
		if n.cutOff = !n.cutOff; !n.cutOff {
			n.reconnect()
		}
	case Retire:
		w.retire(n, s.Open)
	case Empty:
		w.store.lost, w.store.counters = true, map[counter.Counter]*stored{}
	case FailOver:
		w.store.lost, w.store.counters = true, copyOf(w.store.replica)
	case Repair:
		w.repair()
	}
}

// Mend leaves the network sound until the next step.
func (w *World) Mend() {
	w.mended = true
	for _, n := range w.nodes {
		if n.cutOff {
			n.cutOff = false
			n.reconnect()
		}
	}
	for range 500 {
		if !slices.ContainsFunc(w.nodes[:], func(n *node) bool { return n.waiting > 0 }) {
			return
		}
		w.runFor(20 * time.Millisecond)
	}
}

// Rest lets each node look at the ledger only if it has seen a reason to.
func (w *World) Rest() {
	w.Mend()
	w.runFor(2200 * time.Millisecond)
	if w.lossy {
		w.runFor(2 * time.Second) // for the slowest message
	}
	for _, n := range w.nodes {
		n.ship(len(n.journal))
	}
	if w.audit || slices.ContainsFunc(w.nodes[:], func(n *node) bool { return n.looks > 0 }) {
		w.alignAtRest()
	}
	w.audit, w.moved = false, false
}

// Moved reports whether any node has moved units since the last rest.
func (w *World) Moved() bool { return w.moved }

// Counts reads the store.
func (w *World) Counts(names []counter.Counter) []counter.Reading {
	readings := make([]counter.Reading, len(names))
	for i, name := range names {
		if s := w.store.find(name, w.Now()); s != nil {
			readings[i] = s.Reading()
		}
	}
	return readings
}

// Tallies reads the ledger.
func (w *World) Tallies() []rollup.Tally { return w.tallies }

func (w *World) addToLedger(e *rollup.Event) {
	i := slices.IndexFunc(w.tallies, func(t rollup.Tally) bool {
		return t.Terms.SinceMilli == e.Terms.SinceMilli && t.Meter == e.Meter && t.Terms == e.Terms
	})
	if i < 0 {
		i, w.tallies = len(w.tallies), append(w.tallies, rollup.Tally{Org: e.Org, Meter: e.Meter, Terms: e.Terms, TermsID: w.random.Int64()})
	}
	t := &w.tallies[i]
	t.Events, t.Quantity, t.Last = t.Events+1, t.Quantity+e.Quantity, max(t.Last, e.Time.Unix())
	w.store.events = append(w.store.events, *e)
}

func copyOf(counters map[counter.Counter]*stored) map[counter.Counter]*stored {
	copied := maps.Clone(counters)
	for name, s := range counters {
		c := *s
		c.Runs, c.Holders = slices.Clone(s.Runs), slices.Clone(s.Holders)
		for i := range c.Holders {
			c.Holders[i].Spent = slices.Clone(c.Holders[i].Spent)
		}
		copied[name] = &c
	}
	if copied == nil {
		return map[counter.Counter]*stored{}
	}
	return copied
}
