package meter

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// maxIntents bounds the keyed consumes that wait to learn their outcome.
const maxIntents = 10_000

// An intent is journaled before a keyed consume writes its receipt. The receipt
// lies in the store and the event in the journal, and no step writes both; but
// whoever holds the intent, now or after a crash, can put the receipt again to
// learn whether it was the first, and then count the units or not.
type intent struct {
	attempt string
	receipt rollup.Document
	event   rollup.Event
	leases  []intentLease
}

type intentLease struct {
	number    int64
	allowance Allowance
}

// note writes the intent as: the lengths of its attempt, receipt and event and
// the number of its leases; those three; and each lease's number and allowance.
func (in *intent) note() []byte {
	event, _ := in.event.MarshalBinary() // it cannot fail
	note := startNote(make([]byte, 0, 512), tagIntent, [5]int64{int64(len(in.attempt)), int64(len(in.receipt.Body)), int64(len(event)), int64(len(in.leases))})
	note = append(append(append(note, in.attempt...), in.receipt.Body...), event...)
	for _, l := range in.leases {
		note = appendNumbers(note, l.number, l.allowance.Revision, l.allowance.SinceMilli, l.allowance.Units)
	}
	return note
}

func readIntent(lengths [5]int64, rest []byte) (in *intent, err error) {
	var parts [3][]byte
	for i := range parts {
		if lengths[i] < 0 || lengths[i] > int64(len(rest)) {
			return nil, errBadNote
		}
		parts[i], rest = rest[:lengths[i]], rest[lengths[i]:]
	}
	in = &intent{attempt: string(parts[0])}
	if err := in.event.UnmarshalBinary(parts[2]); err != nil {
		return nil, err
	}
	in.receipt = rollup.Document{Scope: in.event.Org, Kind: ReceiptKind, ID: in.event.Request, Version: 1, Body: string(parts[1])}
	for range lengths[3] {
		var n [4]int64
		if rest, err = readNumbers(rest, n[:]); err != nil {
			return nil, err
		}
		in.leases = append(in.leases, intentLease{n[0], Allowance{n[1], n[2], n[3]}})
	}
	return in, nil
}

// consumeOnce lets a node's own duplicates share one attempt, so that they do
// not compete for the last unit.
func (e *Engine) consumeOnce(ctx context.Context, ask Ask, meter *catalog.Meter) (Verdict, error) {
	verdict, err, _ := e.attempts.Do(ask.Org+" "+ask.digest(consumeGauge.verb)+ask.IdempotencyKey, func() (any, error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*storeTimeout)
		defer cancel()
		return e.attempt(ctx, ask, meter)
	})
	return verdict.(Verdict), err
}

func (e *Engine) attempt(ctx context.Context, ask Ask, meter *catalog.Meter) (Verdict, error) {
	if e.intents.Load() >= maxIntents {
		return Verdict{}, &RefusedError{refuseUnchecked}
	}
	t, verdict, err := e.reserveFor(ctx, ask, meter)
	if err != nil {
		return Verdict{}, err
	}
	doc, attempt := ask.receipt(consumeGauge.verb, verdict)
	if verdict.Verdict != verdictOK {
		err = e.store.Put(ctx, doc)
	} else {
		err = e.countIfFirst(ctx, t, ask.use(), &intent{attempt: attempt, receipt: doc})
	}
	if errors.Is(err, ErrConflict) {
		return e.firstAnswer(ctx, ask, consumeGauge.verb)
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
	use.resolves = in.attempt
	first := false
	resolve := func(ctx context.Context) error {
		if !first {
			err := e.store.Put(ctx, in.receipt)
			if errors.Is(err, ErrConflict) {
				t.record.Reset()
				noteResolved(&t.record, in.attempt)
				_ = e.journal.Append(&t.record) // without the note a restart finds the conflict again
				t.Cancel()
				t.org.dropIntent(in.attempt)
			}
			if first = err == nil; !first {
				return err
			}
		}
		err := t.Settle(use, nil)
		if err == nil {
			t.org.dropIntent(in.attempt)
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
	in.event = t.event(&t.takes[0], t.takes[0].quantity, use)
	for _, tk := range t.takes {
		in.leases = append(in.leases, intentLease{tk.lease.number, tk.allowance})
	}
	t.record.Reset()
	t.record.AddNote(in.note())
	o.mu.Lock()
	defer o.mu.Unlock()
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
	o.intents = with(o.intents, in.attempt, segment)
	o.engine.intents.Add(1)
	return nil
}

func (o *org) dropIntent(attempt string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.intents, attempt)
	o.engine.intents.Add(-1)
}

func noteResolved(r *rollup.Record, attempt string) {
	r.AddNote(append(startNote(nil, tagResolved, [5]int64{}), attempt...))
}

// finish does for an earlier run's intent what that run would have done.
func (e *Engine) finish(ctx context.Context, in *intent, leases map[int64]*leftLease) error {
	var record rollup.Record
	noteResolved(&record, in.attempt)
	if e.now().Sub(in.event.Time) >= ReceiptLife {
		e.log.Warn("a consume was cut short too long ago to tell whether a retry counted it, so it is not counted here",
			"org", in.event.Org, "meter", in.event.Meter, "quantity", in.event.Quantity, "idempotency_key", in.receipt.ID)
		return e.journal.Append(&record)
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	switch err := e.store.Put(ctx, in.receipt); {
	case err == nil:
		record.AddEvent(&in.event)
		for _, taken := range in.leases {
			if l := leases[taken.number]; l != nil {
				l.spend(in.event.Quantity, taken.allowance)
				l.describe(&record, nil, l.holder)
			}
		}
	case !errors.Is(err, ErrConflict):
		return fmt.Errorf("finish a consume of %s: %w", in.event.Org, err)
	}
	return e.journal.Append(&record)
}
