package lease

import (
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// Prepare is the first half of settling the needs that have a Cost. It notes
// their leases' new totals, which the driver journals in one record with the
// events. So after a crash the counters come out exactly as the ledger does.
// Nothing is spent until Commit, which must be the next input if that succeeds.
func (m *Machine) Prepare(r *Request, now time.Time, notes *Notes) {
	for i := range r.Needs {
		n := &r.Needs[i]
		if !n.settling() {
			continue
		}
		// A cost that comes late has a rolling window's whole length still to run.
		if own := &n.takes[0]; n.Open && n.Quota.Sources[0].Span > 0 && now.After(r.At) {
			own.allowance = own.lease.allowanceAt(&n.Quota.Sources[0], now)
		}
		n.splitCost()
		for j := range n.takes {
			if tk := &n.takes[j]; tk.cost > 0 {
				m.describeOnce(tk.lease, notes)
				notes.spent(tk.lease.number, &tk.allowance, tk.lease.spending(tk.allowance).Total+r.costBefore(i, tk)+tk.cost)
			}
		}
	}
}

// NeedsTime reports whether settling a request depends on the time. If not, that of its admission will do.
func (m *Machine) NeedsTime(r *Request) bool {
	for i := range r.Needs {
		if r.Needs[i].Open || r.Needs[i].hasLots() {
			return true
		}
	}
	return len(m.waiting) > 0
}

func (n *Need) settling() bool { return n.reserved && n.Cost >= 0 }

// costBefore is what earlier needs add to the same total as a take. Only recorded usage has such.
func (r *Request) costBefore(need int, tk *take) (units int64) {
	for i := 0; i < need && r.Mode == Record; i++ {
		for _, other := range r.Needs[i].takes {
			if other.lease == tk.lease && other.allowance == tk.allowance {
				units += other.cost
			}
		}
	}
	return units
}

// Commit spends what Prepare noted.
func (m *Machine) Commit(r *Request, t Time, fx *Effects) {
	freed := false
	if r.Reserved() && (r.terms != m.terms || r.terms.over(t.Now)) { // it comes before what has been spent under later terms
		fx.Misplaced = fx.Misplaced || r.terms.HasLots || m.terms.HasLots || r.terms.Revision != m.terms.Revision
	}
	for i := range r.Needs {
		n := &r.Needs[i]
		if !n.settling() {
			continue
		}
		fx.Misplaced = fx.Misplaced || (n.hasLots() && n.misplaced())
		n.release()
		for j := range n.takes {
			tk := &n.takes[j]
			if freed = freed || tk.cost < tk.quantity; tk.cost > 0 {
				m.spend(r, tk, fx)
			}
		}
	}
	if freed {
		m.serveWaiting(t, fx)
	}
}

func (m *Machine) spend(r *Request, tk *take, fx *Effects) {
	l, beyond := tk.lease, tk.cost-tk.quantity
	hadRoom := beyond > 0 && l.source.holds() && l.count.Room(l.bound(true)) > 0
	l.spend(tk.cost, tk.allowance)
	if r.Mode == Record {
		l.demand[0] += beyond // so that the next batch finds its units held
	}
	if hadRoom && l.usable < l.reserved { // other nodes should hear of it now
		l.due, fx.Overshot = true, true
		m.schedule(Urgent, fx)
	}
}

// Cancel gives back whatever is still reserved. The rate token stays spent.
func (m *Machine) Cancel(r *Request, t Time, fx *Effects) {
	for i := range r.Needs {
		if n := &r.Needs[i]; n.reserved {
			n.release()
		}
	}
	m.serveWaiting(t, fx)
}

func (n *Need) release() {
	n.reserved = false
	for i := range n.takes {
		l := n.takes[i].lease
		l.reserved, l.kept = l.reserved-n.takes[i].quantity, l.kept-n.keptOf(i)
		if l.inFlight--; n.watches() {
			l.watching--
		}
	}
}

// A Debit is units that a later run must add to a lease's total.
type Debit struct {
	Lease int64
	counter.Spending
}

// Intend says what settling a request at its reservation would spend, for work
// whose outcome this run may not live to learn. It sets each reserved need's Cost to that.
func (m *Machine) Intend(r *Request, notes *Notes) (debits []Debit) {
	for i := range r.Needs {
		n := &r.Needs[i]
		if n.Cost = -1; !n.reserved {
			continue
		}
		n.Cost = n.Quantity
		n.splitCost()
		for _, tk := range n.takes {
			if tk.cost > 0 {
				m.describeOnce(tk.lease, notes)
				debits = append(debits, Debit{tk.lease.number, counter.Spending{Allowance: tk.allowance, Total: tk.cost}})
			}
		}
	}
	return debits
}
