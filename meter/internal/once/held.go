package once

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/admit"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
	"github.com/tollgate-gw/tollgate/rollup"
)

// The kinds of document that keep held work.
const (
	KindHeld      = "held"
	KindHeldQueue = "held_queue" // by meter
)

// MaxHeld bounds the items that wait on one meter of one org.
const MaxHeld = 10_000

// Why held work cannot be cancelled.
var (
	ErrUnknownHeld = errors.New("no such held item")
	ErrReleased    = errors.New("the item has been released and charged")
)

// A HeldItem is work that waits for room under a limit.
type HeldItem struct {
	ID             string          `json:"id"`
	Org            string          `json:"org"`
	Meter          string          `json:"meter"`
	Quantity       int64           `json:"quantity"`
	IdempotencyKey string          `json:"idempotency_key,omitempty"`
	Metadata       json.RawMessage `json:"metadata,omitempty"`
	HeldAt         time.Time       `json:"held_at"`
	ReleasedAt     time.Time       `json:"released_at,omitzero"`
}

// A heldRecord has version 1 while the item waits, and 2 once it is charged.
type heldRecord struct {
	HeldItem
	Place   int64  `json:"place"`
	Attempt string `json:"attempt"` // random, so that only one attempt can have written it
}

// A heldQueue numbers one meter's items. Those before Head have been handed
// over or cancelled.
type heldQueue struct {
	Head    int64 `json:"head"`
	Tail    int64 `json:"tail"`
	Waiting int64 `json:"waiting"`
}

func heldRef(org, meter string, place int64) docstore.Ref {
	return docstore.Ref{Scope: org, Kind: KindHeld, ID: fmt.Sprintf("%s:%012d", meter, place)}
}

// reserveOrHold is reserveFor, with the verdict held for work that must wait:
// for room, or behind work that came before it.
func (w *Work) reserveOrHold(ctx context.Context, ask answer.Ask, meter *catalog.Meter, mode lease.Mode) (*admit.Ticket, answer.Verdict, error) {
	if !meter.Holds {
		return w.reserveFor(ctx, ask, meter, mode)
	}
	queue, err := docstore.Load[heldQueue](ctx, w.Documents.Store, docstore.Ref{Scope: ask.Org, Kind: KindHeldQueue, ID: ask.Meter})
	if err != nil {
		return nil, answer.Verdict{}, err
	}
	t, verdict, err := w.reserveFor(ctx, ask, meter, mode)
	if err != nil || !waits(t, ask, queue.Value.Waiting > 0) {
		return t, verdict, err
	}
	t.Cancel()
	return t, heldVerdict(t.View.Catalog, verdict, queue.Value), nil
}

func waits(t *admit.Ticket, ask answer.Ask, othersWait bool) bool {
	// What only credits can pay for might never be released, and would block the queue.
	tooLarge := func(part view.Part) bool {
		limit, overage, hard := account.HardLimit(&part.Quota.Quota.Quota)
		return hard && ask.Quantity > limit+overage
	}
	if slices.ContainsFunc(t.Parts, tooLarge) {
		return false
	}
	refusal := t.Refusal()
	if refusal == nil {
		return othersWait && !slices.Contains(t.View.Account.ReleaseOff, ask.Meter)
	}
	for i, part := range t.Parts {
		if t.Needs[i].Refused && part.Quota.Over != catalog.Hold {
			return false
		}
	}
	return refusal.Cause == account.QuotaExceeded
}

func heldVerdict(cat *catalog.Catalog, v answer.Verdict, queue heldQueue) answer.Verdict {
	if queue.Waiting < MaxHeld {
		return answer.Verdict{Verdict: answer.Held, Remaining: new(int64), UpgradeHint: v.UpgradeHint}
	}
	return answer.Refused(cat, &account.Refusal{
		Cause: account.QuotaExceeded, UpgradeHint: v.UpgradeHint, Detail: fmt.Sprintf("The quota is spent, and %d items are held already, the most allowed.", MaxHeld),
	}, 0)
}

// hold stores an item at the end of its queue, and its receipt with it.
func (w *Work) hold(ctx context.Context, ask answer.Ask, wanted answer.Verdict) (verdict answer.Verdict, err error) {
	item := heldRecord{HeldItem: HeldItem{
		Org: ask.Org, Meter: ask.Meter, Quantity: ask.Quantity, IdempotencyKey: ask.IdempotencyKey,
		Metadata: json.RawMessage(ask.Metadata), HeldAt: w.Now().UTC(),
	}, Attempt: rand.Text()[:13]}
	err = docstore.RetryConflicts(ctx, func() error {
		queue, err := docstore.Load[heldQueue](ctx, w.Documents.Store, docstore.Ref{Scope: ask.Org, Kind: KindHeldQueue, ID: ask.Meter})
		if verdict = heldVerdict(w.Catalog(), wanted, queue.Value); err != nil || verdict.Verdict != answer.Held {
			return err
		}
		record := docstore.Versioned[heldRecord]{Ref: heldRef(ask.Org, ask.Meter, queue.Value.Tail), Value: item}
		record.Value.ID, record.Value.Place, verdict.HeldID = record.Ref.ID, queue.Value.Tail, record.Ref.ID
		queue.Value.Tail++
		queue.Value.Waiting++
		docs := []rollup.Document{queue.Next(), record.Next()}
		if ask.IdempotencyKey != "" {
			receipt, _ := answer.NewReceipt(ask, answer.Consume, verdict)
			docs = append(docs, receipt)
		}
		put := func() error { return w.Documents.Save(ctx, docs...) }
		if queue.Value.Waiting == 1 { // otherwise its release is on the agenda already
			err = w.Agenda.Around(ctx, ask.Org, put)
		} else {
			err = put()
		}
		if errors.Is(err, docstore.ErrConflict) {
			return w.afterLosingAPlace(ctx, ask, record, &verdict)
		}
		return err
	})
	return verdict, err
}

// afterLosingAPlace returns ErrConflict unless the work is in the queue after
// all: by a write whose reply was lost, or by a repeat under the same key.
func (w *Work) afterLosingAPlace(ctx context.Context, ask answer.Ask, record docstore.Versioned[heldRecord], verdict *answer.Verdict) error {
	if ask.IdempotencyKey == "" {
		stored, err := docstore.Load[heldRecord](ctx, w.Documents.Store, record.Ref)
		if err == nil && stored.Value.Attempt != record.Value.Attempt {
			return docstore.ErrConflict
		}
		return err
	}
	first, err := docstore.Load[answer.Receipt](ctx, w.Documents.Store, answer.ReceiptRef(ask))
	if err != nil {
		return err
	}
	if first.Version == 0 {
		return docstore.ErrConflict
	}
	*verdict, err = first.Value.Answer(ask, answer.Consume)
	return err
}

// Held lists the work that waits, by meter and then in order. An empty meter
// stands for all.
func (w *Work) Held(ctx context.Context, org, meter, cursor string, limit int) (items []HeldItem, next string, err error) {
	if _, err := w.Stored(ctx, org); err != nil {
		return nil, "", err
	}
	if cat := w.Catalog(); meter != "" && cat.Meter(meter) == nil {
		return nil, "", account.UnknownMeter(cat, meter)
	}
	queues, err := w.heldQueues(ctx, org)
	// An id has a colon after its meter, and sorts accordingly.
	slices.SortFunc(queues, func(a, b docstore.Versioned[heldQueue]) int { return strings.Compare(a.Ref.ID+":", b.Ref.ID+":") })
	for _, queue := range queues {
		if name := queue.Ref.ID; err == nil && len(items) <= limit && (meter == "" || name == meter) {
			var page []HeldItem
			page, _, err = docstore.Page[HeldItem](ctx, w.Documents.Store, docstore.ListQuery{
				Scope: org, Kind: KindHeld, After: max(cursor, queue.Value.beforeHead(name)), Limit: limit + 1 - len(items),
			})
			items = append(items, slices.DeleteFunc(page, func(item HeldItem) bool { return item.Meter != name })...)
		}
	}
	if len(items) > limit {
		items, next = items[:limit], items[limit-1].ID
	}
	return items, next, err
}

// Waiting counts an org's held items on a meter.
func (w *Work) Waiting(ctx context.Context, org, meter string) (int64, error) {
	queue, err := docstore.Load[heldQueue](ctx, w.Documents.Store, docstore.Ref{Scope: org, Kind: KindHeldQueue, ID: meter})
	return queue.Value.Waiting, err
}

// beforeHead is the cursor from which a list begins with what still waits.
func (q heldQueue) beforeHead(meter string) string {
	if q.Head == 0 {
		return meter + ":"
	}
	return heldRef("", meter, q.Head-1).ID
}

func (w *Work) heldQueues(ctx context.Context, org string) (queues []docstore.Versioned[heldQueue], err error) {
	docs, err := w.Documents.Store.List(ctx, docstore.ListQuery{Scope: org, Kind: KindHeldQueue, Limit: 10_000})
	for _, doc := range docs {
		queue, err := docstore.Decode[heldQueue](doc)
		if err != nil {
			return nil, err
		}
		queues = append(queues, queue)
	}
	return queues, err
}

// CancelHeld takes an item out of its queue, uncharged.
func (w *Work) CancelHeld(ctx context.Context, by account.Origin, org, id string) error {
	_, err := w.Change(ctx, by, org, "held.cancel", func(a *account.Draft) error {
		record, err := docstore.Load[heldRecord](ctx, w.Documents.Store, docstore.Ref{Scope: org, Kind: KindHeld, ID: id})
		switch {
		case err != nil:
			return err
		case record.Version == 0:
			return ErrUnknownHeld
		case !record.Value.ReleasedAt.IsZero():
			return ErrReleased
		}
		queue, err := docstore.Load[heldQueue](ctx, w.Documents.Store, docstore.Ref{Scope: org, Kind: KindHeldQueue, ID: record.Value.Meter})
		queue.Value.Waiting--
		a.Attach(queue.Next())
		a.Attach(record.Removal(), account.Difference{Field: "held." + id, From: fmt.Sprintf("%d %s", record.Value.Quantity, record.Value.Meter)})
		return err
	})
	return err
}
