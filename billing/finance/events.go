package finance

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// ErrUnknownEvent means that no event with an id has been stored.
var ErrUnknownEvent = errors.New("no such event")

// An Event is one of Stripe's, without its body.
type Event struct {
	Created    time.Time `json:"created"`
	ID         string    `json:"id"`
	Type       string    `json:"type"`
	Org        string    `json:"org" doc:"The org that has the customer now."`
	Customer   string    `json:"stripe_customer"`
	ObjectID   string    `json:"object_id"`
	ReceivedAt time.Time `json:"received_at"`
	Swept      bool      `json:"swept" doc:"No webhook brought it before the sweep did."`
}

// eventBound sorts before the keys of the events from a time on.
func eventBound(t time.Time) string { return fmt.Sprintf("%012d", max(0, t.Unix())) }

// eachEvent visits the events with keys between two bounds. Recent ones come
// from the store in order, until visit is false. If any may have left it, all
// come from the ledger in no order.
func (r *Records) eachEvent(ctx context.Context, after, before string, visit func(key string, e follow.Event) bool) (err error) {
	decode := func(doc rollup.Document) bool {
		e, decodeErr := follow.DecodeEvent(doc)
		err = errors.Join(err, decodeErr)
		return decodeErr == nil && visit(doc.ID, e)
	}
	if after > eventBound(r.cfg.Now().Add(time.Hour-follow.EventLife)) {
		for doc, readErr := range scan.Raw(ctx, r.store, meter.ListQuery{Kind: follow.EventKind, After: after}) {
			if readErr != nil || doc.ID >= before || !decode(doc) {
				return errors.Join(readErr, err)
			}
		}
		return nil
	}
	readErr := r.cfg.Ledger.Documents(ctx, follow.EventKind, func(doc rollup.Document) {
		if err == nil && after < doc.ID && doc.ID < before {
			decode(doc)
		}
	})
	return errors.Join(readErr, err)
}

// Events returns a page of those whose type starts with a prefix, oldest first.
func (r *Records) Events(ctx context.Context, q Query, typePrefix string) (events []Event, next string, err error) {
	var customer string
	if q.Org != "" {
		account, err := r.cfg.Engine.Account(ctx, q.Org)
		if customer = account.StripeCustomer; err != nil || customer == "" {
			return nil, "", err
		}
	}
	type keyed struct {
		key string
		Event
	}
	var first []keyed
	trim := func() {
		slices.SortFunc(first, func(a, b keyed) int { return strings.Compare(a.key, b.key) })
		first = first[:min(len(first), q.Limit+1)]
	}
	err = r.eachEvent(ctx, max(eventBound(q.Range.From), q.Cursor), eventBound(q.Range.To), func(key string, e follow.Event) bool {
		if strings.HasPrefix(e.Type, typePrefix) && (customer == "" || e.Customer == customer) {
			first = append(first, keyed{key, Event{e.Created, e.ID, e.Type, "", e.Customer, e.ObjectID, e.ReceivedAt, e.Swept}})
		}
		if len(first) > 2*(q.Limit+1) {
			trim()
		}
		return len(first) <= q.Limit
	})
	if trim(); len(first) > q.Limit {
		first, next = first[:q.Limit], first[q.Limit-1].key
	}
	owners := r.owners()
	for i := 0; i < len(first) && err == nil; i++ {
		err = owners.fill(ctx, &first[i].Org, first[i].Customer)
		events = append(events, first[i].Event)
	}
	return events, next, err
}

// RawEvent returns an event's bytes as they came. Given when it was created it
// reads little; with the zero time it searches the ledger.
func (r *Records) RawEvent(ctx context.Context, id string, created time.Time) (raw []byte, err error) {
	after, before := "", lastID
	if !created.IsZero() {
		after, before = eventBound(created), eventBound(created.Add(time.Second))
	}
	err = r.eachEvent(ctx, after, before, func(_ string, e follow.Event) bool {
		if e.ID == id {
			raw = e.Raw
		}
		return raw == nil
	})
	if err == nil && raw == nil {
		err = ErrUnknownEvent
	}
	return raw, err
}
