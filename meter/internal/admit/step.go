package admit

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/caller"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
	"github.com/tollgate-gw/tollgate/rollup"
)

type org = caller.Org[state]

// state is what the gate keeps for one org.
type state struct {
	inFlight atomic.Int64
	// With these a tick passes over an org that has nothing to do, without its lock.
	restsUntil atomic.Int64 // a tick
	needs      atomic.Int64 // the oldest journal segment that it did at its last tick

	mu        sync.Mutex // one lock for all of an org is what lets a request take all of its quotas or none
	machine   lease.Machine
	view      *view.View // whose terms the machine has
	busy      bool
	forgotten bool
	flushes   []chan error            // wait for the next round
	alarms    map[counter.Counter]int // how many thresholds this node has seen each pass, under this view
	intents   map[*Intent]struct{}    // that are not resolved
}

// effects are a machine's, and the record that its notes go into.
type effects struct {
	lease.Effects
	record rollup.Record
}

// step gives an org's machine some input, and does what comes of it. Apart from
// a checkpoint, this is the only place that takes the org's lock.
func (g *Gate) step(o *org, fx *effects, input func(*lease.Machine)) {
	o.State.mu.Lock()
	defer o.State.mu.Unlock() // after a panic too, which would otherwise stop the whole org
	g.stepLocked(o, fx, input)
}

func (g *Gate) stepLocked(o *org, fx *effects, input func(*lease.Machine)) {
	s := &o.State
	if s.machine.Open(&g.node, o.ID); s.restsUntil.Load() != 0 {
		s.restsUntil.Store(0) // the next tick must look at it
	}
	fx.Reset()
	input(&s.machine)
	_ = g.write(fx) // what is left unwritten is written again, or of no consequence

	if busy := s.machine.Leases() > 0; busy != s.busy {
		g.setBusy(o, busy)
	}
	for _, r := range fx.Decided {
		r.Owner.(*Ticket).wake(&s.machine)
	}
	if fx.Round != lease.NotQueued {
		g.queue.push(o, fx.Round)
	}
	if fx.Timer > 0 {
		g.setTimer(o, fx.Timer)
	}
	for _, level := range fx.Levels {
		g.watch(o, level)
	}
	if fx.Misplaced {
		g.Misplaced(o.ID)
	}
	if fx.Recalls+fx.Passes > 0 {
		g.metrics.recalls.Add(float64(fx.Recalls))
		g.metrics.passes.Add(float64(fx.Passes))
	}
}

// write journals the record with the machine's notes, and leaves both empty.
func (g *Gate) write(fx *effects) error {
	if fx.Notes.Empty() && fx.record.Empty() {
		return nil
	}
	for note := range fx.Notes.All() {
		fx.record.AddNote(note)
	}
	segment := g.Journal.Segment()
	err := g.Journal.Append(&fx.record)
	if err == nil {
		fx.Notes.Written(segment)
	} else {
		g.mu.Lock()
		g.unclosed.Add(&fx.Notes)
		g.mu.Unlock()
	}
	fx.Notes.Reset()
	fx.record.Reset()
	return err
}

func (g *Gate) setBusy(o *org, busy bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if o.State.busy = busy; busy {
		g.busy[o] = struct{}{}
	} else {
		delete(g.busy, o)
	}
}

func (g *Gate) setTimer(o *org, after time.Duration) {
	time.AfterFunc(after, func() {
		var fx effects
		g.step(o, &fx, func(m *lease.Machine) { m.Wake(&fx.Effects) })
	})
}

// watch has the org tended when a count passes a threshold, or reaches its limit.
func (g *Gate) watch(o *org, level lease.Level) {
	passed, before := account.Alarms(g.Edition.Load().Catalog, level.Limit, level.Remaining), o.State.alarms[level.Counter]
	if passed > before {
		g.Accounts.Agenda.Nudge(o.ID)
	}
	if passed != before {
		o.State.alarms = nilmap.With(o.State.alarms, level.Counter, passed)
	}
}

// viewOf returns the view for a request that read the clock at now, and the time that it counts at.
func (g *Gate) viewOf(o *org, now time.Time) (*view.View, time.Time) {
	v, at, made := o.View(g.Edition.Load(), now)
	if made && v.LacksPlan() {
		g.Log.Error("an org is on a plan that this node's catalog lacks, and gets 503; reload the node with the catalog that has it",
			"org", o.ID, "plan", v.Account.Plan)
	}
	return v, at
}

// setView is part of a step.
func (o *state) setView(v *view.View, t lease.Time, fx *effects) {
	if v != o.view {
		o.view, o.alarms = v, nil
		o.machine.SetTerms(&v.Terms, t, &fx.Effects)
	}
}

// changed tells the machine of new terms at once, since no request may come to do so.
func (g *Gate) changed(o *org) {
	var fx effects
	g.step(o, &fx, func(m *lease.Machine) {
		if t := g.time(); m.Leases() > 0 {
			v, _ := g.viewOf(o, t.Now)
			o.State.setView(v, t, &fx)
		}
	})
}

func (g *Gate) release(o *org) (released bool) {
	g.step(o, &effects{}, func(m *lease.Machine) {
		released = m.Leases() == 0
		o.State.forgotten = released
	})
	return released
}
