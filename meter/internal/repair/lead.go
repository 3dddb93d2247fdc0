package repair

import (
	"context"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	kindPart = "repair_part"
	// gatherFor lets every node notice a repair, and one that has only lost
	// the store ship its last second.
	gatherFor = 1500 * time.Millisecond
	// shipPatience is how long a node that has come may take to ship its journal.
	shipPatience = 30 * time.Second
)

// A part is a node's word that it has stopped using the store.
type part struct {
	Epoch      string          `json:"epoch"`
	Checkpoint string          `json:"cut,omitempty"` // random; set once the ledger has all before it
	InFlight   []counter.Claim `json:"in_flight,omitempty"`
}

func (r *Repairer) announce(ctx context.Context, p part) error {
	stored, err := load[part](ctx, r, docstore.Ref{Kind: kindPart, ID: r.Name})
	if err != nil {
		return err
	}
	stored.Value = p
	return r.write(ctx, stored.Next())
}

// lead rebuilds the store and stamps it, unless another node takes the lead first.
//
// A leader that is deposed may have written over its successor's work. It fails, and
// so makes a new checkpoint; a rebuild that lists that one began after its last write.
func (r *Repairer) lead(ctx context.Context, s docstore.Versioned[stamp]) error {
	var (
		parts []docstore.Versioned[part]
		epoch = s.Value.Epoch
		began bool
	)
	s.Value.Leader = r.Name
	err := showingLife(ctx, beatEvery, func() error { return r.write(ctx, s.Next()) }, func(ctx context.Context) (err error) {
		if parts, err = r.gather(ctx, epoch); err != nil {
			return err
		}
		began, r.blank = true, false
		var inFlight []counter.Claim
		for _, p := range parts {
			if p.Value.Epoch == epoch {
				inFlight = append(inFlight, p.Value.InFlight...)
			}
		}
		return r.rebuild().allButMemos(ctx, inFlight)
	})
	if errors.Is(err, docstore.ErrConflict) && !began {
		return nil
	} else if err != nil {
		return err
	}
	var removals []rollup.Document
	for _, p := range parts {
		if p.Value.Epoch != epoch {
			removals = append(removals, p.Removal())
		} else if p.Value.Checkpoint != "" {
			s.Value.Checkpoints = append(s.Value.Checkpoints, p.Value.Checkpoint)
		}
	}
	if len(removals) > 0 {
		_ = r.write(ctx, removals...) // otherwise the next repair removes them
	}
	s.Value.Whole, s.Value.MemosDue = true, true
	return r.write(ctx, s.Next())
}

func (r *Repairer) rebuild() Rebuild {
	return Rebuild{Catalog: r.Node.Catalog(), Store: r.Store, Ledger: r.Ledger, Now: r.Now, Log: r.Log, Expired: r.Expired, progress: r.progress}
}

// gather waits for the checkpoints of the nodes that live. It also returns the parts of other epochs.
func (r *Repairer) gather(ctx context.Context, epoch string) ([]docstore.Versioned[part], error) {
	r.progress.await("other nodes to ship their journals")
	began, nodes := time.Now(), map[docstore.Ref]silence{}
	for wait := gatherFor; ; wait = pollEvery {
		if err := background.Pause(ctx, wait); err != nil {
			return nil, err
		}
		parts, err := list[part](ctx, r, kindPart)
		shipping := 0
		for _, p := range parts {
			node := nodes[p.Ref]
			if p.Value.Epoch == epoch && p.Value.Checkpoint == "" && !node.tooLong(p.Version) {
				shipping++
			}
			nodes[p.Ref] = node
		}
		if err != nil || shipping == 0 {
			return parts, err
		}
		if time.Since(began) > shipPatience {
			r.Log.Warn("the repair goes on without nodes that are still shipping their journals; another will take them in", "nodes", shipping)
			return parts, nil
		}
	}
}
