// Package tend does what the clock and changes to orgs call for. Access never waits for it.
package tend

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/holding"
	"github.com/tollgate-gw/tollgate/meter/internal/once"
)

// tendAllRest is how much longer a pass over every org rests than it works, which
// leaves the node and the store to requests.
const tendAllRest = 4

// A Listener follows what happens to orgs, to tell people of it.
type Listener interface {
	// Review is an agenda's job. It runs after each change to an org, and when a
	// count passes one of the catalog's thresholds.
	Review(ctx context.Context, org string) (next time.Time, err error)
	// Released hands over held work, in order, once it has been charged. After
	// an error or a crash it gets the same item again.
	Released(ctx context.Context, item once.HeldItem) error
}

// A Tender has all that an org's visit takes care of.
type Tender struct {
	Accounts *account.Accounts
	Gauges   *holding.Gauges
	Work     *once.Work
}

// Tend writes down what comes due, releases held work, and tells the listener, until ctx ends.
func (t *Tender) Tend(ctx context.Context, listener Listener) {
	job := func(ctx context.Context, org string) (time.Time, error) { return t.tend(ctx, org, listener) }
	var sweeper sync.WaitGroup
	defer sweeper.Wait()
	sweeper.Go(func() {
		background.KeepRunning(ctx, t.Accounts.Documents.Log, func(ctx context.Context) { t.tendAfterNewCatalogs(ctx, job) })
	})
	t.Accounts.Agenda.Run(ctx, job)
}

func (t *Tender) tend(ctx context.Context, org string, listener Listener) (time.Time, error) {
	// An empty change writes down a change of plan that has come due.
	changed, err := t.Accounts.Change(ctx, account.ByClock, org, "", func(*account.Draft) error { return nil })
	if errors.Is(err, account.ErrUnknownOrg) {
		return time.Time{}, nil
	} else if err != nil {
		return time.Time{}, err
	}
	next := changed.NextPlanAt
	releaseHeld := func(ctx context.Context, org string) (time.Time, error) {
		return t.Work.ReleaseHeld(ctx, org, listener.Released)
	}
	for _, job := range []agenda.Job{releaseHeld, t.Accounts.RetireGrants, t.Gauges.NextVisit, listener.Review} {
		at, jobErr := job(ctx, org)
		next, err = dates.Earliest(next, at), errors.Join(err, jobErr)
	}
	return next, err
}

// tendAfterNewCatalogs visits every org once for each catalog that the fleet
// has not seen, since that can move any date and any limit.
func (t *Tender) tendAfterNewCatalogs(ctx context.Context, job agenda.Job) {
	ticker := time.NewTicker(agenda.PollEvery)
	defer ticker.Stop()
	for tended := (*catalog.Catalog)(nil); ; {
		if cat := t.Accounts.Catalog(); cat != tended && t.tendAll(ctx, cat, job) == nil {
			tended = cat
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (t *Tender) tendAll(ctx context.Context, cat *catalog.Catalog, job agenda.Job) error {
	digest := account.OfferDigest(cat)
	seen, err := docstore.Within(ctx, func(ctx context.Context) (docstore.Versioned[string], error) {
		return docstore.Load[string](ctx, t.Accounts.Documents.Store, docstore.Ref{Kind: "tended", ID: "catalog"})
	})
	if err != nil || seen.Value == digest {
		return err
	}
	for cursor, more := "", true; more; more = cursor != "" {
		orgs, err := docstore.Within(ctx, func(ctx context.Context) (orgs []string, err error) {
			orgs, cursor, err = account.IDs(ctx, t.Accounts.Documents.Store, cursor, account.PerRead)
			return orgs, err
		})
		if err != nil {
			return err
		}
		began := time.Now()
		for _, org := range orgs {
			if agenda.Try(ctx, t.Accounts.Agenda, org, job) != nil {
				t.Accounts.Agenda.Nudge(org)
			}
			if ctx.Err() != nil {
				return ctx.Err()
			}
		}
		if cursor != "" {
			if err := background.Pause(ctx, tendAllRest*time.Since(began)); err != nil {
				return err
			}
		}
	}
	seen.Value = digest
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	return t.Accounts.Documents.Store.Put(ctx, seen.Next())
}
