package once

import (
	"context"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/admit"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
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

func refOf(doc rollup.Document) docstore.Ref {
	return docstore.Ref{Scope: doc.Scope, Kind: doc.Kind, ID: doc.ID}
}

// consumeOnce lets a node's own duplicates share one attempt, so that they do
// not compete for the last unit.
func (w *Work) consumeOnce(ctx context.Context, ask answer.Ask, meter *catalog.Meter) (answer.Verdict, error) {
	verdict, err, _ := w.attempts.Do(ask.Org+" "+answer.Digest(ask, answer.Consume)+ask.IdempotencyKey, func() (any, error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*docstore.Timeout)
		defer cancel()
		return w.attempt(ctx, ask, meter)
	})
	return verdict.(answer.Verdict), err
}

func (w *Work) attempt(ctx context.Context, ask answer.Ask, meter *catalog.Meter) (answer.Verdict, error) {
	for tries := 1; ; tries++ {
		// A repeat must not reserve: its units would crowd out others, or its own.
		switch first, err := docstore.Load[answer.Receipt](ctx, w.Documents.Store, answer.ReceiptRef(ask)); {
		case err != nil:
			return answer.Verdict{}, err
		case first.Version > 0:
			return first.Value.Answer(ask, answer.Consume)
		case !w.mayIntend(answer.ReceiptRef(ask)):
			return answer.Verdict{}, refused(admit.RefuseUnchecked)
		}
		t, verdict, err := w.reserveOrHold(ctx, ask, meter, lease.Consume)
		if err != nil {
			return answer.Verdict{}, err
		}
		if verdict.Verdict == answer.Held {
			return w.hold(ctx, ask, verdict)
		}
		if verdict.Verdict == answer.OK || tries == maxTries || !t.RefusedForUnitsInFlight() {
			return w.answerFirst(ctx, t, ask, verdict)
		}
		time.Sleep(tryAgainIn)
	}
}

// answerFirst makes a verdict the key's answer, unless another got there first.
func (w *Work) answerFirst(ctx context.Context, t *admit.Ticket, ask answer.Ask, verdict answer.Verdict) (_ answer.Verdict, err error) {
	doc, attempt := answer.NewReceipt(ask, answer.Consume, verdict)
	if verdict.Verdict != answer.OK {
		err = w.Documents.Save(ctx, doc)
	} else {
		err = w.countIfFirst(ctx, t, useOf(ask), &admit.Intent{Attempt: attempt, Condition: doc})
	}
	if errors.Is(err, docstore.ErrConflict) {
		return answer.First(ctx, w.Documents.Store, ask, answer.Consume)
	}
	return verdict, err
}

// countIfFirst settles the ticket if its receipt is the first, and otherwise
// cancels it and returns ErrConflict. After any other error the units stay
// reserved, and it goes on trying in the background.
func (w *Work) countIfFirst(ctx context.Context, t *admit.Ticket, use admit.Use, in *admit.Intent) error {
	ref := refOf(in.Condition)
	if !w.setUnresolved(ref, true) { // the same key with another body, at the same moment
		t.Cancel()
		return account.ErrKeyReused
	}
	if err := t.Intend(use, in); err != nil {
		t.Cancel()
		w.setUnresolved(ref, false)
		return err
	}
	released := false // a held item is put once: it is journaled at once, and may have moved on since
	resolve := func(ctx context.Context) error {
		err := w.Guard.Fenced(func(f repair.Fence) error {
			if !released {
				if err := w.putCondition(ctx, in); err != nil {
					return err
				}
				released = ref.Kind != docstore.ReceiptKind
			}
			return f.Journal(func() error {
				w.addReceipt(t.Record(), in)
				return t.Settle(use, nil)
			})
		})
		if err == nil || errors.Is(err, docstore.ErrConflict) {
			t.Cancel()
			w.setUnresolved(ref, false)
		}
		return err
	}
	err := resolve(ctx)
	if err != nil && !errors.Is(err, docstore.ErrConflict) {
		go w.keepTrying(resolve)
	}
	return err
}

func (w *Work) keepTrying(resolve func(context.Context) error) {
	for {
		select {
		case <-w.Running.Done():
			return // the next start has the intent
		case <-time.After(lease.RetryAway):
		}
		ctx, cancel := context.WithTimeout(w.Running, docstore.Timeout)
		err := resolve(ctx)
		cancel()
		if err == nil || errors.Is(err, docstore.ErrConflict) {
			return
		}
	}
}

// setUnresolved reports whether that changed anything.
func (w *Work) setUnresolved(ref docstore.Ref, unresolved bool) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, was := w.unresolved[ref]
	if delete(w.unresolved, ref); unresolved {
		w.unresolved = nilmap.With(w.unresolved, ref, struct{}{})
	}
	return was != unresolved
}

// mayIntend is false while a consume with this key is unresolved on this node, or too many are.
func (w *Work) mayIntend(ref docstore.Ref) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, unresolved := w.unresolved[ref]
	return !unresolved && len(w.unresolved) < maxIntents
}

// addReceipt belongs in the record of the intent's events.
func (w *Work) addReceipt(r *rollup.Record, in *admit.Intent) {
	if in.Condition.Kind == docstore.ReceiptKind {
		memo.AddReceipt(r, in.Condition, w.Now())
	}
}

// putCondition treats an intent as beaten once another's receipt could have come
// and gone, unless its own document is still there, as a released item is. Not
// counting it errs on the customer's side.
func (w *Work) putCondition(ctx context.Context, in *admit.Intent) error {
	event := &in.Events[0]
	if w.Now().Sub(event.Time) < docstore.ReceiptLife {
		if in.Condition.Kind != docstore.ReceiptKind {
			return w.Documents.Save(ctx, in.Condition)
		}
		return w.Documents.Store.Put(ctx, in.Condition)
	}
	if stored, err := w.Documents.Store.Get(ctx, refOf(in.Condition)); err != nil || stored[0].Body == in.Condition.Body {
		return err
	}
	w.Documents.Log.Warn("a consume was cut short too long ago to tell whether a retry counted it, so it is not counted here",
		"org", event.Org, "meter", event.Meter, "quantity", event.Quantity, "idempotency_key", event.Request)
	return docstore.ErrConflict
}
