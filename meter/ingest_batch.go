package meter

import (
	"context"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/rollup"
)

// maxOpenEvents bounds the memory of the batches that wait for their outcome.
const maxOpenEvents = 100_000

// A batch is to ingest what an intent is to a keyed consume. It is on disk
// before the store marks its ids, so no id is ever marked for an event that a
// crash could lose. Whoever holds it can mark them again to learn which are its own.
type batch struct {
	attempt  string
	received time.Time
	events   []rollup.Event // without terms
	marks    []Mark         // one for each event
	counted  map[string]bool

	segment int64 // the journal's, which must stay until the batch is resolved
	marked  bool
	fence   repair.Fence // from before it was marked
	outcome Ingested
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

// oldest is the first journal segment that any of them needs.
func (open *openBatches) oldest() (segment int64) {
	open.mu.Lock()
	defer open.mu.Unlock()
	segment = math.MaxInt64
	for b := range open.batches {
		segment = min(segment, b.segment)
	}
	return segment
}

func (open *openBatches) none() bool { return open.oldest() == math.MaxInt64 }

func (e *Engine) openBatch(b *batch) error {
	if b.segment = e.journal.Segment(); e.journal.Err() != nil {
		return &RefusedError{Refusal: refuseUnrecorded}
	}
	if !e.batches.add(b, maxOpenEvents) {
		return &RefusedError{Refusal: Refusal{Cause: Unavailable, Detail: "Too many events are waiting for the store. Send these again shortly."}}
	}
	if err := e.journalBatch(b); err != nil {
		e.batches.remove(b)
		e.log.Error("cannot journal a batch of events", "error", err)
		return &RefusedError{Refusal: refuseUnrecorded}
	}
	return nil
}

func (e *Engine) journalBatch(b *batch) error {
	var record rollup.Record
	record.AddNote(b.note())
	return e.journal.Append(&record)
}

// carryOut goes on trying in the background after an error.
func (e *Engine) carryOut(ctx context.Context, b *batch) error {
	err := e.resolveBatch(context.WithoutCancel(ctx), b)
	if err != nil {
		e.retryLater(b)
	}
	return err
}

// resolveBatch takes up where its last call left off.
func (e *Engine) resolveBatch(ctx context.Context, b *batch) error {
	ctx, cancel := context.WithTimeout(ctx, 5*storeTimeout)
	defer cancel()
	return e.guard.Fenced(func(f repair.Fence) error {
		if !b.marked || b.fence != f {
			if err := e.markBatch(ctx, b); err != nil {
				return err
			}
			b.fence = f
		}
		return e.countBatch(ctx, b)
	})
}

func (e *Engine) countBatch(ctx context.Context, b *batch) error {
	byOrg, marks := map[string][]*rollup.Event{}, map[string][]Mark{}
	var kept []Mark // others' marks, which this batch has made last for good
	for i := range b.events {
		switch event, m := &b.events[i], b.marks[i]; {
		case m.First && !b.counted[event.Org]:
			m.Owner = b.attempt
			byOrg[event.Org], marks[event.Org] = append(byOrg[event.Org], event), append(marks[event.Org], m)
		case !m.First && m.Keep && m.Owner != "":
			kept = append(kept, m)
		}
	}
	var (
		p       posting
		failure error
		told    []<-chan error
	)
	for org, events := range byOrg {
		if err := p.post(ctx, e, b, events, marks[org]); err != nil {
			failure = err // one org's trouble holds up no other
			continue
		}
		b.counted = nilmap.With(b.counted, org, true)
		b.outcome.Accepted += len(events)
		b.outcome.TooOldToBill += p.tooOld
		if p.uncovered {
			told = append(told, p.org.syncNow())
		}
	}
	if failure != nil {
		return failure
	}
	p.record.Reset()
	noteResolved(&p.record, b.attempt)
	memo.AddMarks(&p.record, kept, e.now())
	if err := b.fence.Journal(func() error { return e.journal.Append(&p.record) }); err != nil {
		return err
	}
	if err := e.journal.Sync(); err != nil {
		return err
	}
	e.batches.remove(b)
	for _, done := range told { // so that no node admits what these have used
		select {
		case <-done: //nolint:errcheck // the events are counted, and counters catch up in any case
		case <-ctx.Done():
		}
	}
	return nil
}

func (e *Engine) markBatch(ctx context.Context, b *batch) error {
	if err := e.journal.Sync(); err != nil {
		return err
	}
	b.marked = false // a call that fails may leave some answers
	if err := e.store.Mark(ctx, b.attempt, b.marks); err != nil {
		return err
	}
	if b.marked = true; e.now().Sub(b.received) < MarkLife {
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
		e.log.Warn("events were cut short too long ago to tell whether a retry counted them, so they are not counted here", "events", doubtful)
	}
	return nil
}

// adoptBatches journals an earlier run's batches afresh, so that its segments
// can go. They are carried out once leases can be taken.
func (e *Engine) adoptBatches(left map[string]*batch) error {
	if len(left) == 0 {
		return nil
	}
	for _, b := range left {
		b.segment = e.journal.Segment()
		if err := e.journalBatch(b); err != nil {
			return fmt.Errorf("keep a batch of events: %w", err)
		}
		e.batches.add(b, math.MaxInt)
	}
	return e.journal.Sync()
}

// note writes when the batch came, in Unix microseconds, and the length of its
// attempt; the attempt; and for each event that is still to be counted, whether
// its mark is kept, its length, its digest and the event.
func (b *batch) note() []byte {
	note := startNote(make([]byte, 0, 128*len(b.events)), tagBatch, [5]int64{b.received.UnixMicro(), int64(len(b.attempt))})
	note = append(note, b.attempt...)
	var event []byte
	for i, m := range b.marks {
		if b.counted[b.events[i].Org] {
			continue
		}
		var keep int64
		if m.Keep {
			keep = 1
		}
		event, _ = b.events[i].AppendBinary(event[:0]) // it cannot fail
		note = append(append(appendNumbers(note, keep, int64(len(event))), m.Digest[:]...), event...)
	}
	return note
}

func readBatch(head [5]int64, rest []byte) (b *batch, err error) {
	if head[1] < 0 || head[1] > int64(len(rest)) {
		return nil, errBadNote
	}
	b = &batch{received: time.UnixMicro(head[0]), attempt: string(rest[:head[1]])}
	for rest = rest[head[1]:]; len(rest) > 0; {
		var (
			n     [2]int64
			m     Mark
			event rollup.Event
		)
		if rest, err = readNumbers(rest, n[:]); err != nil || n[1] < 0 || n[1] > int64(len(rest)-len(m.Digest)) {
			return nil, errBadNote
		}
		m.Keep, rest = n[0] == 1, rest[copy(m.Digest[:], rest):]
		if err := event.UnmarshalBinary(rest[:n[1]]); err != nil {
			return nil, err
		}
		b.events, b.marks, rest = append(b.events, event), append(b.marks, m), rest[n[1]:]
	}
	return b, nil
}
