package lease

// A quantity is split among a quota's sources in the order in which the ledger
// will place it, so that counters nearly always agree with the ledger at once.
// Each part is held, which is what keeps racing nodes from spending a credit
// twice, or while the allowance has room. What is left over stays on the window's
// own counter, which bills or refuses it.

// split gives a need a take on each of its sources.
func (m *Machine) split(r *Request, n *Need, tick int64, alone bool) {
	sources := n.Quota.Sources
	if n.SkipsLots {
		sources = sources[:1]
	}
	n.takes, n.Refused, n.recounts = n.takes[:0], false, false
	for i := range sources {
		n.takes = append(n.takes, take{})
		tk := &n.takes[i] // filled in place, which spares a slow copy
		tk.lease, tk.anywhere = m.leaseOn(&sources[i]), true
		tk.lease.usedAt, tk.allowance = tick, tk.lease.allowanceAt(&sources[i], r.At)
	}
	own, refusable := &n.takes[0], sources[0].Hard && r.Mode != Record
	if n.Under != nil {
		own.allowance = *n.Under
	}
	if !n.hasLots() {
		if r.Mode != Record {
			own.quantity = n.Quantity
		}
		return
	}

	// Billed traffic flows while the store is away. Recorded usage can wait.
	n.trusting, own.anywhere = alone && !sources[0].Hard && r.Mode != Record, !sources[0].bills()
	rest := n.Quantity
	for i := range n.takes {
		tk := &n.takes[i]
		if tk.quantity = min(rest, tk.lease.leftOf(sources[i].Limit)); !n.trusting {
			tk.quantity = r.attainable(tk)
		}
		if i > 0 {
			rest -= tk.quantity
			continue
		}
		n.Included = own.quantity
		if then := n.Quota.LimitThen; then != nil {
			n.Included = min(rest, own.lease.leftOf(*then))
			own.quantity = min(own.quantity, n.Included)
		}
		rest -= n.Included
	}
	if rest > 0 && refusable {
		own.quantity, own.anywhere = own.quantity+rest, true
	}
}

// A proof is the most that a lease could get for a request while other nodes had the rest in flight.
type proof struct {
	lease *lease
	most  int64
}

// attainable cuts a take to what is left to be had. For one request it only
// falls, so that none can wait for ever on two sources by turns.
func (r *Request) attainable(tk *take) int64 {
	l, units := tk.lease, tk.quantity
	for _, p := range r.proofs {
		if p.lease == l {
			units = min(units, p.most)
		}
	}
	if units > 0 && l.refuses(units, tk.anywhere, r.arrived) {
		units = max(0, l.spare(tk.anywhere), min(l.shortage.quantity-1, l.pool-l.reserved))
		r.proofs = append(r.proofs, proof{l, units})
	}
	return units
}

// splitCost spreads a need's true cost over its takes: in order on what they
// reserved, and any more on what their sources seem to have left.
func (n *Need) splitCost() {
	own, rest := &n.takes[0], n.Cost
	if own.cost = 0; n.hasLots() {
		beyond := max(0, n.Cost-n.Quantity)
		for i := range n.takes {
			tk := &n.takes[i]
			part, more := tk.quantity, min(beyond, tk.lease.leftOf(n.Quota.Sources[i].Limit))
			if i == 0 {
				part = n.Included
			}
			tk.cost = min(rest, part+more)
			beyond, rest = beyond-more, rest-tk.cost
		}
	}
	own.cost += rest
}

// misplaced reports whether the ledger may split a cost otherwise: because it passed
// by units that were only in flight, or took some that this node did not hold.
func (n *Need) misplaced() bool {
	if n.trusting {
		return true
	}
	rest := n.Cost
	for i := range n.takes {
		tk := &n.takes[i]
		due := min(rest, tk.lease.count.Room(bareLimit(&n.Quota.Sources[i])))
		if rest -= due; due > max(0, tk.lease.usable) || (i > 0 && tk.cost != due) {
			return true
		}
	}
	return false
}
