package caller

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// An Org is a cached org. A request reads it without a lock.
type Org[S any] struct {
	ID    string
	State S

	profile  atomic.Pointer[profile] // nil until its account is first read
	seen     atomic.Int64            // the tick of the latest request
	standing atomic.Int32            // changed under mu

	mu         sync.Mutex
	keys       []cachedKey[S]
	version    int64
	termsSince time.Time
	doubted    bool   // the store was repaired, and may have other contents under the same version
	body       string // the account as it is stored, while the ledger may lack it
	installed  int64  // the tick at which it got that version
}

// The standings of an org.
const (
	unread    int32 = iota
	current         // sweeps and signals keep its account so
	dormant         // sweeps pass it over, so its account is read before its next request
	forgotten       // it has left the cache
)

// enter notes a request, and reports whether the org can serve it as it is.
func (o *Org[S]) enter(tick int64) bool {
	if o.seen.Load() != tick {
		o.seen.Store(tick)
	}
	return o.standing.Load() == current
}

// touch is enter that waits for a sweep to make up its mind, and returns the standing.
func (c *Cache[S]) touch(o *Org[S]) int32 {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.seen.Store(c.Ticks.Load())
	return o.standing.Load()
}

// TermsSince is when the org's account last changed in what bears on its entitlements.
func (o *Org[S]) TermsSince() time.Time {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.termsSince
}

// setAccount puts a stored account in force, unless the org has that version or a
// later one. If it is unreadable the org keeps the one that it has, as in an outage.
func (c *Cache[S]) setAccount(o *Org[S], doc rollup.Document) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.standing.CompareAndSwap(dormant, current)
	last := o.profile.Load()
	known := last != nil && doc.Version <= o.version && !o.doubted && !docstore.IsDamaged(doc)
	if o.standing.Load() == forgotten || doc.Version == 0 || known {
		return nil
	}
	stored, err := account.Decode(doc)
	if err != nil {
		return err
	}
	next := c.profileOf(stored)
	o.profile.Store(next)
	o.standing.Store(current)
	o.version, o.termsSince, o.body, o.installed, o.doubted = doc.Version, stored.Value.History.Since, doc.Body, c.Ticks.Load(), false
	if c.setKeys(o, stored.Value.Keys); last != nil && last.revision != next.revision {
		c.Changed(o)
	}
	return nil
}

// age does to an org what time calls for, and says for how many ticks it has had no request.
func (c *Cache[S]) age(o *Org[S]) (idleFor int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	tick := c.Ticks.Load()
	if tick-o.installed > freshTicks {
		o.body = ""
	}
	if idleFor = tick - o.seen.Load(); idleFor >= dormantTicks {
		o.standing.CompareAndSwap(current, dormant)
	}
	return idleFor
}

func (c *Cache[S]) forgetIfIdle(o *Org[S], patience int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	// A request writes seen and then reads the standing, so one of the two notices the other.
	was := o.standing.Swap(forgotten)
	if was == forgotten || c.Ticks.Load()-o.seen.Load() < patience || !c.Release(o) {
		o.standing.Store(was)
		return
	}
	c.setKeys(o, nil)
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.orgs, o.ID)
}

// CopyRecent journals the accounts that the node which changed them may have died
// without shipping, so that a key it revoked stays revoked through a repair. The
// repaired store then has the last word, whatever version it gives.
func (c *Cache[S]) CopyRecent() (err error) {
	for _, o := range c.All() {
		o.mu.Lock()
		if ref := account.Ref(o.ID); o.body != "" {
			err = errors.Join(err, c.Documents.Copy(rollup.Document{Scope: ref.Scope, Kind: ref.Kind, ID: ref.ID, Version: o.version, Body: o.body}))
		}
		o.doubted = true
		o.mu.Unlock()
	}
	return err
}
