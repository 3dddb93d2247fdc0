package meter

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// releasedLife outlasts any intent that may ask whether it charged an item.
	releasedLife = 7 * ReceiptLife
	// releasesPerTurn leaves the org's other chores their share of a turn.
	releasesPerTurn = 200
	// Room can come unannounced, as when a dead node's lease is settled.
	lookAgainIn = 10 * time.Minute
	// inFlightWait is for requests that may yet fail and give their units back.
	inFlightWait = 5 * time.Second
)

// releaseHeld is the chore that charges an org's held work as far as there is
// room, and hands it over.
func (e *Engine) releaseHeld(ctx context.Context, org string, listener Listener) (next time.Time, err error) {
	queues, err := e.heldQueues(ctx, org)
	for _, queue := range queues {
		at, releaseErr := e.releaseQueue(ctx, queue, listener)
		forgetAt, forgetErr := e.forgetReleased(ctx, queue.Ref)
		next, err = Earliest(next, at, forgetAt), errors.Join(err, releaseErr, forgetErr)
	}
	return next, err
}

func (e *Engine) releaseQueue(ctx context.Context, queue Versioned[heldQueue], listener Listener) (next time.Time, err error) {
	org, meter := queue.Ref.Scope, queue.Ref.ID
	for range releasesPerTurn {
		if queue.Value.Waiting == 0 {
			return time.Time{}, nil
		}
		docs, err := e.store.List(ctx, ListQuery{Scope: org, Kind: kindHeld, After: queue.Value.beforeHead(meter), Limit: 1})
		if err != nil || len(docs) == 0 {
			return time.Time{}, err
		}
		record, err := Decode[heldRecord](docs[0])
		if err != nil || record.Value.Meter != meter { // the last was cancelled just now
			return time.Time{}, err
		}
		if record.Value.ReleasedAt.IsZero() {
			if next, err = e.charge(ctx, &record); errors.Is(err, ErrConflict) {
				continue // it was cancelled, or an attempt that was cut short has come through
			} else if err != nil || record.Value.ReleasedAt.IsZero() {
				return next, err
			}
		}
		if err := listener.Released(ctx, record.Value.HeldItem); err != nil {
			return time.Time{}, err
		}
		if queue, err = e.passItem(ctx, queue.Ref, record.Value.Place); err != nil {
			return time.Time{}, err
		}
	}
	return agenda.Present(e.agenda), nil
}

// charge counts an item and marks it released, or says when to try again.
func (e *Engine) charge(ctx context.Context, record *Versioned[heldRecord]) (next time.Time, err error) {
	item := &record.Value
	ask := Ask{Org: item.Org, Meter: item.Meter, Quantity: item.Quantity, IdempotencyKey: item.IdempotencyKey, Metadata: string(item.Metadata)}
	meter := e.Catalog().Meter(item.Meter)
	if meter == nil || meter.Kind == catalog.Gauge { // until another catalog has it
		return next, nil
	}
	t, verdict, err := e.reserveFor(ctx, ask, meter, reserveUnits)
	switch {
	case err != nil:
		return next, err
	case slices.Contains(t.view.Account.ReleaseOff, item.Meter):
		t.Cancel()
		return next, nil
	case verdict.Verdict == answer.OK:
		item.ReleasedAt, item.Attempt = t.now.UTC(), rand.Text()[:13]
		return next, e.countIfFirst(ctx, t, useOf(ask), &intent{attempt: item.Attempt, doc: record.Next()})
	case t.refusedForUnitsInFlight():
		return t.now.Truncate(inFlightWait).Add(inFlightWait), nil
	case t.verdict.RetryAfter > 0:
		next = t.now.Add(t.verdict.RetryAfter)
	}
	return Earliest(next, t.view.Valid.End, t.now.Truncate(lookAgainIn).Add(lookAgainIn)), nil
}

// passItem moves a queue's head past an item that has been handed over.
func (e *Engine) passItem(ctx context.Context, ref Ref, place int64) (queue Versioned[heldQueue], err error) {
	err = RetryConflicts(ctx, func() error {
		if queue, err = Load[heldQueue](ctx, e.store, ref); err != nil || queue.Value.Head > place {
			return err
		}
		queue.Value.Head, queue.Value.Waiting = place+1, queue.Value.Waiting-1
		return e.documents.Save(ctx, queue.Next())
	})
	return queue, err
}

// forgetReleased deletes the items that were handed over long enough ago.
func (e *Engine) forgetReleased(ctx context.Context, ref Ref) (next time.Time, err error) {
	queue, err := Load[heldQueue](ctx, e.store, ref)
	if err != nil {
		return next, err
	}
	docs, err := e.store.List(ctx, ListQuery{Scope: ref.Scope, Kind: kindHeld, After: ref.ID + ":", Limit: releasesPerTurn})
	var removals []rollup.Document
	for _, doc := range docs {
		record, err := Decode[heldRecord](doc)
		if err != nil || record.Value.Meter != ref.ID || record.Value.Place >= queue.Value.Head {
			break
		}
		if at := record.Value.ReleasedAt.Add(releasedLife); e.now().Before(at) {
			next = at.Truncate(time.Hour).Add(time.Hour)
			break
		}
		removals = append(removals, record.Removal())
	}
	if len(removals) == 0 {
		return next, err
	}
	return agenda.Present(e.agenda), e.documents.Save(ctx, removals...)
}
