package account

import (
	"context"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

// PerRead is how many accounts one call to the store reads.
const PerRead = 500

// Accounts reads and changes the accounts in a store.
type Accounts struct {
	Documents docstore.Documents
	Catalog   func() *catalog.Catalog // the one in force
	Now       func() time.Time
	// Agenda has each org visited after a change to it.
	Agenda *agenda.Agenda
	// Changed puts a changed account in force on this node.
	Changed func(docstore.Versioned[Account]) error
	// Around makes each edit, and adds what must change together with the account.
	Around func(ctx context.Context, d *Draft, edit func(*Draft) error) error
	// CreditsUsed reads how much of each of an org's lots is spent.
	CreditsUsed func(ctx context.Context, org string, lots []LotID) ([]int64, error)
}

// Get reads an org's account from the store, as it stands today.
func (as *Accounts) Get(ctx context.Context, org string) (Account, error) {
	account, err := as.Stored(ctx, org)
	account.Value.advance(as.Catalog(), as.Now())
	return account.Value, err
}

// Stored reads an account as it was last written, with what has come due since still to come.
func (as *Accounts) Stored(ctx context.Context, org string) (docstore.Versioned[Account], error) {
	if !orgID.MatchString(org) {
		return docstore.Versioned[Account]{}, ErrUnknownOrg
	}
	account, err := docstore.Load[Account](ctx, as.Documents.Store, Ref(org))
	if err == nil && account.Version == 0 {
		err = ErrUnknownOrg
	}
	return account, err
}

// List returns a page of accounts in the order of their ids.
func (as *Accounts) List(ctx context.Context, cursor string, limit int) (accounts []Account, next string, err error) {
	stored, next, err := StoredPage(ctx, as.Documents.Store, cursor, limit)
	for _, account := range stored {
		account.Value.advance(as.Catalog(), as.Now())
		accounts = append(accounts, account.Value)
	}
	return accounts, next, err
}

// StoredPage reads a page of accounts as they are stored, in the order of their ids.
func StoredPage(ctx context.Context, store docstore.Store, cursor string, limit int) (accounts []docstore.Versioned[Account], next string, err error) {
	orgs, next, err := docstore.Page[string](ctx, store, docstore.ListQuery{Kind: KindOrg, After: cursor, Limit: limit})
	if err == nil {
		accounts, err = storedAccounts(ctx, store, orgs)
	}
	return accounts, next, err
}

// storedAccounts leaves out the orgs that have no account.
func storedAccounts(ctx context.Context, store docstore.Store, orgs []string) ([]docstore.Versioned[Account], error) {
	refs := make([]docstore.Ref, len(orgs))
	for i, org := range orgs {
		refs[i] = Ref(org)
	}
	docs, err := store.Get(ctx, refs...)
	if err != nil {
		return nil, err
	}
	var accounts []docstore.Versioned[Account]
	for _, doc := range docs {
		account, decodeErr := docstore.Decode[Account](doc)
		if err = errors.Join(err, decodeErr); decodeErr == nil && account.Version > 0 {
			accounts = append(accounts, account)
		}
	}
	return accounts, err
}

// index points at an org from outside its scope. It is written before the
// account, which alone decides: an entry left by a failed change means nothing.
func (as *Accounts) index(ctx context.Context, ref docstore.Ref, org string) error {
	entry, err := docstore.Load[string](ctx, as.Documents.Store, ref)
	if err != nil || entry.Version > 0 {
		return err
	}
	entry.Value = org
	return as.Documents.Save(ctx, entry.Next())
}
