package meter

import (
	"math"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
)

// softPatience is how long a request waits for the store when only the rate
// limit or the figures of a soft quota depend on it.
const softPatience = time.Second

// decide admits or refuses a ticket, or reports that only the store can.
func (o *org) decide(t *Ticket, now time.Time) (decided bool) {
	if !o.plan(t, now) {
		return true
	}
	alone := o.away || t.impatient
	var exceeded, uncovered, unknown, passes bool
	for i := range t.takes {
		tk := &t.takes[i]
		if tk.lease.stale && !alone && t.reliesOnCount(tk) {
			tk.lease.due, unknown = true, true
		}
		switch l := tk.lease; {
		case t.reserves == reserveCredits && tk.source == nil:
			// Only its count says where credits begin, and ingested events can wait.
			uncovered = uncovered || (l.hard && (!l.known || l.stale) && tk.quantity > 0)
		case tk.quantity == 0 || tk.unchecked: // a source with nothing to cover
			unknown = unknown || (tk.source != nil && !l.known && !alone)
		case !l.hard:
			unknown = unknown || (!l.known && tk.quota.Limit != catalog.Unlimited && !alone)
		case l.refuses(tk.quantity, t.arrived):
			tk.refused, exceeded = true, true
		case l.spare() >= tk.quantity:
		case o.away && tk.quota.meter.PassesOutage:
			passes = true
		default:
			uncovered = true
		}
	}
	if exceeded {
		return o.conclude(t, t.quotaRefusal())
	}
	if uncovered && o.away {
		return o.conclude(t, refuseUnchecked)
	}

	if t.rated() {
		r := &o.rate
		if alone && r.available(t.moment) == 0 && t.moment >= r.retryAt {
			r.drawAlone(t.moment)
		}
		if r.available(t.moment) == 0 {
			return t.moment < r.retryAt && o.conclude(t, t.rateRefusal())
		}
	}
	if uncovered || unknown {
		return false
	}
	if passes && t.reserves != reserveNothing {
		o.engine.metrics.passes.Inc()
	}
	o.admit(t)
	return true
}

// reliesOnCount reports whether a take needs a recent count, and not only cover:
// to place ingested events or a cost beyond its reservation, or for a verdict's figures.
func (t *Ticket) reliesOnCount(tk *take) bool {
	return t.mayOutgrow(tk) || (t.reserves != reserveAll && tk.quota.Limit != catalog.Unlimited)
}

// plan works out which counters a ticket needs. It reports false if the ticket
// is refused for what its plan lacks.
func (o *org) plan(t *Ticket, now time.Time) bool {
	t.view, t.now = o.viewAt(now)
	t.moment, t.takes, t.owed, t.verdict = o.engine.moment(t.now), t.takes[:0], t.owed[:0], nil
	switch {
	case o.forgotten || (o.leaving && t.reserves != reserveCredits): // a node finishes its batches before it stops
		t.refuse(refuseUnchecked)
		return false
	case t.view.Plan == nil:
		t.refuse(account.RefuseNoPlan(t.view.Entitlements))
		return false
	case t.view.Plan.Rate != nil:
		o.rate.setRate(t.view.Plan.Rate)
	}
	for i := range t.charges {
		charge := &t.charges[i]
		m := t.view.meter(charge.Meter)
		if m == nil {
			return !o.conclude(t, account.RefuseMeter(t.view.Entitlements, charge.Meter.Name))
		}
		for j := range m.quotas {
			l := o.leaseFor(&m.quotas[j])
			l.usedAt = o.seen
			allowance := l.allowanceAt(t.now, m.quotas[j].Limit != catalog.Unlimited)
			t.takes = append(t.takes, take{})
			tk := &t.takes[len(t.takes)-1] // filled in place, which spares a slow copy
			tk.charge, tk.quota, tk.lease, tk.allowance, tk.quantity = i, &m.quotas[j], l, allowance, charge.Quantity
			if len(m.quotas[j].sources) > 0 {
				o.share(t)
			}
		}
	}
	return true
}

func (o *org) admit(t *Ticket) {
	renew := t.rated() && o.rate.take(t.moment)
	for i := range t.takes {
		tk := &t.takes[i]
		l, quantity := tk.lease, tk.quantity
		if len(tk.quota.sources) == 0 {
			tk.included = l.leftOf(tk.quota.Limit)
		}
		l.read = true // the next tick refreshes its count, even if nothing is spent
		if t.reserves == reserveNothing {
			continue
		}
		if t.mayOutgrow(tk) {
			l.openCosts++
		}
		l.reserved += quantity
		l.noteDemand(quantity)
		if l.renewAt > 0 && l.spare() < l.renewAt {
			l.renewAt, l.due, renew = 0, true, true
		}
	}
	for range t.charges {
		t.owed = append(t.owed, t.reserves != reserveNothing)
	}
	if renew && !o.away {
		o.schedule(urgent)
	}
	if len(t.charges) == 0 { // otherwise settling or cancelling does it
		o.takeStandings(t)
	}
}

func (o *org) conclude(t *Ticket, r Refusal) bool {
	t.refuse(r)
	o.takeStandings(t)
	return true
}

// quotaRefusal tells of the exceeded quota that frees up last.
func (t *Ticket) quotaRefusal() Refusal {
	var (
		worst *quotaView
		wait  time.Duration // 0 for ever
	)
	t.violated = t.violated[:0]
	for i := range t.takes {
		tk := &t.takes[i]
		if !tk.refused {
			continue
		}
		q := tk.quota
		if !slices.Contains(t.violated, q.meter.Name) {
			t.violated = append(t.violated, q.meter.Name)
		}
		if w := tk.resetsIn(t.now); worst == nil || (wait > 0 && (w == 0 || w > wait)) {
			worst, wait = q, w
		}
	}
	if worst.refusal.Load() == nil {
		worst.refusal.Store(account.RefuseQuota(t.view.Entitlements, worst.meter, worst.Quota))
	}
	r := *worst.refusal.Load()
	if r.Cause != QuotaExceeded {
		return r
	}
	r.Violated, r.RetryAfter = t.violated, wait
	return r
}

// resetsIn is how long a refused take would have to wait, or 0 if no wait helps.
func (tk *take) resetsIn(now time.Time) time.Duration {
	most := tk.quota.basis.bound.Limit + tk.quota.basis.bound.Cap
	if tk.quantity > most {
		return 0
	}
	return tk.lease.resetsIn(tk.quantity, most, now)
}

func (t *Ticket) rateRefusal() Refusal {
	if t.view.rateRefusal.Load() == nil {
		t.view.rateRefusal.Store(account.RefuseRate(t.view.Entitlements))
	}
	r := *t.view.rateRefusal.Load()
	r.RetryAfter = t.org.rate.retryAt - t.moment
	return r
}

func (o *org) takeStandings(t *Ticket) {
	t.standings = t.standings[:0]
	if t.view.Plan.Rate != nil {
		t.standings = append(t.standings, o.rate.standing(t.moment))
	}
	shownRefused := false
	for i := range t.takes {
		tk := &t.takes[i]
		q := tk.quota
		if q.Limit == catalog.Unlimited || tk.source != nil {
			continue
		}
		s := Standing{Policy: q.meter.Name, Limit: q.Limit, Remaining: tk.lease.leftOf(q.Limit)}
		if len(q.sources) > 0 {
			s.Limit, s.Remaining = creditStanding(t.sharesAt(i))
		}
		if tk.refused {
			s.Remaining = min(s.Remaining, t.charges[tk.charge].Quantity-1) // the rest is in flight on other nodes
		}
		s.Window, s.Reset = q.length, tk.lease.resetsIn(0, math.MaxInt64, t.now)
		last := len(t.standings) - 1
		switch {
		case last < 0 || t.standings[last].Policy != s.Policy:
			t.standings, shownRefused = append(t.standings, s), tk.refused
		case tk.refused && !shownRefused, tk.refused == shownRefused && s.tighterThan(t.standings[last]):
			t.standings[last], shownRefused = s, tk.refused
		}
	}
}

func (s Standing) tighterThan(other Standing) bool {
	if s.Remaining != other.Remaining {
		return s.Remaining < other.Remaining
	}
	return other.Window != 0 && (s.Window == 0 || s.Reset > other.Reset)
}

// settle journals a ticket's events together with its leases' new totals, so
// that after a crash the counters come out exactly as the ledger does.
func (o *org) settle(t *Ticket, use Use) error {
	o.stir()
	t.addEvents(use, t.record.AddEvent)
	segment := o.engine.journal.Segment()
	for i := range t.takes {
		tk := &t.takes[i]
		if tk.cost > 0 {
			if tk.lease.noted == 0 {
				t.note = tk.lease.describe(&t.record, t.note, o.engine.holder)
			}
			noteSpent(&t.record, tk.lease.number, tk.allowance, tk.lease.spending(tk.allowance).Total+tk.cost)
		}
	}
	if err := o.engine.journal.Append(&t.record); err != nil {
		return err
	}
	freed := false
	for i := range t.takes {
		tk := &t.takes[i]
		if tk.cost < 0 {
			continue
		}
		l := tk.lease
		t.owed[tk.charge] = false
		t.unreserve(tk)
		freed = freed || tk.cost < tk.quantity
		if tk.cost > 0 && l.noted == 0 {
			l.noted = segment
		}
		l.spend(tk.cost, tk.allowance)
		if l.hard && tk.cost > tk.quantity && l.spare() < 0 { // other nodes should hear of an overshoot now
			l.due = true
			o.schedule(urgent)
		}
	}
	o.takeStandings(t)
	if freed {
		o.serveWaiting()
	}
	return nil
}

func (o *org) cancel(t *Ticket) {
	for i := range t.takes {
		tk := &t.takes[i]
		if t.owed[tk.charge] {
			t.unreserve(tk)
		}
	}
	clear(t.owed)
	o.takeStandings(t)
	o.serveWaiting()
}

// serveWaiting decides for the waiting requests before it wakes them, so that
// what was fetched for them cannot be taken by newer ones.
func (o *org) serveWaiting() {
	if len(o.waiting) > 0 {
		o.serveWaitingAt(o.engine.now())
	}
}

func (o *org) serveWaitingAt(now time.Time) {
	o.waiting = slices.DeleteFunc(o.waiting, func(t *Ticket) bool {
		if !o.decide(t, now) {
			return false
		}
		t.decided <- struct{}{}
		return true
	})
}

// await blocks until the ticket is decided, by the store or by its silence.
func (o *org) await(t *Ticket) {
	o.engine.metrics.waits.Inc()
	timer := time.NewTimer(max(softPatience, 2*o.engine.recallWait)) // a recall under way is no outage
	defer timer.Stop()
	for {
		select {
		case <-t.decided:
			return
		case <-timer.C:
		}
		o.losePatience(t)
		timer.Reset(storeTimeout + o.engine.recallWait)
	}
}

func (o *org) losePatience(t *Ticket) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if i := slices.Index(o.waiting, t); i >= 0 && t.impatient {
		o.waiting = slices.Delete(o.waiting, i, i+1)
		o.conclude(t, refuseUnchecked)
		t.decided <- struct{}{}
	} else if i >= 0 {
		t.impatient = true
		o.serveWaiting()
	}
}
