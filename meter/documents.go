package meter

import (
	"context"
	"log/slog"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Ref names a document.
type Ref = docstore.Ref

// A ListQuery asks for a page of one scope's documents of one kind.
type ListQuery = docstore.ListQuery

// A Versioned is a decoded document. Version is 0 for one not stored yet.
type Versioned[T any] = docstore.Versioned[T]

// An UnreadableError is a stored document that cannot be understood. The store
// did answer, so asking again does not help, and other documents are fine.
type UnreadableError = docstore.UnreadableError

// ErrConflict means that someone else changed a document first.
var ErrConflict = docstore.ErrConflict

// A receipt is the one kind of document that a store forgets, after
// ReceiptLife. It is written once, never listed and never signalled.
const (
	ReceiptKind = docstore.ReceiptKind
	ReceiptLife = docstore.ReceiptLife
)

// Decode reads a document's body.
func Decode[T any](doc rollup.Document) (Versioned[T], error) { return docstore.Decode[T](doc) }

// Load gets and decodes one document.
func Load[T any](ctx context.Context, store Store, ref Ref) (Versioned[T], error) {
	return docstore.Load[T](ctx, store, ref)
}

// Page lists and decodes documents. next is the After of the following page,
// or empty on the last. Outside any org's scope it logs and leaves out those
// that are unreadable.
func Page[T any](ctx context.Context, store Store, q ListQuery) (values []T, next string, err error) {
	return docstore.Page[T](ctx, store, q)
}

// RetryConflicts runs a read, change and write again for as long as it loses the race.
func RetryConflicts(ctx context.Context, attempt func() error) error {
	return docstore.RetryConflicts(ctx, attempt)
}

// Documents keeps JSON documents in the store, and journals each version so
// that the ledger has a copy.
type Documents struct {
	Store   Store
	Journal *rollup.Journal
	Log     *slog.Logger

	engine docstore.Documents // zero unless it came from an engine
}

// Documents is where other packages keep their state beside the accounts.
func (e *Engine) Documents() Documents { return Documents{e.store, e.journal, e.log, e.documents} }

func (d Documents) writer() docstore.Documents {
	w := d.engine
	w.Store, w.Journal, w.Log = d.Store, d.Journal, d.Log
	return w
}

// Save is [Store.Put], and then journals what was put.
func (d Documents) Save(ctx context.Context, docs ...rollup.Document) error {
	return d.writer().Save(ctx, docs...)
}

// Copy journals documents that the store has. Doing so twice does no harm.
func (d Documents) Copy(docs ...rollup.Document) error { return d.writer().Copy(docs...) }

// ReportUnreadable says whether an error is an [UnreadableError], and if so names the
// document in the log and the metrics. Work on many orgs then goes on with the others.
func (d Documents) ReportUnreadable(err error) bool { return d.engine.Damage.Report(err) }

// Journaled is the store with Save in place of Put.
func (d Documents) Journaled() Store { return journaled{d.Store, d} }

type journaled struct {
	Store
	documents Documents
}

func (j journaled) Put(ctx context.Context, docs ...rollup.Document) error {
	return j.documents.Save(ctx, docs...)
}
