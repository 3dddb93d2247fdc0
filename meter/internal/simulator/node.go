package simulator

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A node drives one machine as package admit does, with the world's timers in place of real ones.
type node struct {
	world  *World
	id     int
	runs   int
	cutOff bool
	epoch  int // of the store, when it last used it

	// These are on its disk.
	journal  []record
	shipped  int
	segment  int64
	keepFrom int64
	promises []*ticket

	config   lease.Node
	machine  *lease.Machine // nil while it is dead
	left     lease.Leftovers
	view     *view.View
	heard    int
	ticks    int64
	rests    int64
	unclosed lease.Unclosed
	inFlight []*lease.Request
	waiting  int
	abort    func() // ends the round under way
	looks    int    // how many more it may take at the ledger
	looking  bool
}

type record struct {
	segment int64
	notes   [][]byte
	events  []rollup.Event
}

type ticket struct {
	view.Order
	call    *Call
	decided func()
	waits   bool
	earlier bool

	debits []lease.Debit // of its promise
	events []rollup.Event
}

func (n *node) time() lease.Time { return lease.Time{Now: n.world.Now(), Tick: n.ticks} }

// after sets a timer, which dies with this run of the node.
func (n *node) after(d time.Duration, do func()) {
	runs := n.runs
	n.world.after(d, func() {
		if n.runs == runs && n.machine != nil {
			do()
		}
	})
}

// signal delivers one from the store. A node that misses any finds that out when it listens again.
func (n *node) signal(hear func()) {
	lost := n.world.unlucky(10)
	n.after(n.world.delay(), func() {
		switch {
		case n.cutOff:
		case lost:
			n.after(time.Second, n.reconnect)
		default:
			hear()
		}
	})
}

func (n *node) reconnect() {
	if n.machine != nil && !n.cutOff {
		n.hearChanges()
		n.step(n.machine.Missed)
	}
}

func (n *node) hearChanges() {
	if latest := len(n.world.eras) - 1; n.heard != latest {
		if n.heard, n.view = latest, nil; n.machine.Leases() > 0 {
			n.step(n.setView)
		}
	}
}

func (n *node) setView(fx *lease.Effects) {
	if _, valid := n.view.Serves(n.world.edition, n.world.Now()); !valid {
		era := n.world.eras[n.heard]
		n.view = view.New(n.world.edition, &era.Account, era.Revision, n.world.Now())
	}
	n.machine.SetTerms(&n.view.Terms, n.time(), fx)
}

func (n *node) write(notes *lease.Notes, events ...rollup.Event) bool {
	defer notes.Reset()
	if notes.Empty() && len(events) == 0 {
		return true
	}
	if n.world.unlucky(40) {
		n.unclosed.Add(notes)
		return false
	}
	r := record{segment: n.segment, events: events}
	for text := range notes.All() {
		r.notes = append(r.notes, slices.Clone(text))
	}
	n.journal = append(n.journal, r)
	notes.Written(n.segment)
	return true
}

// mustWrite is for work that a real node tries until it succeeds.
func (n *node) mustWrite(notes *lease.Notes, events ...rollup.Event) {
	mended := n.world.mended
	n.world.mended = true
	n.write(notes, events...)
	n.world.mended = mended
}

func (n *node) ship(upTo int) {
	for ; n.shipped < upTo; n.shipped++ {
		for i := range n.journal[n.shipped].events {
			n.world.addToLedger(&n.journal[n.shipped].events[i])
		}
	}
}

// step gives the machine some input, does what comes of it, and checks the invariants.
func (n *node) step(input func(*lease.Effects)) {
	var fx lease.Effects
	n.rests = 0
	input(&fx)
	n.write(&fx.Notes)
	for _, r := range fx.Decided {
		if r.Outcome == lease.Admitted {
			n.inFlight = append(n.inFlight, r)
		}
	}
	if err := n.machine.Check(n.inFlight, n.stored); err != nil {
		broken("node %d: %v", n.id, err)
	}
	if fx.Round != lease.NotQueued {
		n.after(time.Duration(n.world.random.IntN(3))*time.Millisecond, n.round)
	}
	if fx.Timer > 0 {
		n.after(fx.Timer, func() { n.step(n.machine.Wake) })
	}
	if fx.Misplaced {
		n.doubt()
	}
	for _, r := range fx.Decided {
		n.conclude(r.Owner.(*ticket))
	}
}

func (n *node) stored(name counter.Counter) (h counter.Holder, found bool) {
	if s := n.world.store.find(name, n.world.Now()); s != nil && !n.world.store.lost {
		for i := range s.Holders {
			if s.Holders[i].Name == n.config.Holder {
				return s.Holders[i].Holder, true
			}
		}
	}
	return h, false
}

func (n *node) round() {
	n.step(func(fx *lease.Effects) {
		n.machine.Describe(1, &fx.Notes)
		n.write(&fx.Notes)
		batch, runs, over := &lease.Batch{}, n.runs, false
		round, begun := n.machine.BeginRound(batch, n.time())
		if !begun {
			return
		}
		n.world.send(n, batch, func() {
			if !over && n.runs == runs && n.machine != nil {
				over, n.abort = true, nil
				n.step(func(fx *lease.Effects) { _ = n.machine.EndRound(&round, batch, n.time(), n.world.steady, fx) })
			}
		})
	})
}

func (n *node) tick() {
	n.after(time.Second, n.tick)
	if n.ticks++; n.world.random.IntN(4) == 0 {
		n.segment++
	}
	if n.ticks >= n.rests || n.machine.OldestSegment() < n.segment {
		n.step(func(fx *lease.Effects) {
			n.machine.Describe(n.segment, &fx.Notes)
			n.write(&fx.Notes)
			n.rests = n.machine.Tick(n.time(), fx)
		})
	}
	if n.keepFrom = min(n.segment, n.machine.OldestSegment()); n.world.random.IntN(3) > 0 {
		n.ship(n.shipped + n.world.random.IntN(len(n.journal)-n.shipped+1))
	}
}

// doubt has the node look at the ledger as the aligner does.
func (n *node) doubt() {
	if n.looks = 9; !n.looking {
		n.looking = true
		n.after(250*time.Millisecond, n.look)
	}
}

func (n *node) look() {
	if n.looking = n.looks > 0; !n.looking {
		return
	}
	n.looks--
	before := n.looks
	n.world.look(n, func(settled bool) {
		if n.looks == before && n.looks <= 5 && settled {
			n.looks = 0
		} else if n.looks == 0 {
			n.world.audit = true
		}
		n.after(250*time.Millisecond<<min(4, 9-n.looks), n.look)
	})
}

func (n *node) submit(t *ticket) {
	c := t.call
	if c.Handle, t.Owner = t, t; c.Kind == Ingest && !n.cutOff {
		n.hearChanges() // it asks the store for the account's history
	}
	n.step(n.setView)
	n.step(func(fx *lease.Effects) {
		switch c.Heard = n.heard; {
		case c.Kind == Ingest:
			t.earlier = t.PlanUsage(n.view, n.world.Now(), n.usageOf(c)).Earlier
		case c.Unrated:
			t.Plan(n.view, lease.Consume, c.Charges(n.world.edition.Catalog))
		default:
			t.Plan(n.view, lease.Call, c.Charges(n.world.edition.Catalog))
		}
		if n.machine.Submit(&t.Request, n.time(), fx); t.Outcome != lease.Waiting {
			fx.Decided = append(fx.Decided, &t.Request)
		} else if !t.waits {
			t.waits, n.waiting = true, n.waiting+1
			n.losePatience(t, time.Second)
		}
	})
}

// usageOf splits ingested usage in two events, so that batches are tried too.
func (n *node) usageOf(c *Call) (usage []view.Usage) {
	era := n.heard
	for era > 0 && n.world.changed[era].After(c.Happened) {
		era--
	}
	for _, quantity := range []int64{c.Units / 2, c.Units - c.Units/2} {
		u := view.Usage{Event: &rollup.Event{Org: Org, Meter: "calls", Time: c.Happened, Quantity: quantity}}
		if era != n.heard {
			u.Era = n.world.eras[era]
		}
		if quantity > 0 {
			usage = append(usage, u)
		}
	}
	return usage
}

func (n *node) losePatience(t *ticket, after time.Duration) {
	n.after(after, func() {
		if t.waits {
			n.losePatience(t, 2500*time.Millisecond)
			n.step(func(fx *lease.Effects) { n.machine.LosePatience(&t.Request, n.time(), fx) })
		}
	})
}

func (n *node) conclude(t *ticket) {
	if t.Outcome == lease.Outdated {
		n.after(0, func() { n.submit(t) })
		return
	}
	if t.waits {
		t.waits, n.waiting = false, n.waiting-1
	}
	c := t.call
	c.At, c.Outcome = t.At, [...]Outcome{lease.Admitted: Admitted, lease.OverQuota: OverQuota, lease.OverRate: OverRate, lease.Unchecked: Unavailable}[t.Outcome]
	if c.Outcome == Admitted && c.Open && c.Promised {
		n.promise(t)
	}
	if c.Outcome == Admitted && c.Kind == Ingest {
		n.after(0, func() { n.record(t) })
		n.waiting++
		return
	}
	t.decided()
}

func (n *node) record(t *ticket) {
	n.waiting--
	if !n.settle(t, 0) {
		t.call.Outcome = Unavailable
		n.cancel(t)
	} else if t.earlier {
		n.doubt()
	}
	t.decided()
}

func (n *node) promise(t *ticket) {
	var notes lease.Notes
	t.debits = n.machine.Intend(&t.Request, &notes)
	t.Events(&rollup.Event{Org: Org}, func(e *rollup.Event) { t.events = append(t.events, *e) })
	n.mustWrite(&notes)
	n.promises = append(n.promises, t)
}

func (n *node) end(t *ticket) {
	n.inFlight = slices.DeleteFunc(n.inFlight, func(r *lease.Request) bool { return r == &t.Request })
	n.promises = slices.DeleteFunc(n.promises, func(other *ticket) bool { return other == t })
}

func (n *node) settle(t *ticket, cost int64) (recorded bool) {
	t.SetCosts(func(*catalog.Charge) (int64, bool) { return cost, true })
	n.step(func(fx *lease.Effects) {
		now := lease.Time{Now: t.At, Tick: n.ticks}
		if n.machine.NeedsTime(&t.Request) {
			now = n.time()
		}
		var events []rollup.Event
		n.machine.Prepare(&t.Request, now.Now, &fx.Notes)
		t.Events(&rollup.Event{Org: Org}, func(e *rollup.Event) { events = append(events, *e) })
		if recorded = n.write(&fx.Notes, events...); recorded {
			n.end(t)
			n.machine.Commit(&t.Request, now, fx)
		}
	})
	return recorded
}

func (n *node) cancel(t *ticket) {
	n.end(t)
	n.step(func(fx *lease.Effects) { n.machine.Cancel(&t.Request, n.time(), fx) })
}

func (n *node) crash() {
	n.world.audit, n.unclosed = n.world.audit || n.looks > 0, nil
	n.machine, n.view, n.inFlight, n.waiting, n.abort, n.looks, n.looking, n.cutOff = nil, nil, nil, 0, nil, 0, false, false
}

// start settles what the last run left, from the segments that it had kept.
func (n *node) start() {
	w := n.world
	n.left = lease.Leftovers{}
	from := pick(w.random, 0, n.keepFrom) // a segment that may go can still be there
	for _, r := range n.journal {
		for i := 0; i < len(r.notes) && r.segment >= from; i++ {
			if mine, err := n.left.Read(r.notes[i]); !mine || err != nil {
				broken("node %d cannot read its own note: %v", n.id, err)
			}
		}
	}
	if n.segment++; w.store.lost || n.epoch != w.store.epoch {
		w.repair()
	}
	var notes lease.Notes
	for _, t := range n.promises {
		n.left.Spend(t.debits, &notes)
		n.mustWrite(&notes, t.events...)
	}
	claims, promised := n.left.Claims(w.Now()), len(n.promises) > 0
	w.apply(claims)
	for _, number := range slices.Sorted(maps.Keys(n.left)) {
		n.left.Close(number, &notes)
	}
	n.mustWrite(&notes)

	var serial int64
	n.runs++
	n.config = lease.Node{Holder: fmt.Sprint(n.id, ".", n.runs), Started: w.Now(), RecallWait: 500 * time.Millisecond, NextNumber: func() int64 { serial++; return serial }}
	n.machine, n.left, n.promises, n.keepFrom, n.heard, n.rests = &lease.Machine{}, nil, nil, n.segment, len(w.eras)-1, 0
	n.machine.Open(&n.config, Org)
	n.after(time.Duration(1+w.random.IntN(999))*time.Millisecond, n.tick)
	if promised || slices.ContainsFunc(claims, func(c counter.Claim) bool { return strings.HasPrefix(c.Counter.Window, counter.LotPrefix) }) {
		n.doubt()
	}
}

// checkpoint is the node's part in a repair. One that is dead has none.
func (n *node) checkpoint() (inFlight []counter.Claim) {
	var notes lease.Notes
	switch {
	case n.machine != nil:
		n.unclosed.Close(&notes)
		inFlight = n.machine.Restart(n.world.Now(), &notes)
	case n.left != nil:
		for _, number := range slices.Sorted(maps.Keys(n.left)) {
			n.left.Restart(number, &notes)
		}
	default:
		return nil
	}
	n.ship(len(n.journal))
	n.mustWrite(&notes)
	return inFlight
}
