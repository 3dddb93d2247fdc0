// Package docstore keeps versioned JSON documents in the store that the nodes
// share, and journals each version so that the ledger has a copy. It knows
// nothing of what is in them.
package docstore

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

// Timeout is the deadline of one call to the store.
const Timeout = 2 * time.Second

// A receipt is the one kind of document that a store forgets, after
// ReceiptLife. It is written once, never listed and never signalled.
const (
	ReceiptKind = "receipt"
	ReceiptLife = 24 * time.Hour
)

// A Store holds documents, and changes them by compare-and-set.
type Store interface {
	// Get returns a document for each ref, with Version 0 where there is none.
	Get(ctx context.Context, refs ...Ref) ([]rollup.Document, error)
	// Put writes documents of one scope, all or none. Each must have the
	// version after the stored one, or the result is ErrConflict.
	Put(ctx context.Context, docs ...rollup.Document) error
	// List returns one page of documents in the order of their ids.
	List(ctx context.Context, q ListQuery) ([]rollup.Document, error)
}

// ErrConflict means that someone else changed a document first.
var ErrConflict = errors.New("the document was changed by someone else")

// A Ref names a document.
type Ref struct {
	Scope, Kind, ID string
}

// A ListQuery asks for a page of one scope's documents of one kind.
type ListQuery struct {
	Scope, Kind string
	After       string // the last id of the page before; empty for the first
	Descending  bool
	Limit       int
}

// RetryConflicts runs a read, change and write again for as long as it loses the race.
func RetryConflicts(ctx context.Context, attempt func() error) error {
	for tries := 1; ; tries++ {
		if err := attempt(); !errors.Is(err, ErrConflict) {
			return err
		}
		select {
		case <-time.After(rand.N(time.Duration(min(tries, 50)) * time.Millisecond)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Within gives one call to the store its deadline.
func Within[T any](ctx context.Context, call func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	return call(ctx)
}
