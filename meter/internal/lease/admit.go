package lease

import (
	"slices"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// Submit decides a request under the terms in force, or leaves it waiting for
// the store. One that waits comes back in [Effects.Decided].
func (m *Machine) Submit(r *Request, t Time, fx *Effects) {
	r.terms, r.At, r.arrived, r.proofs = m.terms, t.Now, m.round, r.proofs[:0]
	r.impatient = r.impatient && r.Outcome == Outdated
	if r.Outcome = m.decide(r, t, fx); r.Outcome == Waiting {
		m.waiting = append(m.waiting, r)
		m.schedule(Urgent, fx)
	}
}

// LosePatience lets a waiting request go on without the store, unless a hard
// quota depends on it. The second time, the request is given up.
func (m *Machine) LosePatience(r *Request, t Time, fx *Effects) {
	switch i := slices.Index(m.waiting, r); {
	case i < 0:
	case r.impatient:
		m.waiting = slices.Delete(m.waiting, i, i+1)
		r.Outcome, fx.Decided = Unchecked, append(fx.Decided, r)
	default:
		r.impatient = true
		m.serveWaiting(t, fx)
	}
}

// serveWaiting decides for the waiting requests, so that what was fetched for
// them cannot be taken by newer ones.
func (m *Machine) serveWaiting(t Time, fx *Effects) {
	if len(m.waiting) == 0 {
		return
	}
	m.waiting = slices.DeleteFunc(m.waiting, func(r *Request) bool {
		if t.Now.After(r.At) {
			r.At = t.Now
		}
		if r.terms != m.terms || r.terms.over(r.At) {
			r.Outcome = Outdated
		} else if r.Outcome = m.decide(r, t, fx); r.Outcome == Waiting {
			return false
		}
		fx.Decided = append(fx.Decided, r)
		return true
	})
}

// A finding is what stands between a take and its units. A worse one is higher.
type finding int8

const (
	ready    finding = iota
	passing          // nothing is held, and the meter passes while the store is away
	unsure           // the count is missing or old
	unheld           // the units are not held yet
	exceeded         // they never will be
)

func (m *Machine) decide(r *Request, t Time, fx *Effects) Outcome {
	if m.leaving && r.Mode != Record { // a node finishes its batches before it stops
		return Unchecked
	}
	alone, worst := m.away || r.impatient, ready
	for i := range r.Needs {
		n := &r.Needs[i]
		m.split(r, n, t.Tick, alone)
		for j := range n.takes {
			worst = max(worst, m.judge(r, n, &n.takes[j], alone))
		}
	}
	switch {
	case worst == exceeded && slices.ContainsFunc(r.Needs, func(n Need) bool { return n.recounts }):
		return Waiting // a refusal names every quota that is short
	case worst == exceeded:
		return OverQuota
	case worst == unheld && m.away:
		return Unchecked
	}
	rated := r.Mode == Call && r.terms.Rate != nil
	if rated {
		ok, wait := m.tokens.Check(m.moment(r.At), alone)
		if r.Wait = wait; !ok && wait > 0 {
			return OverRate
		} else if !ok {
			return Waiting
		}
	}
	if worst > passing {
		return Waiting
	}
	if worst == passing && r.Mode != Check {
		fx.Passes++
	}
	renew := rated && m.tokens.Take(m.moment(r.At))
	if renew = reserve(r) || renew; renew && !m.away {
		m.schedule(Urgent, fx)
	}
	return Admitted
}

func (m *Machine) judge(r *Request, n *Need, tk *take, alone bool) finding {
	l, limited := tk.lease, n.Quota.Sources[0].Limit != catalog.Unlimited
	if r.Mode == Record && !n.hasLots() {
		return ready
	}
	found := ready
	// Held units are enough for a call. A verdict's figures, and a cost past its reservation, go by the count.
	if tk.asks = !alone && limited && (!l.known || (l.stale && (r.Mode != Call || n.watches()))); tk.asks {
		found = unsure
	}
	switch {
	case tk.quantity == 0 || n.trusting || !l.source.holds():
		return found
	case l.refuses(tk.quantity, tk.anywhere, r.arrived):
		return n.refuse(alone)
	case l.spare(tk.anywhere) >= tk.quantity:
		return found
	case m.away && n.Quota.PassesOutage && r.Mode != Record:
		return passing
	default:
		return unheld
	}
}

// refuse goes only by recent counts, since the ledger may have taken units off a counter.
func (n *Need) refuse(alone bool) finding {
	found := exceeded
	for i := range n.takes {
		tk := &n.takes[i]
		if tk.lease.touched = true; tk.lease.stale && !alone {
			found, n.recounts = unheld, true
		}
	}
	n.Refused = found == exceeded
	return found
}

// reserve reports whether a lease has run low.
func reserve(r *Request) (renew bool) {
	for i := range r.Needs {
		n := &r.Needs[i]
		if n.reserved = r.Mode != Check; !n.hasLots() {
			n.Included = min(n.Quantity, n.takes[0].lease.leftOf(n.Quota.Sources[0].Limit))
		}
		for j := range n.takes {
			tk := &n.takes[j]
			l := tk.lease
			if l.touched = true; !n.reserved { // the next tick refreshes its count, even if nothing is spent
				continue
			}
			if l.inFlight++; n.watches() {
				l.watching++
			}
			l.reserved += tk.quantity
			l.kept += n.keptOf(j)
			l.noteDemand(tk.quantity)
			if l.renewAt > 0 && l.usable-l.reserved < l.renewAt {
				l.renewAt, l.due, renew = 0, true, true
			}
		}
	}
	return renew
}
