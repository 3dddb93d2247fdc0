// Package caller goes from a credential to an org and its account, from memory
// where it can. It keeps what it has cached current, and forgets what is not used.
package caller

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

const (
	maxUnknownKeys = 65_536
	maxProfiles    = 1024
)

// Config configures [New]. S is what its user keeps with each org.
type Config[S any] struct {
	Documents docstore.Documents
	Ping      func(context.Context) error
	// Ticks counts the seconds of housekeeping.
	Ticks *atomic.Int64
	// StoreAway reports whether other work has just failed to reach the store.
	StoreAway func() bool
	// Changed hears that an org has other terms.
	Changed func(*Org[S])
	// Release is asked before an org is forgotten, and may refuse.
	Release func(*Org[S]) bool
}

// A Cache is what one node knows of orgs and their keys. An org's lock is taken before any of its own.
type Cache[S any] struct {
	Config[S]

	mu   sync.RWMutex
	orgs map[string]*Org[S]

	keys     [256]keyShard[S]
	unknown  *lru.Cache[account.KeyHash, struct{}]
	profiles *lru.Cache[profileKey, *profile]

	lookups chan *lookup[S]
	changed chan *Org[S]
	missed  chan struct{} // any account may have changed
	stopped chan struct{}

	readFailed atomic.Bool // the last read of accounts failed
}

type keyShard[S any] struct {
	mu   sync.RWMutex
	keys map[account.KeyHash]*cachedKey[S]
	_    [32]byte // a cache line to itself
}

// A cachedKey is what a request needs of a key.
type cachedKey[S any] struct {
	org     *Org[S]
	id      string
	expires time.Time
	revoked bool
	hash    account.KeyHash
}

// New returns an empty cache, which reads nothing until it is run.
func New[S any](cfg Config[S]) *Cache[S] {
	c := &Cache[S]{
		Config: cfg, orgs: map[string]*Org[S]{},
		lookups: make(chan *lookup[S], 4096), changed: make(chan *Org[S], 4096), missed: make(chan struct{}, 1), stopped: make(chan struct{}),
	}
	// These fail only for a size below 1.
	c.unknown, _ = lru.New[account.KeyHash, struct{}](maxUnknownKeys)
	c.profiles, _ = lru.New[profileKey, *profile](maxProfiles)
	for i := range c.keys {
		c.keys[i].keys = map[account.KeyHash]*cachedKey[S]{}
	}
	return c
}

// Run looks accounts up and keeps them current, until ctx ends.
func (c *Cache[S]) Run(ctx context.Context) {
	defer close(c.stopped)
	var workers sync.WaitGroup
	workers.Go(func() { background.KeepRunning(ctx, c.Documents.Log, c.sweepAccounts) })
	for range lookupWorkers {
		workers.Go(func() { background.KeepRunning(ctx, c.Documents.Log, c.serveLookups) })
	}
	c.followChanges(ctx)
	workers.Wait()
}

// Cached returns nil for an org that is not.
func (c *Cache[S]) Cached(id string) *Org[S] {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.orgs[id]
}

// Size counts the cached orgs.
func (c *Cache[S]) Size() int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return len(c.orgs)
}

// All lists the cached orgs.
func (c *Cache[S]) All() []*Org[S] {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.AppendSeq(make([]*Org[S], 0, len(c.orgs)), maps.Values(c.orgs))
}

func (c *Cache[S]) key(h *account.KeyHash) *cachedKey[S] {
	s := &c.keys[h[0]]
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.keys[*h]
}

// setKeys adds before it removes, so a key that stays is never missing. It needs the org's lock.
func (c *Cache[S]) setKeys(o *Org[S], keys []account.Key) {
	old := o.keys
	o.keys = make([]cachedKey[S], len(keys))
	for i, k := range keys {
		o.keys[i] = cachedKey[S]{org: o, id: k.ID, expires: k.ExpiresAt, revoked: !k.RevokedAt.IsZero(), hash: account.HashOf(&k)}
		s := &c.keys[o.keys[i].hash[0]]
		s.mu.Lock()
		s.keys[o.keys[i].hash] = &o.keys[i]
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

// add comes before the org's account is read, so that a change in between is not missed.
func (c *Cache[S]) add(id string) *Org[S] {
	for {
		c.mu.Lock()
		o := c.orgs[id]
		if o == nil {
			o = &Org[S]{ID: id}
			o.seen.Store(c.Ticks.Load())
			c.orgs[id] = o
		}
		c.mu.Unlock()
		if c.touch(o) != forgotten {
			return o
		}
	}
}
