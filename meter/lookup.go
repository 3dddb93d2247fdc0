package meter

import (
	"context"
	"crypto/sha256"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
)

// Requests that this node has no account for share their round trips. So few
// workers leave the store room for leases under a flood of made-up keys.
const (
	lookupWorkers  = 2
	lookupsPerRead = 256
)

// A lookup waits for an account: that of a dormant org, or else of a key.
type lookup struct {
	org      *org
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
	away := o.engine.away.Load() && o.engine.cache.unreadable.Load()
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
		err := e.lookUp(ctx, wanted)
		for _, l := range wanted {
			l.done <- err
		}
	}
}

func (e *Engine) lookUp(ctx context.Context, batch []*lookup) error {
	var (
		orgs []*org
		keys []Ref
	)
	for _, l := range batch {
		if l.org != nil {
			orgs = append(orgs, l.org)
		} else if e.cache.key(&l.hash) == nil {
			keys = append(keys, Ref{Kind: account.KindKey, ID: l.hash.String()})
		}
	}
	owners, err := e.owners(ctx, keys)
	return errors.Join(err, e.refresh(ctx, append(orgs, owners...)))
}

// owners leaves out the keys that have none.
func (e *Engine) owners(ctx context.Context, keys []Ref) (orgs []*org, err error) {
	if len(keys) == 0 {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	docs, err := e.store.Get(ctx, keys...)
	if err != nil {
		return nil, err
	}
	for _, doc := range docs {
		owner, decodeErr := Decode[string](doc)
		if err = errors.Join(err, decodeErr); owner.Value != "" {
			orgs = append(orgs, e.cacheOrg(owner.Value))
		}
	}
	return orgs, err
}
