package meter

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
)

// tendAllRest is how much longer a pass over every org rests than it works, which
// leaves the node and the store to requests.
const tendAllRest = 4

// A Listener follows what happens to orgs, to tell people of it.
type Listener interface {
	// Review is a [Chore]. It runs after each change to an org, and when a
	// count passes one of the catalog's thresholds.
	Review(ctx context.Context, org string) (next time.Time, err error)
	// Released hands over held work, in order, once it has been charged. After
	// an error or a crash it gets the same item again.
	Released(ctx context.Context, item HeldItem) error
}

// Tend does what the clock and changes to orgs call for, until ctx ends: it
// writes down what came due, releases held work, and tells the listener.
// Access never waits for it.
func (e *Engine) Tend(ctx context.Context, listener Listener) {
	chore := func(ctx context.Context, org string) (time.Time, error) { return e.tend(ctx, org, listener) }
	var sweeper sync.WaitGroup
	defer sweeper.Wait()
	sweeper.Go(func() {
		KeepRunning(ctx, e.log, func(ctx context.Context) { e.tendAfterNewCatalogs(ctx, chore) })
	})
	e.agenda.Run(ctx, chore)
}

func (e *Engine) tend(ctx context.Context, org string, listener Listener) (time.Time, error) {
	// An empty change writes down a change of plan that has come due.
	changed, err := e.accounts.Change(ctx, account.ByClock, org, "", func(*account.Draft) error { return nil })
	if errors.Is(err, ErrUnknownOrg) {
		return time.Time{}, nil
	} else if err != nil {
		return time.Time{}, err
	}
	next := changed.NextPlanAt
	releaseHeld := func(ctx context.Context, org string) (time.Time, error) { return e.releaseHeld(ctx, org, listener) }
	for _, chore := range []Chore{releaseHeld, e.accounts.RetireGrants, e.gauges.NextVisit, listener.Review} {
		at, choreErr := chore(ctx, org)
		next, err = Earliest(next, at), errors.Join(err, choreErr)
	}
	return next, err
}

// tendAfterNewCatalogs visits every org once for each catalog that the fleet
// has not seen, since that can move any date and any limit.
func (e *Engine) tendAfterNewCatalogs(ctx context.Context, chore Chore) {
	ticker := time.NewTicker(agenda.PollEvery)
	defer ticker.Stop()
	for tended := (*catalog.Catalog)(nil); ; {
		if cat := e.Catalog(); cat != tended && e.tendAll(ctx, cat, chore) == nil {
			tended = cat
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (e *Engine) tendAll(ctx context.Context, cat *catalog.Catalog, chore Chore) error {
	offer := *cat
	offer.Upstreams, offer.Routes, offer.Proxy = nil, nil, catalog.Proxy{}
	text, err := json.Marshal(offer)
	if err != nil {
		return err
	}
	sum := sha256.Sum256(text)
	digest := hex.EncodeToString(sum[:])
	seen, err := docstore.Within(ctx, func(ctx context.Context) (Versioned[string], error) {
		return Load[string](ctx, e.store, Ref{Kind: "tended", ID: "catalog"})
	})
	if err != nil || seen.Value == digest {
		return err
	}
	for cursor, more := "", true; more; more = cursor != "" {
		orgs, err := docstore.Within(ctx, func(ctx context.Context) (orgs []string, err error) {
			orgs, cursor, err = account.IDs(ctx, e.store, cursor, accountsPerRead)
			return orgs, err
		})
		if err != nil {
			return err
		}
		began := time.Now()
		for _, org := range orgs {
			if agenda.Try(ctx, e.agenda, org, chore) != nil {
				e.agenda.Nudge(org)
			}
			if ctx.Err() != nil {
				return ctx.Err()
			}
		}
		if cursor != "" {
			if err := Pause(ctx, tendAllRest*time.Since(began)); err != nil {
				return err
			}
		}
	}
	seen.Value = digest
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	return e.store.Put(ctx, seen.Next())
}

// watch has the org tended when a lease shows its count past a threshold, or
// at its limit.
func (o *org) watch(l *lease) {
	if l.limit == catalog.Unlimited || l.count.Used == 0 {
		return
	}
	passed := account.Alarms(o.engine.Catalog(), l.limit, l.count.Room(Bound{Limit: l.limit}))
	before := o.alarms[l.counter]
	if passed > before {
		o.engine.agenda.Nudge(o.id)
	}
	if passed != before {
		o.alarms = nilmap.With(o.alarms, l.counter, passed)
	}
}
