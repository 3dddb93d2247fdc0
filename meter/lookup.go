package meter

import (
	"cmp"
	"context"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
)

// Requests that this node has no account for share their round trips. So few
// workers leave the store room for leases under a flood of made-up keys.
const (
	lookupWorkers  = 2
	lookupsPerRead = 256
)

// A lookup waits for an account: that of a dormant org, or else of a key.
type lookup struct {
	org      *org // for a key, its owner once that is known
	hash     account.KeyHash
	deadline time.Time
	done     chan error
}

// findKey returns nil for a key that does not exist.
func (e *Engine) findKey(secret []byte) (*cachedKey, error) {
	if len(secret) != account.KeyLength {
		return nil, nil
	}
	hash := account.KeyHash(sha256.Sum256(secret))
	if found := e.cache.key(&hash); found != nil || e.cache.unknown.Contains(hash) {
		return found, nil
	}
	err := e.await(&lookup{hash: hash}, storeTimeout)
	if found := e.cache.key(&hash); found != nil {
		return found, nil
	}
	if err == nil {
		e.cache.unknown.Add(hash, struct{}{})
	}
	return nil, err
}

// wake reads a dormant org's account again. The cached one stays in force if
// the store does not answer.
func (o *org) wake() (wasDormant bool) {
	o.mu.Lock()
	dormant := o.dormant
	o.seen = o.engine.ticks.Load()
	o.mu.Unlock()
	// One org's failed claim is no outage, so it takes a failed read too.
	away := o.engine.away.Load() && o.engine.cache.readFailed.Load()
	if dormant && (away || o.engine.await(&lookup{org: o}, softPatience) != nil) {
		o.mu.Lock()
		o.dormant = false
		o.mu.Unlock()
	}
	return dormant
}

func (e *Engine) await(l *lookup, patience time.Duration) error {
	l.deadline, l.done = time.Now().Add(patience), make(chan error, 1)
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for queue := e.cache.lookups; ; {
		select {
		case queue <- l:
			queue = nil
		case err := <-l.done:
			return err
		case <-timer.C:
			return context.DeadlineExceeded
		case <-e.running.Done():
			return e.running.Err()
		}
	}
}

func (e *Engine) serveLookups(ctx context.Context) {
	var batch []*lookup
	for {
		if batch = background.Gather(ctx, e.cache.lookups, batch[:0], lookupsPerRead); len(batch) == 0 {
			return
		}
		now, wanted := time.Now(), batch[:0]
		for _, l := range batch {
			if now.Before(l.deadline) {
				wanted = append(wanted, l)
			}
		}
		e.lookUp(ctx, wanted)
	}
}

// lookUp answers each lookup by itself, so that one unreadable document fails no other.
func (e *Engine) lookUp(ctx context.Context, batch []*lookup) {
	keyErrs := e.findOwners(ctx, slices.DeleteFunc(slices.Clone(batch), func(l *lookup) bool {
		return l.org != nil || e.cache.key(&l.hash) != nil
	}))
	var orgs []*org
	for _, l := range batch {
		if l.org != nil {
			orgs = append(orgs, l.org)
		}
	}
	unreadable, err := e.refresh(ctx, orgs)
	for _, l := range batch {
		if l.org == nil {
			l.done <- keyErrs[l]
		} else {
			l.done <- cmp.Or(err, unreadable[l.org])
		}
	}
}

// findOwners fills in the org of each key that has one, and says why for those that it cannot tell of.
func (e *Engine) findOwners(ctx context.Context, keys []*lookup) (errs map[*lookup]error) {
	if len(keys) == 0 {
		return nil
	}
	refs := make([]Ref, len(keys))
	for i, l := range keys {
		refs[i] = Ref{Kind: account.KindKey, ID: l.hash.String()}
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	docs, err := e.store.Get(ctx, refs...)
	for i, l := range keys {
		if err != nil {
			errs = nilmap.With(errs, l, err)
		} else if owner, err := Decode[string](docs[i]); e.documents.Damage.Report(err) {
			errs = nilmap.With(errs, l, err)
		} else if owner.Value != "" {
			l.org = e.cacheOrg(owner.Value)
		}
	}
	return errs
}
