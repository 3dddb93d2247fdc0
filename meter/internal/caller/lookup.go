package caller

import (
	"cmp"
	"context"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
)

// Requests that this node has no account for share their round trips. So few
// workers leave the store room for leases under a flood of made-up keys.
const (
	lookupWorkers  = 2
	lookupsPerRead = 256
)

// wakePatience is how long a request waits to learn whether a cached account has changed.
const wakePatience = time.Second

// A lookup waits for an account: that of a dormant org, or else of a key.
type lookup[S any] struct {
	org      *Org[S] // for a key, its owner once that is known
	hash     account.KeyHash
	deadline time.Time
	done     chan error
}

// findKey returns nil for a key that does not exist.
func (c *Cache[S]) findKey(secret []byte) (*cachedKey[S], error) {
	if len(secret) != account.KeyLength {
		return nil, nil
	}
	hash := account.KeyHash(sha256.Sum256(secret))
	if found := c.key(&hash); found != nil || c.unknown.Contains(hash) {
		return found, nil
	}
	err := c.await(&lookup[S]{hash: hash}, docstore.Timeout)
	if found := c.key(&hash); found != nil {
		return found, nil
	}
	if err == nil {
		c.unknown.Add(hash, struct{}{})
	}
	return nil, err
}

// ByKey returns the org of an API key that is live, and the key's id. The org is nil for any other key.
func (c *Cache[S]) ByKey(secret []byte, now func() time.Time) (o *Org[S], id string, at time.Time, err error) {
	for {
		k, err := c.findKey(secret)
		if at = now(); k == nil || k.revoked || (!k.expires.IsZero() && !at.Before(k.expires)) {
			return nil, "", at, err
		}
		if k.org.enter(c.Ticks.Load()) {
			return k.org, k.id, at, nil
		}
		c.wake(k.org)
	}
}

// ByID returns an org for work that has no key. exists is asked before one is
// cached, so that made-up ones never are.
func (c *Cache[S]) ByID(ctx context.Context, id string, exists func() error) (*Org[S], error) {
	for {
		o := c.Cached(id)
		if o != nil && o.enter(c.Ticks.Load()) {
			return o, nil
		} else if o != nil && c.wake(o) {
			continue
		}
		if err := exists(); err != nil {
			return nil, err
		}
		o = c.add(id)
		if unreadable, err := c.refresh(ctx, []*Org[S]{o}); err != nil || unreadable[o] != nil {
			return nil, cmp.Or(err, unreadable[o])
		}
	}
}

// wake reads a dormant org's account again, and reports whether the org has one.
// The cached one stays in force if the store does not answer.
func (c *Cache[S]) wake(o *Org[S]) bool {
	standing := c.touch(o)
	// One org's failed claim is no outage, so it takes a failed read too.
	if standing == dormant && ((c.StoreAway() && c.readFailed.Load()) || c.await(&lookup[S]{org: o}, wakePatience) != nil) {
		o.mu.Lock()
		o.standing.CompareAndSwap(dormant, current)
		o.mu.Unlock()
	}
	return standing == dormant || standing == current
}

func (c *Cache[S]) await(l *lookup[S], patience time.Duration) error {
	l.deadline, l.done = time.Now().Add(patience), make(chan error, 1)
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for queue := c.lookups; ; {
		select {
		case queue <- l:
			queue = nil
		case err := <-l.done:
			return err
		case <-timer.C:
			return context.DeadlineExceeded
		case <-c.stopped:
			return context.Canceled
		}
	}
}

func (c *Cache[S]) serveLookups(ctx context.Context) {
	var batch []*lookup[S]
	for {
		if batch = background.Gather(ctx, c.lookups, batch[:0], lookupsPerRead); len(batch) == 0 {
			return
		}
		now, wanted := time.Now(), batch[:0]
		for _, l := range batch {
			if now.Before(l.deadline) {
				wanted = append(wanted, l)
			}
		}
		c.lookUp(ctx, wanted)
	}
}

// lookUp answers each lookup by itself, so that one unreadable document fails no other.
func (c *Cache[S]) lookUp(ctx context.Context, batch []*lookup[S]) {
	keyErrs := c.findOwners(ctx, slices.DeleteFunc(slices.Clone(batch), func(l *lookup[S]) bool {
		return l.org != nil || c.key(&l.hash) != nil
	}))
	var orgs []*Org[S]
	for _, l := range batch {
		if l.org != nil {
			orgs = append(orgs, l.org)
		}
	}
	unreadable, err := c.refresh(ctx, orgs)
	for _, l := range batch {
		if l.org == nil {
			l.done <- keyErrs[l]
		} else {
			l.done <- cmp.Or(err, unreadable[l.org])
		}
	}
}

// findOwners fills in the org of each key that has one, and says why for those that it cannot tell of.
func (c *Cache[S]) findOwners(ctx context.Context, keys []*lookup[S]) (errs map[*lookup[S]]error) {
	if len(keys) == 0 {
		return nil
	}
	refs := make([]docstore.Ref, len(keys))
	for i, l := range keys {
		refs[i] = docstore.Ref{Kind: account.KindKey, ID: l.hash.String()}
	}
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	docs, err := c.Documents.Store.Get(ctx, refs...)
	for i, l := range keys {
		if err != nil {
			errs = nilmap.With(errs, l, err)
		} else if owner, err := docstore.Decode[string](docs[i]); c.Documents.Damage.Report(err) {
			errs = nilmap.With(errs, l, err)
		} else if owner.Value != "" {
			l.org = c.add(owner.Value)
		}
	}
	return errs
}
