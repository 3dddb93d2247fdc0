package meter

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	syncWorkers  = 4
	orgsPerRound = 128
	// retryAway is how soon an org that could not reach the store tries again.
	retryAway = 250 * time.Millisecond
)

// syncState is where an org stands with the store. An org has one round under
// way at a time, so its claims arrive in order and its waiters share them.
type syncState struct {
	round    int64 // counts rounds begun
	queued   priority
	underWay bool
	away     bool // the last round failed
	leaving  bool // the node is stopping
	flushes  []chan error
}

// A visit is one org's part in a round trip.
type visit struct {
	org         *org
	round       int64
	sent        time.Time
	first, last int // the range of its claims
	draw        int // index of its draw, or -1
	flushes     []chan error
	err         error
}

// A trip is what one worker sends at once.
type trip struct {
	visits  []visit
	claims  []Claim
	origins []claimOrigin // by claim
	draws   []Draw
	waiters []waiters
	record  rollup.Record
	note    []byte
}

type claimOrigin struct {
	lease    *lease
	smallest int64 // what the smallest waiting request needed
}

func (e *Engine) syncOrgs(ctx context.Context) {
	var (
		orgs []*org
		t    trip
	)
	for {
		if orgs = e.queue.pop(ctx, orgs[:0], orgsPerRound); len(orgs) == 0 {
			return
		}
		t.visits, t.claims, t.origins, t.draws = t.visits[:0], t.claims[:0], t.origins[:0], t.draws[:0]
		e.trips.RLock()
		for _, o := range orgs {
			o.beginRound(&t)
		}
		if sent := len(t.claims) + len(t.draws); sent > 0 {
			e.metrics.rounds.Inc()
			e.metrics.claims.Add(float64(sent))
			storeCtx, cancel := context.WithTimeout(ctx, storeTimeout)
			e.store.Sync(storeCtx, t.claims, t.draws)
			cancel()
		}
		var err error
		for i := range t.visits {
			err = cmp.Or(t.visits[i].org.endRound(&t, &t.visits[i]), err)
		}
		e.trips.RUnlock()
		if len(t.claims)+len(t.draws) > 0 || err != nil {
			e.noteOutcome(ctx, err)
		}
	}
}

func (e *Engine) noteOutcome(ctx context.Context, err error) {
	if err != nil {
		e.metrics.failures.Inc()
	}
	switch wasAway := e.away.Swap(err != nil); {
	case err != nil && !wasAway && ctx.Err() == nil && !errors.Is(err, repair.ErrUnderRepair):
		e.log.Warn("cannot reach the store (Redis, in a fleet); hard quotas spend their leases and then refuse, or pass where the catalog says so", "error", err)
	case err == nil && wasAway:
		e.log.Info("the store answers again")
	}
}

func (o *org) schedule(p priority) {
	if p <= o.queued {
		return
	}
	if o.queued = p; !o.underWay {
		o.engine.queue.push(o, p)
	}
}

func (o *org) scheduleAfter(d time.Duration, p priority) {
	time.AfterFunc(d, func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.schedule(p)
	})
}

func (o *org) beginRound(t *trip) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.queued == notQueued || o.underWay {
		return // it was queued at both priorities
	}
	o.queued, o.underWay = notQueued, true
	o.round++
	o.stir()
	e := o.engine
	v := visit{org: o, round: o.round, sent: e.now(), first: len(t.claims), draw: -1, flushes: o.flushes}
	o.flushes = nil

	t.waiters = append(t.waiters[:0], make([]waiters, len(o.leases))...)
	onLease := t.waiters
	onRate := o.countWaiting(onLease)
	for i, l := range o.leases {
		if !l.due && onLease[i].quantity == 0 {
			continue
		}
		// The journal must know of a lease before the store does, or a crash
		// would strand its units for good.
		if l.noted == 0 {
			if v.err = o.describe(l, t); v.err != nil {
				continue
			}
		}
		t.claims = append(t.claims, l.claim(e.holder, onLease[i], o.wishFor(l), v.sent))
		t.origins = append(t.origins, claimOrigin{l, onLease[i].smallest})
	}
	v.last = len(t.claims)
	if o.away && o.rate.interval > 0 {
		// An empty draw finds out whether the store is back.
		v.draw, t.draws = len(t.draws), append(t.draws, Draw{Org: o.id, Interval: o.rate.interval, Burst: o.rate.rate.Burst})
	} else if d, needed := o.rate.draw(onRate, e.moment(v.sent)); needed {
		d.Org, d.Holder, d.Seq = o.id, e.holder, e.serial.Add(1)
		v.draw, t.draws = len(t.draws), append(t.draws, d)
	}
	t.visits = append(t.visits, v)
}

func (o *org) wishFor(l *lease) wish {
	switch {
	case o.away && !o.leaving:
		return holdOn
	case o.leaving || l.idle(o.engine.ticks.Load()):
		return giveBack
	default:
		return followDemand
	}
}

func (o *org) describe(l *lease, t *trip) error {
	segment := o.engine.journal.Segment()
	t.record.Reset()
	t.note = l.describe(&t.record, t.note, o.engine.holder)
	err := o.engine.journal.Append(&t.record)
	if err == nil {
		l.noted = segment
	}
	return err
}

// countWaiting says what the waiting requests need, by lease and in tokens.
// A request that is short on one counter asks for none of its later ones. Two
// nodes can then never each hold what the other's request lacks.
//
// The smallest request sets the least to claim on all of its counters. Were each
// to go by its own smallest, all could be content while no request had enough.
func (o *org) countWaiting(onLease []waiters) (onRate int64) {
	if len(o.waiting) == 0 {
		return 0
	}
	bySize := slices.Clone(o.waiting)
	slices.SortStableFunc(bySize, func(a, b *Ticket) int { return cmp.Compare(a.size(), b.size()) })
	for _, t := range bySize {
		short := false
		for _, tk := range t.takes {
			l := tk.lease
			if tk.quantity == 0 {
				continue
			}
			if i := slices.Index(o.leases, l); i >= 0 && (l.hard || (!l.known && tk.quota.Limit != catalog.Unlimited)) {
				w := &onLease[i]
				w.quantity, w.smallest = w.quantity+tk.quantity, cmp.Or(w.smallest, tk.quantity)
			}
			if short = l.shortage.awaits != 0 && l.spare() < tk.quantity; short {
				break
			}
		}
		if !short && t.rated() {
			onRate++
		}
	}
	for i, l := range o.leases {
		if l.hard && !l.due && l.spare() >= onLease[i].quantity {
			onLease[i] = waiters{} // they wait for something else
		}
	}
	return onRate
}

func (t *Ticket) size() (units int64) {
	for i := range t.charges {
		units += t.charges[i].Quantity
	}
	return units
}

func (o *org) endRound(t *trip, v *visit) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.stir() // a tick may have put it to rest meanwhile, and these counts too must grow stale
	e, err := o.engine, v.err
	var recalling time.Duration
	for i := v.first; i < v.last; i++ {
		c, l := &t.claims[i], t.origins[i].lease
		if c.Err != nil {
			err, l.due = c.Err, true
			continue
		}
		l.accept(c)
		o.watch(l)
		if c.Awaits == 0 && c.Award.Unanswered > 0 {
			e.metrics.recalls.Inc()
		}
		if l.binds(c) && l.shortage.weigh(c, t.origins[i].smallest, v.round, e.recallWait) {
			recalling = max(time.Millisecond, time.Since(l.shortage.began)/4)
		}
	}
	now := e.now()
	if v.draw >= 0 {
		if d := &t.draws[v.draw]; d.Err != nil {
			err = d.Err
		} else {
			o.rate.accept(d, e.moment(v.sent), e.moment(now))
		}
	}
	o.away = err != nil
	o.serveWaitingAt(now)
	o.closeIdleLeases(t)
	for _, done := range v.flushes {
		done <- err
	}

	next := o.queued
	o.queued, o.underWay = notQueued, false
	switch {
	case o.away:
		if !o.leaving {
			o.scheduleAfter(retryAway, routine)
		}
		if len(o.flushes) == 0 {
			next = notQueued
		}
	case slices.ContainsFunc(o.leases, func(l *lease) bool { return l.due }):
		next = urgent
	case len(o.waiting) > 0 && recalling > 0:
		o.scheduleAfter(recalling, urgent)
	case len(o.waiting) > 0:
		next = urgent
	}
	o.schedule(next)
	return err
}

// closeIdleLeases drops the leases that the store has nothing more to learn from.
func (o *org) closeIdleLeases(t *trip) {
	if len(o.leases) == 0 {
		return
	}
	tick := o.engine.ticks.Load()
	t.record.Reset()
	o.leases = slices.DeleteFunc(o.leases, func(l *lease) bool {
		unused := len(o.waiting) == 0 && (l.idle(tick) || (o.leaving && !l.inUse()))
		closed := unused && l.held == 0 && l.settled == l.total
		if closed && l.noted > 0 {
			noteClosed(&t.record, l.number)
		}
		return closed
	})
	_ = o.engine.journal.Append(&t.record) // without the note a restart settles the lease again, to no effect
	if len(o.leases) == 0 {
		o.engine.cache.setBusy(o, false)
	}
}

// tick queues the org's routine business, and describes its leases again if
// they need a journal segment before the wanted one.
func (o *org) tick(wanted int64, scratch *trip) {
	o.mu.Lock()
	defer o.mu.Unlock()
	tick, needs := o.engine.ticks.Load(), o.engine.journal.Segment()
	rests, now := tick+slightIdleTicks, o.engine.now()
	for _, noted := range o.intents {
		needs, rests = min(needs, noted), 0
	}
	for _, l := range o.leases {
		if l.noted > 0 && l.noted < wanted {
			_ = o.describe(l, scratch) // otherwise its old segment is kept
		}
		if l.noted > 0 {
			needs = min(needs, l.noted)
		}
		l.demand, l.shortage.fresh = [2]int64{0, l.demand[0]}, false
		l.due = l.due || l.needsClaim(tick, now)
		l.stale = l.stale || !l.due || o.away
		if (l.due || l.idle(tick)) && !o.away {
			o.schedule(routine)
		}
		if rests = min(rests, l.idleAt()); l.due || l.inUse() || l.demand[1] > 0 {
			rests = 0
		}
	}
	o.needs.Store(needs)
	o.restsUntil.Store(rests)
}

func (o *org) recall(counter Counter, recall int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, l := range o.leases {
		if l.counter == counter && recall > l.recalled && l.held > 0 {
			l.recalled, l.due = recall, true
			o.schedule(urgent)
		}
	}
}

// syncNow sends a claim for every lease that has anything at stake. The
// channel gets the outcome.
func (o *org) syncNow() <-chan error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.markAtStake()
	done := make(chan error, 1)
	o.flushes = append(o.flushes, done)
	o.schedule(urgent)
	return done
}

// syncSoon is syncNow for every org at once, so it goes behind the requests that
// wait. An org that found the store away refuses until its turn, and goes first.
func (o *org) syncSoon() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.markAtStake(); o.away {
		o.schedule(urgent)
	} else {
		o.schedule(routine)
	}
}

func (o *org) markAtStake() {
	for _, l := range o.leases {
		l.due = l.due || l.held > 0 || l.settled != l.total
	}
}

func (o *org) flush(ctx context.Context) error {
	select {
	case err := <-o.syncNow():
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (o *org) leave() <-chan error {
	o.mu.Lock()
	o.leaving = true
	o.mu.Unlock()
	return o.syncNow()
}
