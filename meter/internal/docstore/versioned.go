package docstore

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/tollgate-gw/tollgate/rollup"
)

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
