package meter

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
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	kindHeld      = "held"
	kindHeldQueue = "held_queue" // by meter

	// MaxHeld bounds the items that wait on one meter of one org.
	MaxHeld = 10_000
)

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

func heldRef(org, meter string, place int64) Ref {
	return Ref{Scope: org, Kind: kindHeld, ID: fmt.Sprintf("%s:%012d", meter, place)}
}

// reserveOrHold is reserveFor, with the verdict held for work that must wait:
// for room, or behind work that came before it.
func (e *Engine) reserveOrHold(ctx context.Context, ask Ask, meter *catalog.Meter, what reservation) (*Ticket, Verdict, error) {
	if !meter.Holds {
		return e.reserveFor(ctx, ask, meter, what)
	}
	queue, err := Load[heldQueue](ctx, e.store, Ref{Scope: ask.Org, Kind: kindHeldQueue, ID: ask.Meter})
	if err != nil {
		return nil, Verdict{}, err
	}
	t, verdict, err := e.reserveFor(ctx, ask, meter, what)
	if err != nil || !t.waits(ask, verdict, queue.Value.Waiting > 0) {
		return t, verdict, err
	}
	t.Cancel()
	return t, heldVerdict(t.view.Catalog, verdict, queue.Value), nil
}

func (t *Ticket) waits(ask Ask, verdict Verdict, othersWait bool) bool {
	holds := func(tk take) bool { return tk.quota.Over == catalog.Hold && ask.Quantity <= tk.quota.Limit }
	if verdict.Verdict == answer.OK {
		// What only credits can pay for might never be released, and would block the queue.
		tooLarge := func(tk take) bool { b := tk.quota.basis; return b.hard && ask.Quantity > b.bound.Limit+b.bound.Cap }
		return othersWait && !slices.Contains(t.view.Account.ReleaseOff, ask.Meter) && !slices.ContainsFunc(t.takes, tooLarge)
	}
	return t.verdict.Cause == QuotaExceeded && !slices.ContainsFunc(t.takes, func(tk take) bool { return tk.refused && !holds(tk) })
}

func heldVerdict(cat *catalog.Catalog, v Verdict, queue heldQueue) Verdict {
	if queue.Waiting < MaxHeld {
		return Verdict{Verdict: answer.Held, Remaining: new(int64), UpgradeHint: v.UpgradeHint}
	}
	return answer.Refused(cat, &Refusal{
		Cause: QuotaExceeded, UpgradeHint: v.UpgradeHint, Detail: fmt.Sprintf("The quota is spent, and %d items are held already, the most allowed.", MaxHeld),
	}, 0)
}

// hold stores an item at the end of its queue, and its receipt with it.
func (e *Engine) hold(ctx context.Context, ask Ask, wanted Verdict) (verdict Verdict, err error) {
	item := heldRecord{HeldItem: HeldItem{
		Org: ask.Org, Meter: ask.Meter, Quantity: ask.Quantity, IdempotencyKey: ask.IdempotencyKey,
		Metadata: json.RawMessage(ask.Metadata), HeldAt: e.now().UTC(),
	}, Attempt: rand.Text()[:13]}
	err = RetryConflicts(ctx, func() error {
		queue, err := Load[heldQueue](ctx, e.store, Ref{Scope: ask.Org, Kind: kindHeldQueue, ID: ask.Meter})
		if verdict = heldVerdict(e.Catalog(), wanted, queue.Value); err != nil || verdict.Verdict != answer.Held {
			return err
		}
		record := Versioned[heldRecord]{Ref: heldRef(ask.Org, ask.Meter, queue.Value.Tail), Value: item}
		record.Value.ID, record.Value.Place, verdict.HeldID = record.Ref.ID, queue.Value.Tail, record.Ref.ID
		queue.Value.Tail++
		queue.Value.Waiting++
		docs := []rollup.Document{queue.Next(), record.Next()}
		if ask.IdempotencyKey != "" {
			receipt, _ := answer.NewReceipt(ask, answer.Consume, verdict)
			docs = append(docs, receipt)
		}
		put := func() error { return e.documents.Save(ctx, docs...) }
		if queue.Value.Waiting == 1 { // otherwise its release is on the agenda already
			err = e.agenda.Around(ctx, ask.Org, put)
		} else {
			err = put()
		}
		if errors.Is(err, ErrConflict) {
			return e.afterLosingAPlace(ctx, ask, record, &verdict)
		}
		return err
	})
	return verdict, err
}

// afterLosingAPlace returns ErrConflict unless the work is in the queue after
// all: by a write whose reply was lost, or by a twin under the same key.
func (e *Engine) afterLosingAPlace(ctx context.Context, ask Ask, record Versioned[heldRecord], verdict *Verdict) error {
	if ask.IdempotencyKey == "" {
		stored, err := Load[heldRecord](ctx, e.store, record.Ref)
		if err == nil && stored.Value.Attempt != record.Value.Attempt {
			return ErrConflict
		}
		return err
	}
	first, err := Load[answer.Receipt](ctx, e.store, answer.ReceiptRef(ask))
	if err != nil {
		return err
	}
	if first.Version == 0 {
		return ErrConflict
	}
	*verdict, err = first.Value.Answer(ask, answer.Consume)
	return err
}

// Held lists the work that waits, by meter and then in order. An empty meter
// stands for all.
func (e *Engine) Held(ctx context.Context, org, meter, cursor string, limit int) (items []HeldItem, next string, err error) {
	if _, err := e.accounts.Stored(ctx, org); err != nil {
		return nil, "", err
	}
	if cat := e.Catalog(); meter != "" && cat.Meter(meter) == nil {
		return nil, "", account.UnknownMeter(cat, meter)
	}
	queues, err := e.heldQueues(ctx, org)
	// An id has a colon after its meter, and sorts accordingly.
	slices.SortFunc(queues, func(a, b Versioned[heldQueue]) int { return strings.Compare(a.Ref.ID+":", b.Ref.ID+":") })
	for _, queue := range queues {
		if name := queue.Ref.ID; err == nil && len(items) <= limit && (meter == "" || name == meter) {
			var page []HeldItem
			page, _, err = Page[HeldItem](ctx, e.store, ListQuery{
				Scope: org, Kind: kindHeld, After: max(cursor, queue.Value.beforeHead(name)), Limit: limit + 1 - len(items),
			})
			items = append(items, slices.DeleteFunc(page, func(item HeldItem) bool { return item.Meter != name })...)
		}
	}
	if len(items) > limit {
		items, next = items[:limit], items[limit-1].ID
	}
	return items, next, err
}

// beforeHead is the cursor from which a list begins with what still waits.
func (q heldQueue) beforeHead(meter string) string {
	if q.Head == 0 {
		return meter + ":"
	}
	return heldRef("", meter, q.Head-1).ID
}

func (e *Engine) heldQueues(ctx context.Context, org string) (queues []Versioned[heldQueue], err error) {
	docs, err := e.store.List(ctx, ListQuery{Scope: org, Kind: kindHeldQueue, Limit: 10_000})
	for _, doc := range docs {
		queue, err := Decode[heldQueue](doc)
		if err != nil {
			return nil, err
		}
		queues = append(queues, queue)
	}
	return queues, err
}

// CancelHeld takes an item out of its queue, uncharged.
func (e *Engine) CancelHeld(ctx context.Context, by Origin, org, id string) error {
	_, err := e.accounts.Change(ctx, by, org, "held.cancel", func(a *account.Draft) error {
		record, err := Load[heldRecord](ctx, e.store, Ref{Scope: org, Kind: kindHeld, ID: id})
		switch {
		case err != nil:
			return err
		case record.Version == 0:
			return ErrUnknownHeld
		case !record.Value.ReleasedAt.IsZero():
			return ErrReleased
		}
		queue, err := Load[heldQueue](ctx, e.store, Ref{Scope: org, Kind: kindHeldQueue, ID: record.Value.Meter})
		queue.Value.Waiting--
		a.Attach(queue.Next())
		a.Attach(record.Removal(), Difference{Field: "held." + id, From: fmt.Sprintf("%d %s", record.Value.Quantity, record.Value.Meter)})
		return err
	})
	return err
}
