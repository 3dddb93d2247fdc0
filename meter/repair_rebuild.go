package meter

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// rebuildTimeout bounds the work on one kind of document or one page of orgs.
const rebuildTimeout = 10 * time.Minute

// A Rebuild fills a store from a ledger. Nothing else may use either meanwhile.
type Rebuild struct {
	Catalog *catalog.Catalog
	Store   Store
	Ledger  rollup.Ledger
	Now     func() time.Time
	// Expired names documents that the ledger keeps for longer than the store. It is optional.
	Expired func(rollup.Document) bool

	inFlight []Claim
}

// Run brings back the documents, and then works out every live counter afresh.
func (r Rebuild) Run(ctx context.Context) error {
	listing, cancel := context.WithTimeout(ctx, rebuildTimeout)
	defer cancel()
	kinds, err := r.Ledger.Kinds(listing)
	if err != nil {
		return err
	}
	for _, kind := range kinds {
		if kind == ReceiptKind || kind == rollup.HorizonKind || kind == rollup.RestoreKind {
			continue
		}
		if err := r.documents(ctx, kind); err != nil {
			return fmt.Errorf("bring back each %s: %w", kind, err)
		}
	}
	err = eachAccountPage(ctx, r.Store, r.counters)
	if err == nil {
		err = claimAll(ctx, r.Store, r.inFlight)
	}
	if err != nil {
		return fmt.Errorf("bring back the counters: %w", err)
	}
	return nil
}

func (r Rebuild) documents(ctx context.Context, kind string) error {
	ctx, cancel := context.WithTimeout(ctx, rebuildTimeout)
	defer cancel()
	var (
		page []rollup.Document
		err  error
	)
	write := func() {
		if err == nil && len(page) > 0 {
			err = r.Store.Overwrite(ctx, page)
		}
		page = page[:0]
	}
	now := r.Now().Truncate(time.Millisecond)
	readErr := r.Ledger.Documents(ctx, kind, func(doc rollup.Document) {
		if kind == kindSubject {
			doc = dueAgain(doc, now)
		} else if r.Expired != nil && r.Expired(doc) {
			return
		}
		if page = append(page, doc); len(page) == accountsPerRead {
			write()
		}
	})
	if write(); readErr != nil {
		return readErr
	}
	return err
}

func (r Rebuild) counters(ctx context.Context, accounts []Versioned[Account]) error {
	b, err := readBooks(ctx, r.Ledger, r.Catalog, accounts, r.Now())
	if err == nil {
		err = b.addRolling(ctx, r.Ledger)
	}
	if err != nil {
		return err
	}
	var (
		counters []Counter
		claims   []Claim
		holder   = "ledger-" + rand.Text()[:6]
	)
	for counter, l := range b.leases {
		if counters = append(counters, counter); len(l.spent) > 0 {
			l.number, l.seq = 1, 1
			claims = append(claims, l.statement(holder, b.now))
		}
	}
	if err := r.Store.Forget(ctx, counters); err != nil {
		return err
	}
	return claimAll(ctx, r.Store, claims)
}

func claimAll(ctx context.Context, store Store, claims []Claim) error {
	for batch := range slices.Chunk(claims, accountsPerRead) {
		ctx, cancel := context.WithTimeout(ctx, 5*storeTimeout)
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

func eachAccountPage(ctx context.Context, store Store, visit func(context.Context, []Versioned[Account]) error) error {
	reader := Engine{store: store}
	for cursor, more := "", true; more; more = cursor != "" {
		ctx, cancel := context.WithTimeout(ctx, rebuildTimeout)
		accounts, next, err := reader.storedPage(ctx, cursor, accountsPerRead)
		if cursor = next; err == nil && len(accounts) > 0 {
			err = visit(ctx, accounts)
		}
		if cancel(); err != nil {
			return err
		}
	}
	return nil
}
