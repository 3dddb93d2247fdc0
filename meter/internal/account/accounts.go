package account

import (
	"context"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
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
	// CreditsPaid is the same by the ledger, whose figure can be late but never falls. It is optional.
	CreditsPaid func(ctx context.Context, org string, lots []LotID) ([]int64, error)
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
	docs, err := as.Documents.Store.Get(ctx, Ref(org))
	if err != nil {
		return docstore.Versioned[Account]{}, err
	}
	account, err := Decode(docs[0])
	if as.Documents.Damage.Report(err); account.Version == 0 {
		err = ErrUnknownOrg
	}
	return account, err
}

// Decode reads an account's document. JSON that is not that org's account is unreadable too.
func Decode(doc rollup.Document) (docstore.Versioned[Account], error) {
	account, err := docstore.Decode[Account](doc)
	if err == nil && account.Version > 0 && account.Value.Org != doc.Scope {
		account.Value, err = Account{}, docstore.Unreadable(account.Ref, errors.New("it does not name its org"))
	}
	return account, err
}

// List returns a page of accounts as they stand today, in the order of their ids,
// and apart from them the orgs on that page whose accounts are unreadable.
func (as *Accounts) List(ctx context.Context, cursor string, limit int) (accounts []Account, unreadable []string, next string, err error) {
	page, err := StoredPage(ctx, as.Documents, cursor, limit)
	for _, account := range page.Accounts {
		account.Value.advance(as.Catalog(), as.Now())
		accounts = append(accounts, account.Value)
	}
	return accounts, page.Unreadable, page.Next, err
}

// A Page is some accounts as they are stored, in the order of their ids.
type Page struct {
	Accounts   []docstore.Versioned[Account]
	Unreadable []string // the orgs that are left out for that reason, which have been reported
	Next       string   // the cursor of the following page, or empty on the last
}

// StoredPage reads the accounts after a cursor.
func StoredPage(ctx context.Context, documents docstore.Documents, cursor string, limit int) (Page, error) {
	orgs, next, err := IDs(ctx, documents.Store, cursor, limit)
	if err != nil {
		return Page{}, err
	}
	page, err := StoredAccounts(ctx, documents, orgs)
	page.Next = next
	return page, err
}

// StoredAccounts reads some orgs' accounts as they are stored, and leaves out the orgs that have none.
func StoredAccounts(ctx context.Context, documents docstore.Documents, orgs []string) (page Page, err error) {
	refs := make([]docstore.Ref, len(orgs))
	for i, org := range orgs {
		refs[i] = Ref(org)
	}
	docs, err := documents.Store.Get(ctx, refs...)
	if err != nil {
		return Page{}, err
	}
	for _, doc := range docs {
		if account, err := Decode(doc); documents.Damage.Report(err) {
			page.Unreadable = append(page.Unreadable, doc.Scope)
		} else if account.Version > 0 {
			page.Accounts = append(page.Accounts, account)
		}
	}
	return page, nil
}

// IDs lists a page of orgs, some of which may have no account. It needs no
// entry's body, so a damaged one hides no org.
func IDs(ctx context.Context, store docstore.Store, cursor string, limit int) (orgs []string, next string, err error) {
	entries, next, err := docstore.RawPage(ctx, store, docstore.ListQuery{Kind: KindOrg, After: cursor, Limit: limit})
	for _, entry := range entries {
		orgs = append(orgs, entry.ID)
	}
	return orgs, next, err
}

// index points at an org from outside its scope. It is written before the
// account, which alone decides: an entry left by a failed change means nothing.
func (as *Accounts) index(ctx context.Context, ref docstore.Ref, org string) error {
	entry, err := docstore.Load[string](ctx, as.Documents.Store, ref)
	if as.Documents.Damage.Report(err) {
		return nil // it is there, which is all that a list of orgs needs
	}
	if err != nil || entry.Version > 0 {
		return err
	}
	entry.Value = org
	return as.Documents.Save(ctx, entry.Next())
}
