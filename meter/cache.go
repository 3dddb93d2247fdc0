package meter

import (
	"context"
	"crypto/sha256"
	"maps"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"
)

const (
	// Every cached account is read again this often, in case a signal was lost.
	sweepEvery      = 30 * time.Second
	accountsPerRead = 500
	// An org is forgotten after a day without requests, or at the first sweep
	// that finds it idle once there are more than maxCachedOrgs.
	forgetAfterTicks = int64(24 * time.Hour / tickEvery)
	maxCachedOrgs    = 250_000
	maxUnknownKeys   = 65_536
	// maxKeyLookups leaves the store room for leases under a flood of made-up keys.
	maxKeyLookups = 16
)

// cache is what this node knows of orgs and their keys. An org's lock is taken
// before any of these.
type cache struct {
	mu   sync.RWMutex
	orgs map[string]*org
	busy map[*org]struct{} // those with leases

	keys    [64]keyShard
	unknown *lru.Cache[keyHash, struct{}]
	lookups singleflight.Group
	slots   *semaphore.Weighted

	changed chan string
	sweep   chan struct{}
}

type keyShard struct {
	mu   sync.RWMutex
	keys map[keyHash]cachedKey
	_    [32]byte // a cache line to itself
}

type cachedKey struct {
	org *org
	key *Key
}

func newCache() *cache {
	c := &cache{
		orgs: map[string]*org{}, busy: map[*org]struct{}{},
		slots:   semaphore.NewWeighted(maxKeyLookups),
		changed: make(chan string, 4096), sweep: make(chan struct{}, 1),
	}
	c.unknown, _ = lru.New[keyHash, struct{}](maxUnknownKeys) // fails only for a size below 1
	for i := range c.keys {
		c.keys[i].keys = map[keyHash]cachedKey{}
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
	return slices.Collect(maps.Values(c.orgs))
}

func (c *cache) busyOrgs() []*org {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.Collect(maps.Keys(c.busy))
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

func (c *cache) shard(h *keyHash) *keyShard { return &c.keys[int(h[0])%len(c.keys)] }

func (c *cache) key(h *keyHash) cachedKey {
	s := c.shard(h)
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.keys[*h]
}

// replaceKeys adds before it removes, so a key that stays is never missing.
func (c *cache) replaceKeys(o *org, old, next []Key) {
	for i := range next {
		h := next[i].hash()
		s := c.shard(&h)
		s.mu.Lock()
		s.keys[h] = cachedKey{o, &next[i]}
		s.mu.Unlock()
	}
	for i := range old {
		h := old[i].hash()
		s := c.shard(&h)
		s.mu.Lock()
		if s.keys[h].key == &old[i] {
			delete(s.keys, h)
		}
		s.mu.Unlock()
	}
}

func (c *cache) askRefresh(id string) {
	if c.org(id) == nil {
		return
	}
	select {
	case c.changed <- id:
	default:
		c.askSweep()
	}
}

func (c *cache) askSweep() {
	select {
	case c.sweep <- struct{}{}:
	default:
	}
}

// findKey returns a zero cachedKey for a key that does not exist.
func (e *Engine) findKey(secret []byte) (cachedKey, error) {
	if len(secret) != keyLength {
		return cachedKey{}, nil
	}
	hash := keyHash(sha256.Sum256(secret))
	if found := e.cache.key(&hash); found.org != nil || e.cache.unknown.Contains(hash) {
		return found, nil
	}
	return e.lookUpKey(hash)
}

func (e *Engine) lookUpKey(hash keyHash) (cachedKey, error) {
	_, err, _ := e.cache.lookups.Do(string(hash[:]), func() (any, error) {
		ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
		defer cancel()
		if err := e.cache.slots.Acquire(ctx, 1); err != nil {
			return nil, err
		}
		defer e.cache.slots.Release(1)
		owner, err := Load[string](ctx, e.store, Ref{Kind: kindKey, ID: hash.String()})
		if err != nil || owner.Version == 0 {
			return nil, err
		}
		// Cached before it is read, so that a change in between is not missed.
		e.cacheOrg(owner.Value)
		return nil, e.refresh(ctx, []string{owner.Value})
	})
	found := e.cache.key(&hash)
	if found.org != nil {
		return found, nil
	}
	if err == nil {
		e.cache.unknown.Add(hash, struct{}{})
	}
	return found, err
}

func (e *Engine) cacheOrg(id string) {
	e.cache.mu.Lock()
	defer e.cache.mu.Unlock()
	if e.cache.orgs[id] == nil {
		e.cache.orgs[id] = &org{engine: e, id: id, seen: e.ticks.Load()}
	}
}

// install puts an account in force if its org is cached and has an older one.
func (e *Engine) install(account Versioned[Account]) {
	if o := e.cache.org(account.Value.Org); o != nil {
		o.setAccount(&account.Value, account.Version)
	}
}

func (e *Engine) refresh(ctx context.Context, orgs []string) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	accounts, err := e.storedAccounts(ctx, orgs)
	for _, account := range accounts {
		e.install(account)
	}
	return err
}

func (e *Engine) keepAccountsFresh(ctx context.Context) {
	var sweeper sync.WaitGroup
	defer sweeper.Wait()
	sweeper.Go(func() { KeepRunning(ctx, e.log, e.sweepAccounts) })
	for {
		select {
		case <-ctx.Done():
			return
		case id := <-e.cache.changed:
			orgs := []string{id}
			for len(e.cache.changed) > 0 && len(orgs) < accountsPerRead {
				orgs = append(orgs, <-e.cache.changed)
			}
			if e.refresh(ctx, orgs) != nil {
				e.cache.askSweep()
			}
		}
	}
}

func (e *Engine) sweepAccounts(ctx context.Context) {
	timer := time.NewTimer(sweepEvery)
	defer timer.Stop()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-e.cache.sweep:
		}
		err := e.sweep(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			e.log.Warn("cannot re-read accounts; the cached ones stay in force", "error", err)
		}
		if failing = err != nil; failing {
			timer.Reset(tickEvery)
		} else {
			timer.Reset(sweepEvery)
		}
	}
}

// sweep forgets an org only once the store has answered, so an outage never
// costs a cached account.
func (e *Engine) sweep(ctx context.Context) error {
	for orgs := range slices.Chunk(e.cache.allOrgs(), accountsPerRead) {
		ids := make([]string, len(orgs))
		for i, o := range orgs {
			ids[i] = o.id
		}
		if err := e.refresh(ctx, ids); err != nil {
			return err
		}
		patience := forgetAfterTicks
		if e.cache.size() > maxCachedOrgs {
			patience = idleTicks
		}
		for _, o := range orgs {
			o.forgetIfIdle(patience)
		}
	}
	e.cache.unknown.Purge()
	return nil
}
