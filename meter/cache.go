package meter

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
)

const (
	maxUnknownKeys = 65_536
	maxProfiles    = 1024
)

// cache is what this node knows of orgs and their keys. An org's lock is taken
// before any of these.
type cache struct {
	mu   sync.RWMutex
	orgs map[string]*org
	busy map[*org]struct{} // those with leases

	keys     [256]keyShard
	unknown  *lru.Cache[account.KeyHash, struct{}]
	profiles *lru.Cache[profileKey, *profile]

	lookups chan *lookup
	changed chan *org
	missed  chan struct{} // any account may have changed

	readFailed atomic.Bool // the last read of accounts failed
}

type keyShard struct {
	mu   sync.RWMutex
	keys map[account.KeyHash]*cachedKey
	_    [32]byte // a cache line to itself
}

// A cachedKey is what a request needs of a [Key].
type cachedKey struct {
	org     *org
	id      string
	expires time.Time
	revoked bool
	hash    account.KeyHash
}

func (k *cachedKey) live(now time.Time) bool {
	return !k.revoked && (k.expires.IsZero() || now.Before(k.expires))
}

func newCache() *cache {
	c := &cache{
		orgs: map[string]*org{}, busy: map[*org]struct{}{},
		lookups: make(chan *lookup, 4096), changed: make(chan *org, 4096), missed: make(chan struct{}, 1),
	}
	// These fail only for a size below 1.
	c.unknown, _ = lru.New[account.KeyHash, struct{}](maxUnknownKeys)
	c.profiles, _ = lru.New[profileKey, *profile](maxProfiles)
	for i := range c.keys {
		c.keys[i].keys = map[account.KeyHash]*cachedKey{}
	}
	return c
}

func (c *cache) org(id string) *org {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.orgs[id]
}

func (c *cache) size() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return len(c.orgs)
}

func (c *cache) allOrgs() []*org {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.AppendSeq(make([]*org, 0, len(c.orgs)), maps.Values(c.orgs))
}

func (c *cache) busyOrgs() []*org {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.AppendSeq(make([]*org, 0, len(c.busy)), maps.Keys(c.busy))
}

func (c *cache) setBusy(o *org, busy bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if busy {
		c.busy[o] = struct{}{}
	} else {
		delete(c.busy, o)
	}
}

func (c *cache) key(h *account.KeyHash) *cachedKey {
	s := &c.keys[h[0]]
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.keys[*h]
}

// replaceKeys adds before it removes, so a key that stays is never missing.
func (c *cache) replaceKeys(old, next []cachedKey) {
	for i := range next {
		k := &next[i]
		s := &c.keys[k.hash[0]]
		s.mu.Lock()
		s.keys[k.hash] = k
		s.mu.Unlock()
	}
	for i := range old {
		k := &old[i]
		s := &c.keys[k.hash[0]]
		s.mu.Lock()
		if s.keys[k.hash] == k {
			delete(s.keys, k.hash)
		}
		s.mu.Unlock()
	}
}

// cacheOrg comes before the org's account is read, so that a change in between is not missed.
func (e *Engine) cacheOrg(id string) *org {
	for {
		if o := e.findOrAddOrg(id); o.keep() {
			return o
		}
	}
}

// keep stops a sweep from forgetting the org just now, or reports that one has.
func (o *org) keep() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.seen = o.engine.ticks.Load()
	return !o.forgotten
}

func (e *Engine) findOrAddOrg(id string) *org {
	e.cache.mu.Lock()
	defer e.cache.mu.Unlock()
	o := e.cache.orgs[id]
	if o == nil {
		o = &org{engine: e, id: id, seen: e.ticks.Load()}
		e.cache.orgs[id] = o
	}
	return o
}

func (o *org) forgetIfIdle(patience int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.forgotten || len(o.leases) > 0 || o.engine.ticks.Load()-o.seen < patience {
		return
	}
	o.forgotten = true
	o.setKeys(nil)
	cache := o.engine.cache
	cache.mu.Lock()
	defer cache.mu.Unlock()
	delete(cache.orgs, o.id)
}
