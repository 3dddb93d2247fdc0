package once

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/tollgate-gw/tollgate/meter/internal/admit"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/note"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Leftovers are all that earlier runs did not finish.
type Leftovers struct {
	admit.Leftovers
	batches map[string]*batch
}

// NewLeftovers has read no note.
func NewLeftovers() Leftovers { return Leftovers{admit.NewLeftovers(), map[string]*batch{}} }

// Unresolved counts the work whose outcome is not known.
func (left Leftovers) Unresolved() int { return len(left.Intents) + len(left.batches) }

// Read takes in the journal's next note.
func (left Leftovers) Read(text []byte) error {
	switch tag, head, r := note.Open(text); {
	case r.Err != nil:
		return r.Err
	case tag == tagBatch:
		b, err := readBatch(head, r)
		if err == nil {
			left.batches[b.attempt] = b
		}
		return err
	case tag == tagCounted || tag == tagCountedPart:
		return readCounted(left.batches, tag, head, r)
	case tag == admit.TagResolved:
		delete(left.batches, string(r.Rest))
	}
	return left.Leftovers.Read(text)
}

// Finish does for each intent what its run would have done. It journals the batches
// afresh, so that their segments can go; [Work.Resume] counts them once leases can be taken.
func (w *Work) Finish(ctx context.Context, left Leftovers) error {
	for _, in := range left.Intents {
		if err := w.finishIntent(ctx, left, in); err != nil {
			return fmt.Errorf("finish a consume of %s: %w", in.Condition.Scope, err)
		}
	}
	for _, b := range left.batches {
		b.segment = w.Documents.Journal.Segment()
		if err := w.journalBatch(b); err != nil {
			return fmt.Errorf("keep a batch of events: %w", err)
		}
		w.batches.add(b, math.MaxInt)
	}
	if left.Unresolved() == 0 {
		return nil
	}
	return w.Documents.Journal.Sync()
}

func (w *Work) finishIntent(ctx context.Context, left Leftovers, in *admit.Intent) (err error) {
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	if in.Condition.Kind != "" {
		err = w.putCondition(ctx, in)
	}
	var record rollup.Record
	switch {
	case err == nil:
		w.addReceipt(&record, in)
		return w.Gate.Finish(left.Leftovers, in, record)
	case errors.Is(err, docstore.ErrConflict):
		admit.NoteResolved(&record, in.Attempt)
		return w.Documents.Journal.Append(&record)
	default:
		return err
	}
}
