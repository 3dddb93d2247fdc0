package meter

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

// Documents keeps JSON documents in the store, and journals each version so
// that the ledger has a copy.
type Documents struct {
	Store   Store
	Journal *rollup.Journal
	Log     *slog.Logger

	now  func() time.Time // dates the levels of gauges
	owed *owedCopies
}

// A Versioned is a decoded document. Version is 0 for one not stored yet.
type Versioned[T any] struct {
	Ref     Ref
	Version int64
	Value   T
}

// Decode reads a document's body.
func Decode[T any](doc rollup.Document) (Versioned[T], error) {
	v := Versioned[T]{Ref: Ref{doc.Scope, doc.Kind, doc.ID}, Version: doc.Version}
	if doc.Version == 0 {
		return v, nil
	}
	if err := json.Unmarshal([]byte(doc.Body), &v.Value); err != nil {
		return v, fmt.Errorf("stored %s %q of %q is unreadable: %w", doc.Kind, doc.ID, doc.Scope, err)
	}
	return v, nil
}

// Load gets and decodes one document.
func Load[T any](ctx context.Context, store Store, ref Ref) (Versioned[T], error) {
	docs, err := store.Get(ctx, ref)
	if err != nil {
		return Versioned[T]{}, err
	}
	return Decode[T](docs[0])
}

// Page lists and decodes documents. next is the After of the following page,
// or empty on the last.
func Page[T any](ctx context.Context, store Store, q ListQuery) (values []T, next string, err error) {
	q.Limit++
	docs, err := store.List(ctx, q)
	if err != nil {
		return nil, "", err
	}
	if len(docs) == q.Limit {
		docs = docs[:q.Limit-1]
		next = docs[len(docs)-1].ID
	}
	values = make([]T, len(docs))
	for i, doc := range docs {
		v, err := Decode[T](doc)
		if err != nil {
			return nil, "", err
		}
		values[i] = v.Value
	}
	return values, next, nil
}

// Next moves v on one version and returns the document that stores it.
func (v *Versioned[T]) Next() rollup.Document {
	body, err := json.Marshal(v.Value)
	if err != nil {
		panic(fmt.Sprintf("a %s cannot be written as JSON: %v", v.Ref.Kind, err)) // a fault in its type
	}
	v.Version++
	return rollup.Document{Scope: v.Ref.Scope, Kind: v.Ref.Kind, ID: v.Ref.ID, Version: v.Version, Body: string(body)}
}

// Stored returns the document that v was read from.
func (v *Versioned[T]) Stored() rollup.Document {
	before := Versioned[T]{v.Ref, v.Version - 1, v.Value}
	return before.Next()
}

// Removal returns the document that deletes v. Its version starts again if it
// comes back, so it suits ids that are not used twice.
func (v *Versioned[T]) Removal() rollup.Document {
	return rollup.Document{Scope: v.Ref.Scope, Kind: v.Ref.Kind, ID: v.Ref.ID, Version: v.Version + 1}
}

// Save is [Store.Put], and then journals what was put.
func (d Documents) Save(ctx context.Context, docs ...rollup.Document) error {
	if g, guarded := d.Store.(*guard); guarded {
		return g.save(ctx, docs, d.journal)
	}
	if err := d.Store.Put(ctx, docs...); err != nil {
		return err
	}
	d.journal(docs...)
	return nil
}

// Journaled is the store with Save in place of Put.
func (d Documents) Journaled() Store { return journaled{d.Store, d} }

type journaled struct {
	Store
	documents Documents
}

func (j journaled) Put(ctx context.Context, docs ...rollup.Document) error {
	return j.documents.Save(ctx, docs...)
}

// journal cannot fail the change: it is in force already, and revoking a key
// has to work on a full disk.
func (d Documents) journal(docs ...rollup.Document) {
	switch err := d.Copy(docs...); {
	case err == nil:
	case d.owed != nil && d.Journal.Err() != nil && d.owed.add(docs):
		d.Log.Warn("a change is in force, and its copy for the ledger waits in memory for room in the journal",
			"org", docs[0].Scope, "kind", docs[0].Kind, "error", err)
	default:
		d.Log.Error("a change is in force but the ledger will have no copy of it",
			"org", docs[0].Scope, "kind", docs[0].Kind, "error", err)
	}
}

// Copy journals documents that the store has. Doing so twice does no harm.
func (d Documents) Copy(docs ...rollup.Document) error {
	var record rollup.Record
	for _, doc := range docs {
		if doc.Kind != ReceiptKind { // no repair brings one back
			record.AddDocument(doc)
			d.addLevel(&record, doc)
		}
	}
	return d.Journal.Append(&record)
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

// Documents is where other packages keep their state beside the accounts.
func (e *Engine) Documents() Documents { return e.documents }
