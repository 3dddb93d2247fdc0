package repair

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// rebuildTimeout bounds the work on one kind of document or one page of orgs.
	rebuildTimeout = 10 * time.Minute
	memosTimeout   = 6 * time.Hour
)

var ledgerOnly = []string{rollup.HorizonKind, rollup.RestoreKind, rollup.InstallationKind}

// A Rebuild fills a store from a ledger. Nothing else may use either meanwhile.
type Rebuild struct {
	Catalog *catalog.Catalog
	Store   Store
	Ledger  rollup.Ledger
	Now     func() time.Time
	Log     *slog.Logger
	// Expired names documents that the ledger keeps for longer than the store. It is optional.
	Expired func(rollup.Document) bool
	// Uncounted hears, maybe more than once, of each meter that has usage in the
	// ledger for which the catalog has no counter. It is optional.
	Uncounted func(meter string)

	progress *progress
}

// Run brings back the documents, marks and receipts, and works out every live counter afresh.
func (r Rebuild) Run(ctx context.Context) error {
	r.progress = &progress{}
	if err := r.allButMemos(ctx, nil); err != nil {
		return err
	}
	return r.memos(ctx)
}

func (r Rebuild) memos(ctx context.Context) error {
	r.progress.await("idempotency keys and the ids of events to be copied from ClickHouse")
	ctx, cancel := context.WithTimeout(ctx, memosTimeout)
	defer cancel()
	store, able := r.Store.(memo.Restorer)
	if !able {
		store = plainRestorer{r.Store}
	}
	unreadable, err := memo.Restore(ctx, r.Ledger, store, r.Now)
	if err != nil {
		return fmt.Errorf("bring back idempotency keys and the ids of events: %w", err)
	}
	if unreadable > 0 {
		r.Log.Error("some idempotency keys or ids of events are unreadable in the ledger, so a resend of those counts again", "memos", unreadable)
	}
	return nil
}

func (r Rebuild) allButMemos(ctx context.Context, inFlight []counter.Claim) error {
	r.progress.await("ClickHouse to list its documents")
	listing, cancel := context.WithTimeout(ctx, rebuildTimeout)
	defer cancel()
	kinds, err := r.Ledger.Kinds(listing)
	if err != nil {
		return err
	}
	for _, kind := range kinds {
		if kind == docstore.ReceiptKind || rollup.IsMemoKind(kind) || slices.Contains(ledgerOnly, kind) {
			continue
		}
		if err := r.documents(ctx, kind); err != nil {
			return fmt.Errorf("bring back each %s: %w", kind, err)
		}
	}
	var plans []string
	err = eachAccountPage(ctx, docstore.Documents{Store: r.Store}, func(ctx context.Context, accounts []docstore.Versioned[account.Account]) error {
		for i := range accounts {
			plans = account.AddPlans(&accounts[i].Value, plans)
		}
		return r.counters(ctx, accounts)
	})
	if err == nil {
		err = ClaimAll(ctx, r.Store, inFlight)
	}
	if err != nil {
		return fmt.Errorf("bring back the counters: %w", err)
	}
	// The ledger's copy of the list may be older than its copy of an account.
	extending, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	if err := account.ExtendPlans(extending, r.Store, r.Store.Put, plans); err != nil {
		return fmt.Errorf("list the plans in use: %w", err)
	}
	return nil
}

func (r Rebuild) documents(ctx context.Context, kind string) error {
	r.progress.await("each " + kind + " to be copied from ClickHouse")
	now := r.Now().Truncate(time.Millisecond)
	return eachDocumentPage(ctx, r.Ledger, kind, func(ctx context.Context, page []rollup.Document) error {
		if kind == agenda.KindSubject {
			for i := range page {
				page[i] = agenda.DueAgain(page[i], now)
			}
		} else if r.Expired != nil {
			page = slices.DeleteFunc(page, r.Expired)
		}
		return r.Store.Overwrite(ctx, page)
	})
}

// eachDocumentPage goes through the ledger's latest copies of one kind.
func eachDocumentPage(ctx context.Context, ledger rollup.Ledger, kind string, visit func(context.Context, []rollup.Document) error) error {
	ctx, cancel := context.WithTimeout(ctx, rebuildTimeout)
	defer cancel()
	var (
		page []rollup.Document
		err  error
	)
	turn := func() {
		if err == nil && len(page) > 0 {
			err = visit(ctx, page)
		}
		page = page[:0]
	}
	readErr := ledger.Documents(ctx, kind, func(doc rollup.Document) {
		if page = append(page, doc); len(page) == account.PerRead {
			turn()
		}
	})
	turn()
	return cmp.Or(readErr, err)
}

func (r Rebuild) counters(ctx context.Context, accounts []docstore.Versioned[account.Account]) error {
	r.progress.await("the counters to be rebuilt, now at org " + accounts[0].Value.Org)
	counts, err := readCounts(ctx, r.Ledger, r.Catalog, accounts, r.Now())
	if err == nil {
		err = counts.addRolling(ctx, r.Ledger)
	}
	if err != nil {
		return err
	}
	for meter := range counts.uncounted {
		if r.Uncounted != nil {
			r.Uncounted(meter)
		}
	}
	var claims []counter.Claim
	for _, org := range counts.orgs {
		claims = append(claims, counts.figures[org].Rebuild()...)
	}
	if err := r.Store.Forget(ctx, counts.counters(true)); err != nil {
		return err
	}
	return ClaimAll(ctx, r.Store, claims)
}

// ClaimAll sends claims in batches, and returns the first error.
func ClaimAll(ctx context.Context, store Store, claims []counter.Claim) error {
	for batch := range slices.Chunk(claims, account.PerRead) {
		ctx, cancel := context.WithTimeout(ctx, 5*docstore.Timeout)
		store.Sync(ctx, batch, nil)
		cancel()
		for _, c := range batch {
			if c.Err != nil {
				return fmt.Errorf("%s of %s: %w", c.Counter.Meter, c.Counter.Org, c.Err)
			}
		}
	}
	return nil
}

func eachAccountPage(ctx context.Context, documents docstore.Documents, visit func(context.Context, []docstore.Versioned[account.Account]) error) error {
	for cursor, more := "", true; more; more = cursor != "" {
		ctx, cancel := context.WithTimeout(ctx, rebuildTimeout)
		page, err := account.StoredPage(ctx, documents, cursor, account.PerRead)
		if cursor = page.Next; err == nil && len(page.Accounts) > 0 {
			err = visit(ctx, page.Accounts)
		}
		if cancel(); err != nil {
			return err
		}
	}
	return nil
}
