package meter

import (
	"context"

	"github.com/tollgate-gw/tollgate/rollup"
)

// A Store holds what the nodes share: counters, rate limits and documents.
type Store interface {
	// Sync applies each claim and draw atomically, in one round trip where it
	// can, and fills in its Award or its Err.
	Sync(ctx context.Context, claims []Claim, draws []Draw)

	// Counts reads counters without changing them.
	Counts(ctx context.Context, counters []Counter) ([]Reading, error)

	// Mark notes each event as this attempt's unless another attempt has marked
	// it, and fills in First. Repeating the call gives the same answers.
	Mark(ctx context.Context, attempt string, marks []Mark) error

	// Get returns a document for each ref, with Version 0 where there is none.
	Get(ctx context.Context, refs ...Ref) ([]rollup.Document, error)

	// Put writes documents of one scope, all or none. Each must have the
	// version after the stored one, or the result is ErrConflict. Repeating a
	// Put that succeeded succeeds, as long as nothing was written in between.
	// A document without a body deletes the stored one.
	Put(ctx context.Context, docs ...rollup.Document) error

	// List returns one page of documents in the order of their ids.
	List(ctx context.Context, q ListQuery) ([]rollup.Document, error)

	// Overwrite is for a [Rebuild]. It writes or deletes each document, of any
	// scope, unless a later version is stored. It takes no receipts.
	Overwrite(ctx context.Context, docs []rollup.Document) error

	// Forget deletes counters, and all that is held of them.
	Forget(ctx context.Context, counters []Counter) error

	// Watch passes on signals until ctx ends. It sends one with Missed set
	// each time it starts to listen.
	Watch(ctx context.Context, hear func(Signal))

	Ping(ctx context.Context) error
}

// A Signal tells nodes of a change in the store. Signals can be lost, so each
// has a slower path that does without it.
type Signal struct {
	Missed  bool    // any number of signals may have been lost
	Changed Ref     // the first document of a Put
	Counter Counter // its holders should give back what they can spare
	Recall  int64   // the number of that recall
}
