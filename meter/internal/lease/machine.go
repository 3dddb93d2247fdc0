// Package lease is one node's share of an org's counters, as a state machine.
//
// A node takes units from a counter in the store, as a lease, and spends them
// from memory. A [Machine] does that for all the counters that a request
// touches, and for the org's rate limit. It has no lock, clock, goroutine or
// I/O: each method is an input, and leaves what must be done in [Effects].
//
// A request goes through [Machine.Submit], and then [Machine.Prepare] and
// [Machine.Commit], or [Machine.Cancel]. The store is reached in rounds, from
// [Machine.BeginRound] to [Machine.EndRound].
//
// # Invariants
//
// [Machine.Check] tests the first four, and the simulator all of them.
//
//  1. A lease's reserved units are those of the requests in flight, and it is
//     not closed while there is one.
//  2. A lease never counts on more than the store holds for it: what it may
//     still use, and what it has used unknown to the store, come from its
//     holding. The exceptions are a cost past its reservation, usage that no quota
//     may refuse, and a meter that passes in an outage.
//  3. Nothing reaches the store before the journal: a lease is described before
//     its first claim, and a total is noted, with its events, before it is spent.
//  4. A request that waits has a round under way, queued or timed.
//  5. A request takes all of its units and a rate token, or nothing.
//  6. A lease's count is at most the store's, unless the ledger has moved units off
//     the counter. So a refusal needs no claim of its own, only one in the last tick or two.
//  7. A claim states totals and a holding, never a change, and one round is under
//     way at a time. So a claim that is lost, late or repeated does no harm.
package lease

import (
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/rate"
)

// A Node is what all the machines of one run of a node have in common.
type Node struct {
	// Holder names this run in the store.
	Holder  string
	Started time.Time
	// RecallWait is how long a holder may take to answer a recall.
	RecallWait time.Duration
	// NextNumber gives a higher number each time, to leases and to draws.
	NextNumber func() int64
}

// A Time is when an input happens.
type Time struct {
	Now  time.Time // what is counted follows this
	Tick int64     // seconds of housekeeping so far
}

// A Priority orders the orgs that have business with the store.
type Priority int8

// The priorities.
const (
	NotQueued Priority = iota
	Routine            // settling, which can wait behind others
	Urgent             // a request or another node is waiting
)

// Effects are what a driver must do after an input. Inputs only add to them.
type Effects struct {
	// Notes go to the journal.
	Notes Notes
	// Decided are requests that waited, and now have an outcome.
	Decided []*Request
	// Round asks for a call of BeginRound.
	Round Priority
	// Timer asks for a call of Wake after so long.
	Timer time.Duration
	// Levels are the limited counters that the store has just told of.
	Levels []Level
	// Misplaced says that the ledger may place some units otherwise than the counters have.
	Misplaced bool
	// Overshot says that units were spent which other nodes may think are left.
	Overshot bool
	// Recalls were started, and Passes let through without a lease.
	Recalls, Passes int
}

// Reset keeps the memory of the effects.
func (fx *Effects) Reset() {
	fx.Notes.Reset()
	clear(fx.Decided)
	fx.Decided, fx.Levels = fx.Decided[:0], fx.Levels[:0]
	fx.Round, fx.Timer, fx.Misplaced, fx.Overshot, fx.Recalls, fx.Passes = NotQueued, 0, false, false, 0, 0
}

// A Level is how much of a limit is left.
type Level struct {
	Counter          counter.Counter
	Limit, Remaining int64
}

// A Machine is the leases and rate tokens of one org on one node.
type Machine struct {
	node    *Node
	org     string
	terms   *Terms
	leases  []*lease
	waiting []*Request // in order of arrival
	tokens  rate.Tokens

	round    int64 // counts rounds begun
	queued   Priority
	underWay bool
	timerSet bool
	flushing bool // somebody waits for the outcome of the next round
	away     bool // the last round failed
	leaving  bool // the node is stopping
}

// Open must come before any other input, and may be repeated.
func (m *Machine) Open(node *Node, org string) {
	if m.node == nil {
		m.node, m.org = node, org
	}
}

// Leases counts those that are open.
func (m *Machine) Leases() int { return len(m.leases) }

// Quiet reports whether no round is queued or under way.
func (m *Machine) Quiet() bool { return !m.underWay && m.queued == NotQueued }

func (m *Machine) moment(now time.Time) rate.Moment { return now.Sub(m.node.Started) }

func (m *Machine) schedule(p Priority, fx *Effects) {
	if p <= m.queued {
		return
	}
	if m.queued = p; !m.underWay {
		fx.Round = p
	}
}
