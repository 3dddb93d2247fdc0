package meter

import (
	"context"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	kindPart = "repair_part"
	maxParts = 10_000

	// gatherFor lets every node notice a repair, and one that has only lost
	// the store ship its last second.
	gatherFor = 1500 * time.Millisecond
	// cutPatience is how long a node that has come may take to ship its journal.
	cutPatience = 30 * time.Second
)

// A part is a node's word that it has stopped using the store.
type part struct {
	Epoch    string  `json:"epoch"`
	Cut      string  `json:"cut,omitempty"` // random; set once the ledger has all before it
	InFlight []Claim `json:"in_flight,omitempty"`
}

func (r *repairer) announce(ctx context.Context, p part) error {
	stored, err := docstore.Within(ctx, func(ctx context.Context) (Versioned[part], error) {
		return Load[part](ctx, r.guard.Store, Ref{Kind: kindPart, ID: r.holder})
	})
	if err != nil {
		return err
	}
	stored.Value = p
	return r.write(ctx, stored.Next())
}

// lead rebuilds the store and seals it, unless another node takes the lead first.
//
// A leader that is deposed may have written over its successor's work. It fails,
// and so makes a new cut; a rebuild that lists that one began after its last write.
func (r *repairer) lead(ctx context.Context, s Versioned[seal]) error {
	var (
		parts []Versioned[part]
		epoch = s.Value.Epoch
		began bool
	)
	s.Value.Leader = r.holder
	err := showingLife(ctx, func() error { return r.write(ctx, s.Next()) }, func(ctx context.Context) (err error) {
		if parts, err = r.gather(ctx, epoch); err != nil {
			return err
		}
		began, r.blank = true, false
		rebuild := Rebuild{Catalog: r.Catalog(), Store: r.guard.Store, Ledger: r.Ledger, Now: r.now, Expired: r.Expired, progress: r.progress}
		for _, p := range parts {
			if p.Value.Epoch == epoch {
				rebuild.inFlight = append(rebuild.inFlight, p.Value.InFlight...)
			}
		}
		return rebuild.Run(ctx)
	})
	if errors.Is(err, ErrConflict) && !began {
		return nil
	} else if err != nil {
		return err
	}
	var removals []rollup.Document
	for _, p := range parts {
		if p.Value.Epoch != epoch {
			removals = append(removals, p.Removal())
		} else if p.Value.Cut != "" {
			s.Value.Cuts = append(s.Value.Cuts, p.Value.Cut)
		}
	}
	if len(removals) > 0 {
		_ = r.write(ctx, removals...) // otherwise the next repair removes them
	}
	s.Value.Whole = true
	return r.write(ctx, s.Next())
}

// gather waits for the cuts of the nodes that live. It also returns the parts of other epochs.
func (r *repairer) gather(ctx context.Context, epoch string) (parts []Versioned[part], err error) {
	r.progress.await("other nodes to ship their journals")
	began, nodes := time.Now(), map[Ref]vigil{}
	for wait := gatherFor; ; wait = repairPoll {
		if err := Pause(ctx, wait); err != nil {
			return nil, err
		}
		docs, err := docstore.Within(ctx, func(ctx context.Context) ([]rollup.Document, error) {
			return r.guard.Store.List(ctx, ListQuery{Kind: kindPart, Limit: maxParts})
		})
		parts = parts[:0]
		shipping := 0
		for _, doc := range docs {
			p, decodeErr := Decode[part](doc)
			parts, err = append(parts, p), errors.Join(err, decodeErr)
			node := nodes[p.Ref]
			if p.Value.Epoch == epoch && p.Value.Cut == "" && !node.silent(p.Version) {
				shipping++
			}
			nodes[p.Ref] = node
		}
		if err != nil || shipping == 0 {
			return parts, err
		}
		if time.Since(began) > cutPatience {
			r.log.Warn("the repair goes on without nodes that are still shipping their journals; another will take them in", "nodes", shipping)
			return parts, nil
		}
	}
}
