package meter

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
)

const (
	accountsPerRead = account.PerRead
	// The accounts of orgs with requests are read again this often, in case a
	// signal was lost. Those without any for dormantTicks wait for their next.
	sweepEvery   = 30 * time.Second
	dormantTicks = int64(2 * time.Minute / tickEvery)
	// An org is forgotten after a day without requests, or at the first sweep
	// that finds it without leases once there are more than maxCachedOrgs.
	forgetAfterTicks = int64(24 * time.Hour / tickEvery)
	maxCachedOrgs    = 250_000
)

func (c *cache) askRefresh(id string) {
	if o := c.org(id); o != nil {
		select {
		case c.changed <- o:
		default:
			c.askFullSweep()
		}
	}
}

func (c *cache) askFullSweep() { background.Poke(c.missed) }

// install puts an account in force if its org is cached and has an older one.
func (e *Engine) install(changed Versioned[Account]) error {
	if o := e.cache.org(changed.Value.Org); o != nil {
		return o.setAccount(changed.Stored())
	}
	return nil
}

// refresh reads the orgs' accounts in one round trip. Its error is the store's: an
// account that is unreadable is reported, and is the trouble of that org alone.
func (e *Engine) refresh(ctx context.Context, orgs []*org) (unreadable map[*org]error, err error) {
	if len(orgs) == 0 {
		return nil, nil
	}
	refs := make([]Ref, len(orgs))
	for i, o := range orgs {
		refs[i] = account.Ref(o.id)
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	docs, err := e.store.Get(ctx, refs...)
	e.cache.readFailed.Store(err != nil)
	if err != nil {
		return nil, err
	}
	for i, doc := range docs {
		if err := orgs[i].setAccount(doc); e.documents.Damage.Report(err) {
			unreadable = nilmap.With(unreadable, orgs[i], err)
		}
	}
	return unreadable, nil
}

func (e *Engine) followChanges(ctx context.Context) {
	var orgs []*org
	for {
		if orgs = background.Gather(ctx, e.cache.changed, orgs[:0], accountsPerRead); len(orgs) == 0 {
			return
		}
		if _, err := e.refresh(ctx, orgs); err != nil {
			e.cache.askFullSweep()
		}
	}
}

func (e *Engine) sweepAccounts(ctx context.Context) {
	timer := time.NewTimer(sweepEvery)
	defer timer.Stop()
	for failing, full := false, false; ; {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-e.cache.missed:
			full = true
		}
		err := e.sweep(ctx, full)
		if err != nil && !failing && ctx.Err() == nil {
			e.log.Warn("cannot re-read accounts; the cached ones stay in force", "error", err)
		}
		if failing = err != nil; failing {
			timer.Reset(tickEvery)
		} else {
			timer.Reset(sweepEvery)
			full = false
		}
	}
}

// sweep reads dormant orgs too if it is full. It forgets an org only once the
// store has answered, so an outage never costs a cached account.
func (e *Engine) sweep(ctx context.Context, full bool) error {
	var stale, idle []*org
	for _, o := range e.cache.allOrgs() {
		idleFor := o.age()
		if full || idleFor < dormantTicks {
			stale = append(stale, o)
		}
		if idleFor >= idleTicks {
			idle = append(idle, o)
		}
	}
	for orgs := range slices.Chunk(stale, accountsPerRead) {
		if _, err := e.refresh(ctx, orgs); err != nil {
			return err
		}
	}
	e.cache.unknown.Purge()
	if len(stale) == 0 && len(idle) > 0 {
		ctx, cancel := context.WithTimeout(ctx, storeTimeout)
		defer cancel()
		if err := e.store.Ping(ctx); err != nil {
			return err
		}
	}
	for _, o := range idle {
		if e.cache.size() > maxCachedOrgs {
			o.forgetIfIdle(idleTicks)
		} else {
			o.forgetIfIdle(forgetAfterTicks)
		}
	}
	return nil
}

// age does to an org what time calls for, and says for how many ticks it has had no request.
func (o *org) age() (idleFor int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	tick := o.engine.ticks.Load()
	if tick-o.installed > freshTicks {
		o.body = ""
	}
	idleFor = tick - o.seen
	o.dormant = o.dormant || idleFor >= dormantTicks
	return idleFor
}
