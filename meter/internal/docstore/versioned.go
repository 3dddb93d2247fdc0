package docstore

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/tollgate-gw/tollgate/rollup"
)

// A Versioned is a decoded document. Version is 0 for one not stored yet.
type Versioned[T any] struct {
	Ref     Ref
	Version int64
	Value   T
}

// Decode reads a document's body. Its only error is an [UnreadableError].
func Decode[T any](doc rollup.Document) (Versioned[T], error) {
	v := Versioned[T]{Ref: Ref{doc.Scope, doc.Kind, doc.ID}, Version: doc.Version}
	if doc.Version == 0 {
		return v, nil
	}
	if IsDamaged(doc) {
		return v, Unreadable(v.Ref, errors.New(doc.Body))
	}
	if err := json.Unmarshal([]byte(doc.Body), &v.Value); err != nil {
		return Versioned[T]{Ref: v.Ref, Version: v.Version}, Unreadable(v.Ref, err)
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

// RawPage lists documents. next is the After of the following page, or empty on the last.
func RawPage(ctx context.Context, store Store, q ListQuery) (docs []rollup.Document, next string, err error) {
	q.Limit++
	if docs, err = store.List(ctx, q); err != nil {
		return nil, "", err
	}
	if len(docs) == q.Limit {
		docs = docs[:q.Limit-1]
		next = docs[len(docs)-1].ID
	}
	return docs, next, nil
}

// Page decodes a [RawPage]. An unreadable document fails an org's own list. The
// installation's lists serve all orgs, so there it is logged and left out.
func Page[T any](ctx context.Context, store Store, q ListQuery) (values []T, next string, err error) {
	docs, next, err := RawPage(ctx, store, q)
	if err != nil {
		return nil, "", err
	}
	values = make([]T, 0, len(docs))
	for _, doc := range docs {
		switch v, err := Decode[T](doc); {
		case err == nil:
			values = append(values, v.Value)
		case q.Scope != "":
			return nil, "", err
		default:
			(*Damage)(nil).Report(err)
		}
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
