package once

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/admit"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// releasedLife outlasts any intent that may ask whether it charged an item.
	releasedLife = 7 * docstore.ReceiptLife
	// releasesPerTurn leaves the org's other jobs their share of a turn.
	releasesPerTurn = 200
	// Room can come unannounced, as when a dead node's lease is settled.
	lookAgainIn = 10 * time.Minute
	// inFlightWait is for requests that may yet fail and give their units back.
	inFlightWait = 5 * time.Second
)

// A HandOver gets held work, in order, once it has been charged.
type HandOver func(ctx context.Context, item HeldItem) error

// ReleaseHeld is the job that charges an org's held work as far as there is
// room, and hands it over.
func (w *Work) ReleaseHeld(ctx context.Context, org string, handOver HandOver) (next time.Time, err error) {
	queues, err := w.heldQueues(ctx, org)
	for _, queue := range queues {
		at, releaseErr := w.releaseQueue(ctx, queue, handOver)
		forgetAt, forgetErr := w.forgetReleased(ctx, queue.Ref)
		next, err = dates.Earliest(next, at, forgetAt), errors.Join(err, releaseErr, forgetErr)
	}
	return next, err
}

func (w *Work) releaseQueue(ctx context.Context, queue docstore.Versioned[heldQueue], handOver HandOver) (next time.Time, err error) {
	org, meter := queue.Ref.Scope, queue.Ref.ID
	for range releasesPerTurn {
		if queue.Value.Waiting == 0 {
			return time.Time{}, nil
		}
		docs, err := w.Documents.Store.List(ctx, docstore.ListQuery{Scope: org, Kind: KindHeld, After: queue.Value.beforeHead(meter), Limit: 1})
		if err != nil || len(docs) == 0 {
			return time.Time{}, err
		}
		record, err := docstore.Decode[heldRecord](docs[0])
		if err != nil || record.Value.Meter != meter { // the last was cancelled just now
			return time.Time{}, err
		}
		if record.Value.ReleasedAt.IsZero() {
			if next, err = w.charge(ctx, &record); errors.Is(err, docstore.ErrConflict) {
				continue // it was cancelled, or an attempt that was cut short has come through
			} else if err != nil || record.Value.ReleasedAt.IsZero() {
				return next, err
			}
		}
		if err := handOver(ctx, record.Value.HeldItem); err != nil {
			return time.Time{}, err
		}
		if queue, err = w.passItem(ctx, queue.Ref, record.Value.Place); err != nil {
			return time.Time{}, err
		}
	}
	return agenda.Present(w.Agenda), nil
}

// charge counts an item and marks it released, or says when to try again.
func (w *Work) charge(ctx context.Context, record *docstore.Versioned[heldRecord]) (next time.Time, err error) {
	item := &record.Value
	ask := answer.Ask{Org: item.Org, Meter: item.Meter, Quantity: item.Quantity, IdempotencyKey: item.IdempotencyKey, Metadata: string(item.Metadata)}
	meter := w.Catalog().Meter(item.Meter)
	if meter == nil || meter.Kind == catalog.Gauge { // until another catalog has it
		return next, nil
	}
	t, verdict, err := w.reserveFor(ctx, ask, meter, lease.Consume)
	switch {
	case err != nil:
		return next, err
	case slices.Contains(t.View.Account.ReleaseOff, item.Meter):
		t.Cancel()
		return next, nil
	case verdict.Verdict == answer.OK:
		item.ReleasedAt, item.Attempt = t.At.UTC(), rand.Text()[:13]
		return next, w.countIfFirst(ctx, t, useOf(ask), &admit.Intent{Attempt: item.Attempt, Condition: record.Next()})
	case t.RefusedForUnitsInFlight():
		return t.At.Truncate(inFlightWait).Add(inFlightWait), nil
	case t.Refusal().RetryAfter > 0:
		next = t.At.Add(t.Refusal().RetryAfter)
	}
	return dates.Earliest(next, t.View.Valid.End, t.At.Truncate(lookAgainIn).Add(lookAgainIn)), nil
}

// passItem moves a queue's head past an item that has been handed over.
func (w *Work) passItem(ctx context.Context, ref docstore.Ref, place int64) (queue docstore.Versioned[heldQueue], err error) {
	err = docstore.RetryConflicts(ctx, func() error {
		if queue, err = docstore.Load[heldQueue](ctx, w.Documents.Store, ref); err != nil || queue.Value.Head > place {
			return err
		}
		queue.Value.Head, queue.Value.Waiting = place+1, queue.Value.Waiting-1
		return w.Documents.Save(ctx, queue.Next())
	})
	return queue, err
}

// forgetReleased deletes the items that were handed over long enough ago.
func (w *Work) forgetReleased(ctx context.Context, ref docstore.Ref) (next time.Time, err error) {
	queue, err := docstore.Load[heldQueue](ctx, w.Documents.Store, ref)
	if err != nil {
		return next, err
	}
	docs, err := w.Documents.Store.List(ctx, docstore.ListQuery{Scope: ref.Scope, Kind: KindHeld, After: ref.ID + ":", Limit: releasesPerTurn})
	var removals []rollup.Document
	for _, doc := range docs {
		record, err := docstore.Decode[heldRecord](doc)
		if err != nil || record.Value.Meter != ref.ID || record.Value.Place >= queue.Value.Head {
			break
		}
		if at := record.Value.ReleasedAt.Add(releasedLife); w.Now().Before(at) {
			next = at.Truncate(time.Hour).Add(time.Hour)
			break
		}
		removals = append(removals, record.Removal())
	}
	if len(removals) == 0 {
		return next, err
	}
	return agenda.Present(w.Agenda), w.Documents.Save(ctx, removals...)
}
