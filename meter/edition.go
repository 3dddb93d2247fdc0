package meter

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
)

// reviewOfferEvery is how long nodes with one catalog may disagree on its place in the order of terms.
const reviewOfferEvery = 30 * time.Second

// Catalog is the catalog in force.
func (e *Engine) Catalog() *catalog.Catalog { return e.edition.Load().Catalog }

// SetCatalog puts a catalog in force, unless it drops a plan that an org is on.
func (e *Engine) SetCatalog(ctx context.Context, next *catalog.Catalog) error {
	e.loading.Lock()
	defer e.loading.Unlock()
	old := e.edition.Load()
	if !account.HasPlans(next, account.PlanNames(old.Catalog)) {
		if err := e.accounts.CheckPlans(ctx, next); err != nil {
			return err
		}
	}
	e.load(ctx, next, dates.Later(e.now(), old.Loaded.Add(time.Millisecond)))
	return nil
}

func (e *Engine) load(ctx context.Context, cat *catalog.Catalog, at time.Time) {
	last := e.edition.Load()
	offer := e.accounts.LoadOffer(ctx, offerOf(last), account.Offer{Digest: account.OfferDigest(cat), Since: dates.Earliest(at, e.now())})
	e.edition.Store(&view.Edition{Catalog: cat, Number: last.Number + 1, Loaded: at, Digest: offer.Digest, Since: offer.Since})
}

func (e *Engine) reviewOffers(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-e.storeBack:
		case <-time.After(reviewOfferEvery):
		}
		e.reviewOffer(ctx)
	}
}

// reviewOffer makes up for a load that could not be stored, and for another
// node's having left this catalog and come back to it.
func (e *Engine) reviewOffer(ctx context.Context) {
	e.loading.Lock()
	defer e.loading.Unlock()
	next := *e.edition.Load()
	if since := e.accounts.ReviewOffer(ctx, offerOf(&next)).Since; !since.Equal(next.Since) {
		next.Number, next.Since = next.Number+1, since
		e.edition.Store(&next)
	}
}

func offerOf(edition *view.Edition) account.Offer {
	return account.Offer{Digest: edition.Digest, Since: edition.Since}
}
