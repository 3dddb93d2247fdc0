// Package sqlite keeps one node's counters and documents in the SQLite file
// that holds its ledger. Signals, and rate limits that refill in a moment, stay in memory.
package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

var migrations = []string{`
	CREATE TABLE counters (
		org TEXT NOT NULL,
		meter TEXT NOT NULL,
		window TEXT NOT NULL,
		state TEXT NOT NULL,
		expires INTEGER,
		PRIMARY KEY (org, meter, window)
	) STRICT, WITHOUT ROWID;
	CREATE INDEX counters_by_expiry ON counters (expires);

	CREATE TABLE documents (
		scope TEXT NOT NULL,
		kind TEXT NOT NULL,
		id TEXT NOT NULL,
		version INTEGER NOT NULL,
		body TEXT NOT NULL,
		expires INTEGER,
		PRIMARY KEY (scope, kind, id)
	) STRICT;
	CREATE INDEX documents_by_expiry ON documents (expires) WHERE expires IS NOT NULL;
`, `
	CREATE TABLE marks (digest BLOB PRIMARY KEY, attempt TEXT NOT NULL, expires INTEGER) STRICT, WITHOUT ROWID;
	CREATE INDEX marks_by_expiry ON marks (expires) WHERE expires IS NOT NULL;
`, `
	CREATE TABLE rates (org TEXT PRIMARY KEY, state BLOB NOT NULL, full_at INTEGER NOT NULL, interval INTEGER NOT NULL) STRICT, WITHOUT ROWID;
	CREATE INDEX rates_by_expiry ON rates (full_at);
`}

// Store is a [meter.Store] in a SQLite file that only this process uses.
type Store struct {
	db  *sqlite.DB
	now func() time.Time

	readDocument, readCounter *sql.Stmt                   // closed with db
	buckets                   *lru.Cache[string, *bucket] // by org

	mu       sync.Mutex
	watchers map[*func(meter.Signal)]struct{}
}

// NewStore creates or migrates the store's tables.
func NewStore(ctx context.Context, db *sqlite.DB, now func() time.Time) (*Store, error) {
	s := &Store{db: db, now: now, watchers: map[*func(meter.Signal)]struct{}{}}
	s.buckets, _ = lru.New[string, *bucket](maxBuckets) // it fails only for a size under 1
	err := db.Migrate(ctx, "store", migrations)
	if err == nil {
		s.readDocument, err = db.Reader.PrepareContext(ctx, selectDocument)
	}
	if err == nil {
		s.readCounter, err = db.Reader.PrepareContext(ctx, selectCounter)
	}
	return s, err
}

// transact gives change a context that does not end, so that a write which has
// waited for its turn is not thrown away for being a moment late.
func (s *Store) transact(ctx context.Context, change func(context.Context, *sql.Tx) error) error {
	return s.db.Write(ctx, func(tx *sql.Tx) error { return change(context.WithoutCancel(ctx), tx) })
}

const selectDocument = `SELECT version, body FROM documents WHERE scope = ? AND kind = ? AND id = ? AND (expires IS NULL OR expires > ?)`

// get reads in a transaction, or with nil outside any.
func (s *Store) get(ctx context.Context, tx *sql.Tx, ref meter.Ref) (rollup.Document, error) {
	var row *sql.Row
	if args := []any{ref.Scope, ref.Kind, ref.ID, s.now().Unix()}; tx != nil {
		row = tx.QueryRowContext(ctx, selectDocument, args...)
	} else {
		row = s.readDocument.QueryRowContext(ctx, args...)
	}
	d := rollup.Document{Scope: ref.Scope, Kind: ref.Kind, ID: ref.ID}
	err := row.Scan(&d.Version, &d.Body)
	if errors.Is(err, sql.ErrNoRows) {
		err = nil
	}
	return d, err
}

// Get reads documents.
func (s *Store) Get(ctx context.Context, refs ...meter.Ref) (docs []rollup.Document, err error) {
	docs = make([]rollup.Document, len(refs))
	for i, ref := range refs {
		if docs[i], err = s.get(ctx, nil, ref); err != nil {
			return nil, err
		}
	}
	return docs, nil
}

// Put writes documents, all or none.
func (s *Store) Put(ctx context.Context, docs ...rollup.Document) error {
	refOf := func(d rollup.Document) meter.Ref { return meter.Ref{Scope: d.Scope, Kind: d.Kind, ID: d.ID} }
	err := s.transact(ctx, func(ctx context.Context, tx *sql.Tx) error {
		repeated, follows := true, true
		for _, d := range docs {
			stored, err := s.get(ctx, tx, refOf(d))
			if err != nil {
				return err
			}
			repeated = repeated && (stored == d || (stored.Version == 0 && d.Body == ""))
			follows = follows && stored.Version+1 == d.Version
		}
		if !repeated && !follows {
			return meter.ErrConflict
		}
		for _, d := range docs {
			if err := s.write(ctx, tx, d); err != nil {
				return err
			}
		}
		// A few at a time, and more than are added, so no one write is slow.
		_, err := tx.ExecContext(ctx, `DELETE FROM documents WHERE rowid IN (SELECT rowid FROM documents WHERE expires <= ? LIMIT 16)`, s.now().Unix())
		return err
	})
	if err == nil && docs[0].Kind != meter.ReceiptKind {
		s.send(meter.Signal{Changed: refOf(docs[0])})
	}
	return err
}

func (s *Store) write(ctx context.Context, tx *sql.Tx, d rollup.Document) (err error) {
	if d.Body == "" {
		_, err = tx.ExecContext(ctx, `DELETE FROM documents WHERE scope = ? AND kind = ? AND id = ?`, d.Scope, d.Kind, d.ID)
		return err
	}
	expires := sql.NullInt64{Int64: s.now().Add(meter.ReceiptLife).Unix() + 1, Valid: d.Kind == meter.ReceiptKind}
	_, err = tx.ExecContext(ctx, `INSERT OR REPLACE INTO documents VALUES (?, ?, ?, ?, ?, ?)`, d.Scope, d.Kind, d.ID, d.Version, d.Body, expires)
	return err
}

// List returns one page of documents.
func (s *Store) List(ctx context.Context, q meter.ListQuery) ([]rollup.Document, error) {
	page := `id > ?3 ORDER BY id`
	if q.Descending {
		page = `(?3 = '' OR id < ?3) ORDER BY id DESC`
	}
	rows, err := s.db.Reader.QueryContext(ctx,
		`SELECT id, version, body FROM documents WHERE scope = ?1 AND kind = ?2 AND `+page+` LIMIT ?4`, q.Scope, q.Kind, q.After, q.Limit)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	docs := []rollup.Document{}
	for rows.Next() {
		d := rollup.Document{Scope: q.Scope, Kind: q.Kind}
		if err := rows.Scan(&d.ID, &d.Version, &d.Body); err != nil {
			return nil, err
		}
		docs = append(docs, d)
	}
	return docs, rows.Err()
}

// Watch passes on this process's own signals until ctx ends.
func (s *Store) Watch(ctx context.Context, hear func(meter.Signal)) {
	s.mu.Lock()
	s.watchers[&hear] = struct{}{}
	hear(meter.Signal{Missed: true})
	s.mu.Unlock()

	<-ctx.Done()
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.watchers, &hear)
}

func (s *Store) send(signals ...meter.Signal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for hear := range s.watchers {
		for _, signal := range signals {
			(*hear)(signal)
		}
	}
}

// Ping reports whether the file can be read, and written as far as is known.
func (s *Store) Ping(ctx context.Context) error { return s.db.Ping(ctx) }
