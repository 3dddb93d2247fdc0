package docstore

import (
	"context"
	"log/slog"

	"github.com/tollgate-gw/tollgate/rollup"
)

// Documents writes documents to the store, and journals each version.
type Documents struct {
	Store   Store
	Journal *rollup.Journal
	Log     *slog.Logger
	// Annotate may add to the record that carries a document's copy. It is optional.
	// A receipt has no copy but what it adds.
	Annotate func(*rollup.Record, rollup.Document)
	// Owed keeps the copies that a full journal refuses. Without it they are lost.
	Owed *Owed
	// Damage is for those who read the store, to name what they cannot understand.
	Damage *Damage
}

// A FencedStore must know that no write is between the store and the journal
// when it repairs itself, so it does the journaling as part of the write.
type FencedStore interface {
	// PutThen is Put, and calls then if that succeeds.
	PutThen(ctx context.Context, docs []rollup.Document, then func(...rollup.Document)) error
}

// Save is [Store.Put], and then journals what was put.
func (d Documents) Save(ctx context.Context, docs ...rollup.Document) error {
	if fenced, ok := d.Store.(FencedStore); ok {
		return fenced.PutThen(ctx, docs, d.CopyOrOwe)
	}
	if err := d.Store.Put(ctx, docs...); err != nil {
		return err
	}
	d.CopyOrOwe(docs...)
	return nil
}

// CopyOrOwe is Copy for a change that must not fail: it is in force already, and revoking a key
// has to work on a full disk.
func (d Documents) CopyOrOwe(docs ...rollup.Document) {
	switch err := d.Copy(docs...); {
	case err == nil:
	case d.Owed != nil && d.Journal.Err() != nil && d.Owed.add(docs):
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
		if doc.Kind != ReceiptKind {
			record.AddDocument(doc)
		}
		if d.Annotate != nil {
			d.Annotate(&record, doc)
		}
	}
	return d.Journal.Append(&record)
}
