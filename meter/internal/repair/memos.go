package repair

import (
	"context"
	"errors"

	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
)

// There can be many millions of marks and receipts, so they come back after the
// store is open again. One node copies them, and shows that it lives in this document.
var copierRef = docstore.Ref{Kind: "repair_copier", ID: "memos"}

type copier struct {
	Epoch string `json:"epoch"`
	Node  string `json:"node"`
}

// awaitMemos returns once the store has them, or with ErrUnderRepair if it needs another repair first.
func (r *Repairer) awaitMemos(ctx context.Context) error {
	if r.guard.memos.isOpen() || ctx.Err() != nil {
		return ctx.Err()
	}
	var other silence
	return r.persist(ctx, func(ctx context.Context) error {
		for {
			if err := r.check(ctx); err != nil || r.guard.memos.isOpen() {
				return err
			}
			c, err := load[copier](ctx, r, copierRef)
			switch {
			case err != nil:
			case c.Value.Epoch != r.Epoch || c.Value.Node == r.Name || other.tooLong(c.Version):
				err = r.copyMemos(ctx, c)
			default:
				r.progress.await("the node that copies idempotency keys and the ids of events")
				err = background.Pause(ctx, pollEvery)
			}
			if err != nil {
				return err
			}
		}
	})
}

func (r *Repairer) copyMemos(ctx context.Context, c docstore.Versioned[copier]) error {
	c.Value = copier{r.Epoch, r.Name}
	beat := func() error {
		if err := r.check(ctx); err != nil { // the node is serving, and its usual checks wait for this
			return err
		}
		return r.write(ctx, c.Next())
	}
	if err := showingLife(ctx, checkEvery, beat, r.rebuild().memos); err != nil {
		return err
	}
	f, err := r.guard.checker.examine(ctx)
	if err != nil || !f.current() || !f.intact(r.Epoch) {
		return err // the next check finds the rest
	}
	f.Value.MemosDue = false
	return r.write(ctx, f.Next())
}

// plainRestorer gives a store that is no [memo.Restorer] the marks and receipts that it lacks.
type plainRestorer struct{ Store }

func (s plainRestorer) RestoreMarks(ctx context.Context, marks []memo.Mark) error {
	byOwner := map[string][]memo.Mark{}
	for _, m := range marks {
		byOwner[m.Owner] = append(byOwner[m.Owner], m)
	}
	for owner, marks := range byOwner {
		if err := s.Mark(ctx, owner, marks); err != nil {
			return err
		}
	}
	return nil
}

func (s plainRestorer) RestoreReceipts(ctx context.Context, receipts []memo.Receipt) error {
	for _, r := range receipts {
		if err := s.Put(ctx, r.Document); err != nil && !errors.Is(err, docstore.ErrConflict) {
			return err
		}
	}
	return nil
}
