package meter

import (
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A source is a counter that pays for a share of a charge. A quota with credits
// has several: the plan's allowance, then each lot, and last the quota's own
// lease for the rest, which it bills or refuses. Each has a hard lease, so no
// credit is spent twice, nor while the allowance has room.
//
// Where the quota bills, its own lease admits more than the allowance. The
// allowance is then held by a twin: a second lease on the same counter.
type source struct {
	quotaView
	terms *rollup.Terms // of a lot's events; nil for the allowance
}

func (m *meterView) addSources(q *quotaView) {
	add := func(limit int64) *source {
		q.sources = append(q.sources, source{quotaView: quotaView{Quota: q.Quota, rights: q.rights, meter: q.meter, window: q.window, basis: q.basis}})
		s := &q.sources[len(q.sources)-1]
		s.basis.bound, s.basis.hard, s.basis.limit = Bound{Limit: limit}, true, limit
		return s
	}
	if q.Over == catalog.Bill {
		add(q.Limit).twin = true
	}
	for i := range q.Lots {
		lot := &q.Lots[i]
		s := add(lot.Units)
		s.lot, s.terms, s.basis.allowance.Units = lot, new(lotTerms(lot, m.terms, q.Quota)), catalog.Unlimited
	}
}

// terms are those of the part of an event that the lot pays for in place of a quota.
func lotTerms(lot *Lot, plan rollup.Terms, q *Quota) rollup.Terms {
	return rollup.Terms{
		Revision: plan.Revision, SinceMilli: plan.SinceMilli, PeriodStart: plan.PeriodStart,
		Counted: recounted(plan.Counted, account.WindowName(q), lot.Grant.Window()),
	}
}

// recounted puts one window in place of another in Terms.Counted.
func recounted(counted, from, to string) string {
	others := slices.DeleteFunc(strings.Split(counted, ","), func(window string) bool { return window == "" || window == from })
	return strings.Join(append(others, to), ",")
}

// share splits the ticket's last take among its quota's sources, which get a
// take each after it.
func (o *org) share(t *Ticket) {
	own := len(t.takes) - 1
	q, rest := t.takes[own].quota, t.takes[own].quantity
	for i := range q.sources {
		s := &q.sources[i]
		l := o.leaseFor(&s.quotaView)
		l.usedAt, l.due = o.seen, l.due || (!l.known && !o.away)
		t.takes = append(t.takes, take{charge: t.takes[own].charge, quota: q, source: s, lease: l, allowance: l.allowance})
	}
	shares := t.takes[own:]
	shares[0].quantity = 0
	if firstSource(shares) == 1 {
		shares[0].lease.peer = shares[1].lease
	}
	// Billed traffic flows while the store is away, by what this node knows. Ingested events can wait.
	unchecked := (o.away || t.impatient) && !shares[0].lease.hard && t.reserves != reserveCredits
	for i := firstSource(shares); i < len(shares); i++ {
		tk := &shares[i]
		if tk.quantity, tk.unchecked = min(rest, left(shares, i)), unchecked; !unchecked {
			tk.quantity = t.attainable(tk.lease, tk.quantity)
		}
		rest -= tk.quantity
	}
	// Under a cap, the twin and the lease would each hold what the other needs.
	if rest > 0 && firstSource(shares) == 1 && shares[0].lease.hard {
		shares[0].quantity, shares[1].quantity = shares[1].quantity, 0
	}
	shares[0].included = shares[0].quantity
	shares[0].quantity += rest
}

// firstSource is the share that stands for the plan's allowance.
func firstSource(shares []take) int {
	if shares[1].lease.twin {
		return 1
	}
	return 0
}

// left is the most that one share's source has, as far as this node knows.
func left(shares []take, i int) int64 {
	l := shares[i].lease
	if l.twin {
		return shares[0].lease.leftOf(l.bound.Limit)
	}
	return l.left(l.bound)
}

// leftOf is what remains of a quota's limit. A twin still knows part of that
// after the last credits have gone.
func (l *lease) leftOf(limit int64) int64 {
	b := Bound{Limit: limit}
	if l.peer == nil {
		return l.left(b)
	}
	// Neither has heard of what the other has not settled.
	return max(0, min(l.left(b)-l.peer.unsettled(), l.peer.left(b)-l.unsettled()))
}

// A proof is the most that a lease could get for a ticket while other nodes
// had the rest in flight.
type proof struct {
	lease *lease
	most  int64
}

// attainable cuts a share to what is left to be had. For one ticket it only
// falls, so that a request cannot wait for ever on two sources by turns.
func (t *Ticket) attainable(l *lease, units int64) int64 {
	for _, p := range t.proofs {
		if p.lease == l {
			units = min(units, p.most)
		}
	}
	if units > 0 && l.refuses(units, t.arrived) {
		units = max(0, l.spare(), min(l.shortage.quantity-1, l.pool-l.reserved))
		t.proofs = append(t.proofs, proof{l, units})
	}
	return units
}

// sharesAt returns the take at i, and those of its quota's sources.
func (t *Ticket) sharesAt(i int) []take { return t.takes[i : i+1+len(t.takes[i].quota.sources)] }

// mayOutgrow reports whether a take is a share of a cost known afterwards, and so
// may have to pay more than it reserved, even where that was nothing.
func (t *Ticket) mayOutgrow(tk *take) bool {
	return len(tk.quota.sources) > 0 && t.charges[tk.charge].ResponseHeader != ""
}

// unreserve ends a take's hold on its lease.
func (t *Ticket) unreserve(tk *take) {
	if tk.lease.reserved -= tk.quantity; t.mayOutgrow(tk) {
		tk.lease.openCosts--
	}
}

// place spreads a charge's true cost over its shares: in order on what they
// reserved, and any more on what their sources seem to have left.
func place(shares []take, cost int64) {
	first, own := firstSource(shares), &shares[0]
	// The quota's own share is its part of the allowance, which comes first, and the rest.
	beyond := cost
	for _, tk := range shares {
		beyond -= tk.quantity
	}
	own.cost = min(cost, own.included)
	cost -= own.cost
	for i := first; i < len(shares); i++ {
		more := min(max(0, beyond), left(shares, i))
		if beyond -= more; i == 0 {
			own.cost, cost = own.cost+more, cost-more
			continue
		}
		shares[i].cost = min(cost, shares[i].quantity+more)
		cost -= shares[i].cost
	}
	own.cost += cost
}

// splitEvent adds an event for each lot's share of a charge, and leaves the
// plan's share in the event.
func splitEvent(event *rollup.Event, shares []take, add func(*rollup.Event)) {
	rest, terms := event.Quantity, event.Terms
	for _, tk := range shares[1:] {
		if tk.source.lot != nil && tk.cost > 0 {
			event.Quantity, event.Terms = tk.cost, *tk.source.terms
			add(event)
			rest -= tk.cost
		}
	}
	event.Quantity, event.Terms = rest, terms
}

// creditStanding counts the lots with the plan's allowance.
func creditStanding(shares []take) (limit, remaining int64) {
	for i := firstSource(shares); i < len(shares); i++ {
		limit, remaining = limit+shares[i].lease.bound.Limit, remaining+left(shares, i)
	}
	return limit, remaining
}
