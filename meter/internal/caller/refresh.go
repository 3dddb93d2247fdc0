package caller

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
)

const (
	// The accounts of orgs with requests are read again this often, in case a
	// signal was lost. Those without any for dormantTicks wait for their next.
	sweepEvery   = 30 * time.Second
	dormantTicks = int64(2 * time.Minute / time.Second)
	// An org is forgotten after a day without requests, or at the first sweep
	// that finds it without leases once there are more than maxCachedOrgs.
	forgetAfterTicks = int64(24 * time.Hour / time.Second)
	maxCachedOrgs    = 250_000
	idleTicks        = 10
	// freshTicks is how long after it got an account a node doubts that the ledger has
	// it. By then the half-hourly comparison of the two has run.
	freshTicks = int64(40 * time.Minute / time.Second)
)

// Heard has an org's account read again soon, if it is cached.
func (c *Cache[S]) Heard(id string) {
	if o := c.Cached(id); o != nil {
		select {
		case c.changed <- o:
		default:
			c.Missed()
		}
	}
}

// Missed has every cached account read again soon.
func (c *Cache[S]) Missed() { background.Poke(c.missed) }

// Install puts an account in force if its org is cached and has an older one.
func (c *Cache[S]) Install(changed docstore.Versioned[account.Account]) error {
	if o := c.Cached(changed.Value.Org); o != nil {
		return c.setAccount(o, changed.Stored())
	}
	return nil
}

// refresh reads the orgs' accounts in one round trip. Its error is the store's: an
// account that is unreadable is reported, and is the trouble of that org alone.
func (c *Cache[S]) refresh(ctx context.Context, orgs []*Org[S]) (unreadable map[*Org[S]]error, err error) {
	if len(orgs) == 0 {
		return nil, nil
	}
	refs := make([]docstore.Ref, len(orgs))
	for i, o := range orgs {
		refs[i] = account.Ref(o.ID)
	}
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	docs, err := c.Documents.Store.Get(ctx, refs...)
	c.readFailed.Store(err != nil)
	if err != nil {
		return nil, err
	}
	for i, doc := range docs {
		if err := c.setAccount(orgs[i], doc); c.Documents.Damage.Report(err) {
			unreadable = nilmap.With(unreadable, orgs[i], err)
		}
	}
	return unreadable, nil
}

func (c *Cache[S]) followChanges(ctx context.Context) {
	var orgs []*Org[S]
	for {
		if orgs = background.Gather(ctx, c.changed, orgs[:0], account.PerRead); len(orgs) == 0 {
			return
		}
		if _, err := c.refresh(ctx, orgs); err != nil {
			c.Missed()
		}
	}
}

func (c *Cache[S]) sweepAccounts(ctx context.Context) {
	timer := time.NewTimer(sweepEvery)
	defer timer.Stop()
	for failing, full := false, false; ; {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-c.missed:
			full = true
		}
		err := c.Sweep(ctx, full)
		if err != nil && !failing && ctx.Err() == nil {
			c.Documents.Log.Warn("cannot re-read accounts; the cached ones stay in force", "error", err)
		}
		if failing = err != nil; failing {
			timer.Reset(time.Second)
		} else {
			timer.Reset(sweepEvery)
			full = false
		}
	}
}

// Sweep reads dormant orgs too if it is full. It forgets an org only once the
// store has answered, so an outage never costs a cached account.
func (c *Cache[S]) Sweep(ctx context.Context, full bool) error {
	var stale, idle []*Org[S]
	for _, o := range c.All() {
		idleFor := c.age(o)
		if full || idleFor < dormantTicks {
			stale = append(stale, o)
		}
		if idleFor >= idleTicks {
			idle = append(idle, o)
		}
	}
	for orgs := range slices.Chunk(stale, account.PerRead) {
		if _, err := c.refresh(ctx, orgs); err != nil {
			return err
		}
	}
	c.unknown.Purge()
	if len(stale) == 0 && len(idle) > 0 {
		ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
		defer cancel()
		if err := c.Ping(ctx); err != nil {
			return err
		}
	}
	for _, o := range idle {
		if c.Size() > maxCachedOrgs {
			c.forgetIfIdle(o, idleTicks)
		} else {
			c.forgetIfIdle(o, forgetAfterTicks)
		}
	}
	return nil
}
