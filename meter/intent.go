package meter

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// maxIntents bounds the keyed consumes that wait to learn their outcome.
	maxIntents = 10_000
	// A refusal is kept for a day, so one that units in flight caused is tried
	// again first. They may well be this very key's, on another node.
	maxTries   = 6
	tryAgainIn = 50 * time.Millisecond
)

// An intent is journaled before a keyed consume writes its receipt. The receipt
// lies in the store and the event in the journal, and no step writes both; but
// whoever holds the intent, now or after a crash, can put the receipt again to
// learn whether it was the first, and then count the units or not.
type intent struct {
	attempt string
	doc     rollup.Document // a receipt, or a held item marked as released
	events  []rollup.Event
	leases  []intentLease
}

type intentLease struct {
	number    int64
	allowance Allowance
	quantity  int64
}

func (in *intent) ref() Ref { return Ref{Scope: in.doc.Scope, Kind: in.doc.Kind, ID: in.doc.ID} }

// consumeOnce lets a node's own duplicates share one attempt, so that they do
// not compete for the last unit.
func (e *Engine) consumeOnce(ctx context.Context, ask Ask, meter *catalog.Meter) (Verdict, error) {
	verdict, err, _ := e.attempts.Do(ask.Org+" "+answer.Digest(ask, answer.Consume)+ask.IdempotencyKey, func() (any, error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*storeTimeout)
		defer cancel()
		return e.attempt(ctx, ask, meter)
	})
	return verdict.(Verdict), err
}

func (e *Engine) attempt(ctx context.Context, ask Ask, meter *catalog.Meter) (Verdict, error) {
	for tries := 1; ; tries++ {
		// A repeat must not reserve: its units would crowd out others, or its own.
		switch first, err := Load[answer.Receipt](ctx, e.store, answer.ReceiptRef(ask)); {
		case err != nil:
			return Verdict{}, err
		case first.Version > 0:
			return first.Value.Answer(ask, answer.Consume)
		case e.intents.Load() >= maxIntents || e.cache.org(ask.Org).intends(answer.ReceiptRef(ask)):
			return Verdict{}, &RefusedError{Refusal: refuseUnchecked}
		}
		t, verdict, err := e.reserveOrHold(ctx, ask, meter, reserveUnits)
		if err != nil {
			return Verdict{}, err
		}
		if verdict.Verdict == answer.Held {
			return e.hold(ctx, ask, verdict)
		}
		if verdict.Verdict == answer.OK || tries == maxTries || !t.refusedForUnitsInFlight() {
			return e.answerFirst(ctx, t, ask, verdict)
		}
		time.Sleep(tryAgainIn)
	}
}

// answerFirst makes a verdict the key's answer, unless another got there first.
func (e *Engine) answerFirst(ctx context.Context, t *Ticket, ask Ask, verdict Verdict) (_ Verdict, err error) {
	doc, attempt := answer.NewReceipt(ask, answer.Consume, verdict)
	if verdict.Verdict != answer.OK {
		err = e.documents.Save(ctx, doc)
	} else {
		err = e.countIfFirst(ctx, t, useOf(ask), &intent{attempt: attempt, doc: doc})
	}
	if errors.Is(err, ErrConflict) {
		return answer.First(ctx, e.store, ask, answer.Consume)
	}
	return verdict, err
}

// countIfFirst settles the ticket if its receipt is the first, and otherwise
// cancels it and returns ErrConflict. After any other error the units stay
// reserved, and it goes on trying in the background.
func (e *Engine) countIfFirst(ctx context.Context, t *Ticket, use Use, in *intent) error {
	if err := t.org.noteIntent(t, use, in); err != nil {
		t.Cancel()
		return err
	}
	use.resolves = in
	released := false // a held item is put once: it is journaled at once, and may have moved on since
	resolve := func(ctx context.Context) error {
		err := e.guard.Fenced(func(f repair.Fence) error {
			if !released {
				if err := e.putReceipt(ctx, in); err != nil {
					return err
				}
				released = in.doc.Kind != ReceiptKind
			}
			return f.Journal(func() error { return t.Settle(use, nil) })
		})
		if errors.Is(err, ErrConflict) {
			t.record.Reset()
			noteResolved(&t.record, in.attempt)
			_ = e.journal.Append(&t.record) // without the note a restart finds the conflict again
			t.Cancel()
		}
		if err == nil || errors.Is(err, ErrConflict) {
			t.org.dropIntent(in.ref())
		}
		return err
	}
	err := resolve(ctx)
	if err != nil && !errors.Is(err, ErrConflict) {
		go e.keepTrying(resolve)
	}
	return err
}

func (e *Engine) keepTrying(resolve func(context.Context) error) {
	for {
		select {
		case <-e.running.Done():
			return // the next start has the intent
		case <-time.After(retryAway):
		}
		ctx, cancel := context.WithTimeout(e.running, storeTimeout)
		err := resolve(ctx)
		cancel()
		if err == nil || errors.Is(err, ErrConflict) {
			return
		}
	}
}

func (o *org) noteIntent(t *Ticket, use Use, in *intent) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	for i := range t.takes {
		t.takes[i].cost = t.charges[0].Quantity
	}
	t.addEvents(use, func(event *rollup.Event) { in.events = append(in.events, *event) })
	for _, tk := range t.takes {
		in.leases = append(in.leases, intentLease{tk.lease.number, tk.allowance, tk.cost})
	}
	t.record.Reset()
	t.record.AddNote(in.note())
	if o.intents[in.ref()] > 0 { // the same key with another body, at the same moment
		return ErrKeyReused
	}
	segment := o.engine.journal.Segment()
	var scratch trip
	for _, tk := range t.takes {
		if tk.lease.noted == 0 {
			if err := o.describe(tk.lease, &scratch); err != nil {
				return err
			}
		}
	}
	if err := o.engine.journal.Append(&t.record); err != nil {
		return err
	}
	o.intents = nilmap.With(o.intents, in.ref(), segment)
	o.engine.intents.Add(1)
	return nil
}

// intends reports whether a consume with this key is unresolved on this node.
func (o *org) intends(key Ref) bool {
	if o == nil {
		return false
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.intents[key] > 0
}

func (o *org) dropIntent(key Ref) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.intents, key)
	o.engine.intents.Add(-1)
}

func noteResolved(r *rollup.Record, attempt string) {
	r.AddNote(append(startNote(nil, tagResolved, [5]int64{}), attempt...))
}

// noteCounted belongs in the record of the intent's events.
func (in *intent) noteCounted(r *rollup.Record, now time.Time) {
	if noteResolved(r, in.attempt); in.doc.Kind == ReceiptKind {
		memo.AddReceipt(r, in.doc, now)
	}
}

// putReceipt treats an intent as beaten once another's receipt could have come
// and gone, unless its own document is still there, as a released item is. Not
// counting it errs on the customer's side.
func (e *Engine) putReceipt(ctx context.Context, in *intent) error {
	event := &in.events[0]
	if e.now().Sub(event.Time) < ReceiptLife {
		if in.doc.Kind != ReceiptKind {
			return e.documents.Save(ctx, in.doc)
		}
		return e.store.Put(ctx, in.doc)
	}
	if stored, err := e.store.Get(ctx, in.ref()); err != nil || stored[0].Body == in.doc.Body {
		return err
	}
	e.log.Warn("a consume was cut short too long ago to tell whether a retry counted it, so it is not counted here",
		"org", event.Org, "meter", event.Meter, "quantity", event.Quantity, "idempotency_key", event.Request)
	return ErrConflict
}

// finish does for an earlier run's intent what that run would have done.
func (e *Engine) finish(ctx context.Context, in *intent, leases map[int64]*leftLease) error {
	var record rollup.Record
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	switch err := e.putReceipt(ctx, in); {
	case err == nil:
		in.noteCounted(&record, e.now())
		for i := range in.events {
			record.AddEvent(&in.events[i])
		}
		for _, taken := range in.leases {
			if l := leases[taken.number]; l != nil {
				l.spend(taken.quantity, taken.allowance)
				l.describe(&record, nil, l.holder)
			}
		}
	case errors.Is(err, ErrConflict):
		noteResolved(&record, in.attempt)
	default:
		return fmt.Errorf("finish a consume of %s: %w", in.doc.Scope, err)
	}
	return e.journal.Append(&record)
}
