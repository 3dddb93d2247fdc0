package meter

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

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
	stored, err := within(ctx, func(ctx context.Context) (Versioned[part], error) {
		return Load[part](ctx, r.guard.Store, Ref{Kind: kindPart, ID: r.holder})
	})
	if err != nil {
		return err
	}
	stored.Value = p
	return r.write(ctx, stored.Next())
}

// lead rebuilds the store and seals it. Meanwhile it rewrites the seal each
// second, which shows the others that it lives and fails if one has taken over.
func (r *repairer) lead(ctx context.Context, s Versioned[seal]) error {
	s.Value.Leader = r.holder
	if err := r.write(ctx, s.Next()); err != nil {
		return err
	}
	var (
		parts       []Versioned[part]
		epoch, done = s.Value.Epoch, make(chan struct{})
	)
	group, leading := errgroup.WithContext(ctx)
	group.Go(func() (err error) {
		defer close(done)
		if parts, err = r.gather(leading, epoch); err != nil {
			return err
		}
		rebuild := Rebuild{Catalog: r.Catalog(), Store: r.guard.Store, Ledger: r.Ledger, Now: r.now, Expired: r.Expired}
		for _, p := range parts {
			if p.Value.Epoch == epoch {
				rebuild.inFlight = append(rebuild.inFlight, p.Value.InFlight...)
			}
		}
		return rebuild.Run(leading)
	})
	group.Go(func() error {
		for {
			select {
			case <-done:
				return nil
			case <-time.After(time.Second):
			}
			if err := r.write(ctx, s.Next()); err != nil {
				return err
			}
		}
	})
	if err := group.Wait(); err != nil {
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

// gather waits for the nodes' cuts. It also returns the parts of other epochs.
func (r *repairer) gather(ctx context.Context, epoch string) (parts []Versioned[part], err error) {
	began := time.Now()
	for wait := gatherFor; ; wait = repairPoll {
		if err := Pause(ctx, wait); err != nil {
			return nil, err
		}
		docs, err := within(ctx, func(ctx context.Context) ([]rollup.Document, error) {
			return r.guard.Store.List(ctx, ListQuery{Kind: kindPart, Limit: maxParts})
		})
		parts = parts[:0]
		for _, doc := range docs {
			p, decodeErr := Decode[part](doc)
			parts, err = append(parts, p), errors.Join(err, decodeErr)
		}
		shipping := slices.ContainsFunc(parts, func(p Versioned[part]) bool { return p.Value.Epoch == epoch && p.Value.Cut == "" })
		if err != nil || !shipping || time.Since(began) > cutPatience {
			return parts, err
		}
	}
}
