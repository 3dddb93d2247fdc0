// Package scan reads the store's lists to their end, a page at a time.
package scan

import (
	"context"
	"iter"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// PageSize is how much is read at once.
const PageSize = 200

// Raw yields the documents that a query selects, whatever its limit. An error is the last that it yields.
func Raw(ctx context.Context, store meter.Store, q meter.ListQuery) iter.Seq2[rollup.Document, error] {
	return pages(q.After, func(after string) (docs []rollup.Document, next string, err error) {
		docs, err = store.List(ctx, meter.ListQuery{Scope: q.Scope, Kind: q.Kind, After: after, Descending: q.Descending, Limit: PageSize})
		if len(docs) == PageSize {
			next = docs[PageSize-1].ID
		}
		return docs, next, err
	})
}

// Documents decodes what [Raw] yields. It goes on past a document that is unreadable.
func Documents[T any](ctx context.Context, store meter.Store, q meter.ListQuery) iter.Seq2[meter.Versioned[T], error] {
	return func(yield func(meter.Versioned[T], error) bool) {
		for doc, err := range Raw(ctx, store, q) {
			var decoded meter.Versioned[T]
			if err == nil {
				decoded, err = meter.Decode[T](doc)
			}
			if !yield(decoded, err) {
				return
			}
		}
	}
}

// Values returns the values of all that [Documents] yields.
func Values[T any](ctx context.Context, store meter.Store, q meter.ListQuery) (values []T, _ error) {
	for doc, err := range Documents[T](ctx, store, q) {
		if err != nil {
			return nil, err
		}
		values = append(values, doc.Value)
	}
	return values, nil
}

// Accounts visits every org's account after a cursor, and stops at an error. An org
// with an unreadable document is reported and passed over.
func Accounts(ctx context.Context, engine *meter.Engine, cursor string, visit func(meter.Account) error) error {
	_, err := AccountsMissing(ctx, engine, cursor, visit)
	return err
}

// AccountsMissing is [Accounts], and names the orgs that it passed over.
func AccountsMissing(ctx context.Context, engine *meter.Engine, cursor string, visit func(meter.Account) error) (missed []string, _ error) {
	read := func(after string) ([]meter.Account, string, error) {
		accounts, unreadable, next, err := engine.ListAccounts(ctx, after, PageSize)
		missed = append(missed, unreadable...)
		return accounts, next, err
	}
	for account, err := range pages(cursor, read) {
		if err != nil {
			return missed, err
		}
		if err := visit(account); engine.Documents().ReportUnreadable(err) {
			missed = append(missed, account.Org)
		} else if err != nil {
			return missed, err
		}
	}
	return missed, nil
}

func pages[T any](first string, read func(after string) (page []T, next string, err error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for after, more := first, true; more; more = after != "" {
			page, next, err := read(after)
			if err != nil {
				yield(*new(T), err)
				return
			}
			for _, value := range page {
				if !yield(value, nil) {
					return
				}
			}
			after = next
		}
	}
}
