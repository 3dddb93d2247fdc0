package simulator

import (
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/align"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/rate"
	"github.com/tollgate-gw/tollgate/rollup"
)

var errUnreachable = errors.New("the store did not answer")

type store struct {
	counters map[counter.Counter]*stored
	replica  map[counter.Counter]*stored // as they were a while ago
	bucket   rate.Bucket
	events   []rollup.Event // the ledger's, from which rolling counters are rebuilt
	lost     bool
	epoch    int // counts repairs; a message from before one never arrives
}

type stored struct {
	counter.State
	expires time.Time
}

func (s *store) find(name counter.Counter, now time.Time) *stored {
	if c := s.counters[name]; c != nil && (c.expires.IsZero() || now.Before(c.expires)) {
		return c
	}
	return nil
}

func (w *World) apply(claims []counter.Claim) {
	now := w.Now()
	for i := range claims {
		c := &claims[i]
		s := w.store.find(c.Counter, now)
		if s == nil {
			s = &stored{}
			w.store.counters[c.Counter] = s
		}
		if c.TTL > 0 {
			s.expires = now.Add(c.TTL)
		}
		if !s.Apply(c, now) {
			continue
		}
		name, recall := c.Counter, s.Recall
		for _, n := range w.nodes {
			n.signal(func() { n.step(func(fx *lease.Effects) { n.machine.Recall(name, recall, fx) }) })
		}
	}
	if w.random.IntN(40) == 0 {
		w.store.replica = copyOf(w.store.counters)
	}
}

// send takes a batch to the store and back. Either way it may be lost, and it may arrive twice, or late.
func (w *World) send(n *node, b *lease.Batch, answered func()) {
	epoch := w.store.epoch
	fail := func() {
		for i := range b.Claims {
			b.Claims[i].Err = errUnreachable
		}
		for i := range b.Draws {
			b.Draws[i].Err = errUnreachable
		}
	}
	if w.unlucky(15) {
		late := slices.Clone(b.Claims)
		w.after(w.delay()+w.delay(), func() {
			if epoch == w.store.epoch {
				w.apply(late)
			}
		})
	}
	w.after(w.delay(), func() {
		if n.cutOff || epoch != w.store.epoch || w.unlucky(20) {
			fail()
		} else {
			w.apply(b.Claims)
			for i := range b.Draws {
				w.store.bucket.Draw(&b.Draws[i], w.Now())
			}
		}
		w.after(w.delay(), func() {
			if n.cutOff || w.unlucky(20) {
				fail()
			}
			answered()
		})
	})
	n.abort = func() {
		fail()
		answered()
	}
}

func (w *World) figures() *align.Figures {
	return align.Read(account.Entitle(w.edition.Catalog, &w.eras[len(w.eras)-1].Account, w.Now()), w.tallies)
}

// allFigures has the rolling counter too.
func (w *World) allFigures() *align.Figures {
	figures := w.figures()
	rolling := figures.Of(counter.Counter{Org: Org, Meter: "calls", Window: "rolling:1m"})
	for _, e := range w.store.events {
		if e.Meter == "calls" {
			rolling.Taken = counter.AddRun(rolling.Taken, counter.Spending{Allowance: counter.Leaving(e.Time, rollingSpan, true), Total: e.Quantity})
		}
	}
	return figures
}

// look is one of a node's looks at the ledger. Time passes between each reading and the claims that follow from it.
func (w *World) look(n *node, done func(settled bool)) {
	n.ship(len(n.journal))
	figures, epoch := w.figures(), w.store.epoch
	var next func(step int)
	next = func(step int) {
		if n.cutOff || w.store.lost || epoch != w.store.epoch || step == 3 {
			done(false)
			return
		}
		claims, settled := figures.Step(w.Counts(figures.WithCredits()))
		if len(claims) == 0 {
			done(settled)
			return
		}
		n.after(w.delay(), func() {
			if w.moved = true; epoch == w.store.epoch {
				w.apply(claims)
			}
			n.after(w.delay(), func() { next(step + 1) })
		})
	}
	n.after(w.delay(), func() { next(0) })
}

// alignAtRest stands for the looks that are still to come, or for the next audit.
func (w *World) alignAtRest() {
	for range 14 { // an idle lease is given back sooner
		figures := w.figures()
		claims, settled := figures.Step(w.Counts(figures.WithCredits()))
		if w.apply(claims); len(claims) > 0 {
			w.moved = true
			continue
		}
		if settled {
			break
		}
		w.runFor(1100 * time.Millisecond)
	}
	if w.moved {
		w.runFor(2200 * time.Millisecond) // for leases to hear of it
	}
	for _, n := range w.nodes {
		n.looks = 0
	}
}

// repair has each living node make a checkpoint, and rebuilds the store from the ledger.
func (w *World) repair() {
	var inFlight []counter.Claim
	for _, n := range w.nodes {
		if n.cutOff = false; n.abort != nil && n.machine != nil {
			n.abort()
		}
	}
	for _, n := range w.nodes {
		inFlight = append(inFlight, n.checkpoint()...)
	}
	w.store = store{counters: map[counter.Counter]*stored{}, events: w.store.events, epoch: w.store.epoch + 1}
	w.apply(append(w.allFigures().Rebuild(), inFlight...))
	w.store.replica = copyOf(w.store.counters)
	for _, n := range w.nodes {
		if n.machine != nil || n.left != nil {
			n.epoch = w.store.epoch
			n.reconnect()
		}
	}
}

func (w *World) retire(dead *node, shipped bool) {
	if shipped {
		dead.ship(len(dead.journal))
	}
	w.Mend()
	for _, n := range w.nodes {
		if n.machine != nil { // a retirement waits for this, or their usage would hide the dead node's
			n.ship(len(n.journal))
		}
	}
	figures := w.allFigures()
	w.runFor(4 * time.Second)
	isDead := func(h counter.Holder) bool { return h.Name == dead.config.Holder }
	for _, f := range figures.All {
		claims, _ := figures.Retire(f, &w.Counts([]counter.Counter{f.Counter})[0], isDead)
		w.apply(claims)
		if slices.ContainsFunc(w.Counts([]counter.Counter{f.Counter})[0].Holders, func(h counter.Holder) bool { return isDead(h) && h.Held > 0 }) {
			broken("a retired node still holds units of %v", f.Counter)
		}
	}
	w.mended, w.audit = false, true
}
