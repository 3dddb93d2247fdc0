package once

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/admit"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/rollup"
)

// maxOpenEvents bounds the memory of the batches that wait for their outcome.
const maxOpenEvents = 100_000

// A batch is to ingest what an intent is to a keyed consume. It is on disk
// before the store marks its ids, so no id is ever marked for an event that a
// crash could lose. Whoever has it can mark them again to learn which are its own.
type batch struct {
	attempt  string
	received time.Time
	events   []rollup.Event    // without terms
	marks    []memo.Mark       // one for each event
	counted  map[string]bool   // orgs
	parts    map[[12]byte]bool // the events that are counted of any other org, by digest

	segment int64 // the journal's, which must stay until the batch is resolved
	marked  bool
	fence   repair.Fence // from before it was marked
	outcome Ingested
}

func (b *batch) isCounted(i int) bool {
	return b.counted[b.events[i].Org] || b.parts[b.marks[i].Digest]
}

// openBatches are those that this run has journaled and not resolved.
type openBatches struct {
	mu      sync.Mutex
	batches map[*batch]bool
	events  int

	waiting  []*batch // for another try, in turn
	retriers int
}

func (open *openBatches) add(b *batch, most int) bool {
	open.mu.Lock()
	defer open.mu.Unlock()
	if open.events+len(b.events) > most {
		return false
	}
	open.batches, open.events = nilmap.With(open.batches, b, true), open.events+len(b.events)
	return true
}

func (open *openBatches) remove(b *batch) {
	open.mu.Lock()
	defer open.mu.Unlock()
	delete(open.batches, b)
	open.events -= len(b.events)
}

// OldestSegment is the first of the journal that an open batch needs, or math.MaxInt64 if none is open.
func (w *Work) OldestSegment() (segment int64) {
	open := &w.batches
	open.mu.Lock()
	defer open.mu.Unlock()
	segment = math.MaxInt64
	for b := range open.batches {
		segment = min(segment, b.segment)
	}
	return segment
}

func (w *Work) openBatch(b *batch) error {
	if b.segment = w.Documents.Journal.Segment(); w.Documents.Journal.Err() != nil {
		return refused(admit.RefuseUnrecorded)
	}
	if !w.batches.add(b, maxOpenEvents) {
		return refused(account.Refusal{Cause: account.Unavailable, Detail: "Too many events are waiting for the store. Send these again shortly."})
	}
	if err := w.journalBatch(b); err != nil {
		w.batches.remove(b)
		w.Documents.Log.Error("cannot journal a batch of events", "error", err)
		return refused(admit.RefuseUnrecorded)
	}
	return nil
}

func (w *Work) journalBatch(b *batch) error {
	var record rollup.Record
	record.AddNote(b.note())
	return w.Documents.Journal.Append(&record)
}

// count counts a batch, and goes on trying in the background after an error.
func (w *Work) count(ctx context.Context, b *batch) error {
	err := w.resolveBatch(context.WithoutCancel(ctx), b)
	if err != nil {
		w.retryLater(b)
	}
	return err
}

// resolveBatch takes up where its last call left off.
func (w *Work) resolveBatch(ctx context.Context, b *batch) error {
	ctx, cancel := context.WithTimeout(ctx, 5*docstore.Timeout)
	defer cancel()
	return w.Guard.Fenced(func(f repair.Fence) error {
		if !b.marked || b.fence != f {
			if err := w.markBatch(ctx, b); err != nil {
				return err
			}
			b.fence = f
		}
		return w.countBatch(ctx, b)
	})
}

func (w *Work) countBatch(ctx context.Context, b *batch) error {
	byOrg := map[string][]marked{}
	var kept []memo.Mark // others' marks, which this batch has made last for good
	for i := range b.events {
		switch event, m := &b.events[i], b.marks[i]; {
		case m.First && !b.isCounted(i):
			m.Owner = b.attempt
			byOrg[event.Org] = append(byOrg[event.Org], marked{event, m})
		case !m.First && m.Keep && m.Owner != "":
			kept = append(kept, m)
		}
	}
	var (
		failure  error
		overshot []string
	)
	for org, events := range byOrg {
		over, err := w.post(ctx, b, events)
		if err != nil {
			failure = err // one org's trouble holds up no other
			continue
		}
		if over {
			overshot = append(overshot, org)
		}
	}
	if failure != nil {
		return failure
	}
	var record rollup.Record
	admit.NoteResolved(&record, b.attempt)
	memo.AddMarks(&record, kept, w.Now())
	if err := b.fence.Journal(func() error { return w.Documents.Journal.Append(&record) }); err != nil {
		return err
	}
	if err := w.Documents.Journal.Sync(); err != nil {
		return err
	}
	w.batches.remove(b)
	// So that no node admits what these have used. They are counted, and counters catch up in any case.
	_ = w.Gate.Flush(ctx, overshot...)
	return nil
}

func (w *Work) markBatch(ctx context.Context, b *batch) error {
	if err := w.Documents.Journal.Sync(); err != nil {
		return err
	}
	b.marked = false // a call that fails may leave some answers
	if err := w.Mark(ctx, b.attempt, b.marks); err != nil {
		return err
	}
	if b.marked = true; w.Now().Sub(b.received) < memo.MarkLife {
		return nil
	}
	// Another's mark could have come and gone. Not counting errs on the customer's side.
	doubtful := 0
	for i := range b.marks {
		if m := &b.marks[i]; m.First && !m.Keep {
			m.First, doubtful = false, doubtful+1
		}
	}
	if doubtful > 0 {
		w.Documents.Log.Warn("events were cut short too long ago to tell whether a retry counted them, so they are not counted here", "events", doubtful)
	}
	return nil
}
