// Package roster keeps the list of a fleet's nodes in the store. It tells which of
// them live, whose leases are stranded, and whether a node may start.
//
// Each node rewrites its entry once a second and reads the others'. It marks one as
// silent that has not changed in five such rounds. Only rounds that the store
// answered count, so neither clocks nor an outage have a say.
//
// A node is listed before it claims anything, and leaves the list only when it holds
// nothing. So any holder that is not a live node's present run is dead.
package roster

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	kindListed = "node"
	// kindFormer is the last entry of a node that has left the list. It shows up old copies of its directory.
	kindFormer = "former_node"
	maxNodes   = 10_000

	roundEvery   = time.Second
	silentRounds = 5
)

// A Node is one of a fleet, as it last described itself.
type Node struct {
	ID             string    `json:"id" doc:"It stays with the data directory. A dead holder that no node owns up to is listed under its own name."`
	Silent         bool      `json:"silent" doc:"It has not been heard for five seconds in which the store answered others."`
	Holder         string    `json:"holder" doc:"The name of its latest run on the counters."`
	EarlierHolders []string  `json:"earlier_holders,omitempty" doc:"Those of earlier runs whose leases are not settled."`
	Host           string    `json:"host,omitempty"`
	Address        string    `json:"address,omitempty" doc:"Of its control listener."`
	Version        string    `json:"version,omitempty"`
	Format         int       `json:"format,omitempty" doc:"The stored format that it writes."`
	OldestFormat   int       `json:"oldest_format,omitempty" doc:"The oldest that it can count with."`
	Catalog        string    `json:"catalog,omitempty" doc:"A hash of the catalog in force. Compare it between nodes of one version."`
	Leases         int       `json:"leases" doc:"How many orgs it has leases of."`
	HeardAt        time.Time `json:"heard_at,omitzero" doc:"By its own clock."`
}

func (n *Node) holders() []string { return append(slices.Clone(n.EarlierHolders), n.Holder) }

// name is for messages.
func (n *Node) name() string {
	if n.Host == "" {
		return n.ID
	}
	return n.ID + " on " + n.Host
}

// A record is what is stored of a node.
type record struct {
	Node
	Place string `json:"place,omitempty"` // as in [Directory]
	Step  int64  `json:"step,omitempty"`  // of that run
}

type entry = docstore.Versioned[record]

// readList takes an unreadable entry for that of a node that says nothing.
func readList(ctx context.Context, store docstore.Store, kind string) ([]entry, error) {
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	docs, err := store.List(ctx, docstore.ListQuery{Kind: kind, Limit: maxNodes})
	entries := make([]entry, len(docs))
	for i, doc := range docs {
		entries[i] = decode(doc)
	}
	return entries, err
}

func decode(doc rollup.Document) entry {
	e, _ := docstore.Decode[record](doc)
	e.Value.ID = doc.ID
	return e
}

// A standing is both of a node's documents, of which at most one is stored.
type standing struct{ listed, former entry }

func (s *standing) latest() (r record, found bool) {
	if s.listed.Version > 0 {
		return s.listed.Value, true
	}
	return s.former.Value, s.former.Version > 0
}

// list returns the writes that put a record on the list.
func (s *standing) list(r record) []rollup.Document { return move(r, s.listed, s.former) }

// unlist returns those that take it off.
func (s *standing) unlist(r record) []rollup.Document { return move(r, s.former, s.listed) }

func move(r record, to, from entry) []rollup.Document {
	if to.Value = r; from.Version > 0 {
		return []rollup.Document{to.Next(), from.Removal()}
	}
	return []rollup.Document{to.Next()}
}

func (r *Roster) standingOf(ctx context.Context, id string) (standing, error) {
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	docs, err := r.Store.Get(ctx, docstore.Ref{Kind: kindListed, ID: id}, docstore.Ref{Kind: kindFormer, ID: id})
	if err != nil {
		return standing{}, err
	}
	return standing{decode(docs[0]), decode(docs[1])}, nil
}

func (r *Roster) put(ctx context.Context, docs ...rollup.Document) error {
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	return r.Store.Put(ctx, docs...)
}

// drop takes a node off the list, unless it has been heard since the entry was read.
func (r *Roster) drop(ctx context.Context, e entry) error {
	if e.Value.Place == "" { // it has no directory to be copied
		return r.put(ctx, e.Removal())
	}
	s, err := r.standingOf(ctx, e.Ref.ID)
	if err != nil {
		return err
	}
	s.listed = e
	return r.put(ctx, s.unlist(e.Value)...)
}
