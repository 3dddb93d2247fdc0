package follow

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// EventKind is the kind of the documents that hold events, in the store and
	// in the ledger. [DecodeEvent] reads one.
	EventKind = "stripe_event"
	// EventLife is how long the store keeps an event: longer than Stripe lists or
	// resends it. The ledger keeps it for good.
	EventLife = 35 * 24 * time.Hour

	forgetAtOnce = 100
)

// An Event is one of Stripe's, from a webhook or from the sweep.
type Event struct {
	ID         string    `json:"id"`
	Type       string    `json:"type"`
	Created    time.Time `json:"created"`
	ReceivedAt time.Time `json:"received_at"`
	Swept      bool      `json:"swept,omitempty" doc:"The sweep found it before any webhook brought it."`
	Customer   string    `json:"customer,omitempty"`
	ObjectID   string    `json:"object_id,omitempty" doc:"What it is about: for a thin event, its related object."`
	// Raw is the whole event as it came, in whatever API version that was.
	Raw json.RawMessage `json:"raw"`
}

// storedEvent keeps the bytes, which JSON within JSON would not.
type storedEvent struct {
	Event
	Raw string `json:"raw"`
}

func (s storedEvent) event() Event {
	s.Event.Raw = json.RawMessage(s.Raw)
	return s.Event
}

// DecodeEvent reads a document of [EventKind].
func DecodeEvent(doc rollup.Document) (Event, error) {
	stored, err := meter.Decode[storedEvent](doc)
	return stored.Value.event(), err
}

// Expired reports whether a document is an event that only the ledger still keeps.
func Expired(doc rollup.Document, now time.Time) bool {
	return doc.Kind == EventKind && doc.ID < eventKey(now.Add(-EventLife), "")
}

// An event's key sorts by age, and is the same however the event arrives.
func eventKey(created time.Time, id string) string {
	return fmt.Sprintf("%012d_%s", created.Unix(), id)
}

// Ids go in the store's keys.
var stripeID = regexp.MustCompile(`^[A-Za-z0-9_-]{1,255}$`)

// parseEvent reads only what every API version, and a thin event, has in the same place.
func parseEvent(raw []byte, now time.Time) (e Event, live bool, err error) {
	var envelope struct {
		ID, Type string
		Livemode bool
		Created  json.RawMessage
		Data     struct {
			Object struct {
				ID, Object string
				Customer   json.RawMessage
			}
		}
		Related struct{ ID string } `json:"related_object"`
	}
	if err := json.Unmarshal(raw, &envelope); err != nil {
		return e, false, err
	}
	object := envelope.Data.Object
	e = Event{ID: envelope.ID, Type: envelope.Type, ReceivedAt: now.UTC(), ObjectID: cmp.Or(object.ID, envelope.Related.ID), Raw: raw}
	var unix int64
	if json.Unmarshal(envelope.Created, &unix) == nil {
		e.Created = stripeapi.Time(unix)
	} else if json.Unmarshal(envelope.Created, &e.Created) == nil {
		e.Created = e.Created.UTC()
	}
	var expanded struct{ ID string }
	if object.Object == "customer" {
		e.Customer = object.ID
	} else if json.Unmarshal(object.Customer, &e.Customer) != nil && json.Unmarshal(object.Customer, &expanded) == nil {
		e.Customer = expanded.ID
	}
	if !stripeID.MatchString(e.ID) || e.Type == "" || e.Created.Unix() <= 0 || e.Created.Year() > 9999 || (e.Customer != "" && !stripeID.MatchString(e.Customer)) {
		return e, false, errors.New("its id, type, created or customer is missing or malformed")
	}
	return e, envelope.Livemode, nil
}

// promptingTypes start the types of the events after which an org may have other rights.
var promptingTypes = []string{
	"customer.subscription.", "customer.deleted", "customer.discount.", "subscription_schedule.",
	"checkout.session.completed", "checkout.session.async_payment_",
	"invoice.paid", "invoice.payment_", "invoice.voided", "invoice.marked_uncollectible",
}

func (e *Event) prompts() bool {
	return e.Customer != "" && slices.ContainsFunc(promptingTypes, func(prefix string) bool { return strings.HasPrefix(e.Type, prefix) })
}

// accept stores an event together with the work that it calls for. A repeat only
// wakes the agendas for work that still waits, in case the node that stored it
// died before it could.
func (f *Follower) accept(ctx context.Context, e Event) (isNew bool, err error) {
	err = meter.RetryConflicts(ctx, func() error {
		isNew, err = f.storeEvent(ctx, e)
		return err
	})
	if err == nil && !isNew {
		if waits, err := f.workWaits(ctx, cmp.Or(e.Customer, noCustomer)); !waits {
			return false, err
		}
	}
	if err == nil && e.prompts() {
		err = f.wake(ctx, f.refreshes, e.Customer)
	}
	if err == nil && len(f.observers) > 0 {
		err = f.wake(ctx, f.tellings, cmp.Or(e.Customer, noCustomer))
	}
	return isNew, err
}

func (f *Follower) workWaits(ctx context.Context, customer string) (bool, error) {
	p, err := meter.Load[prompt](ctx, f.store, promptRef(customer))
	if err != nil || p.Version > 0 {
		return err == nil, err
	}
	news, err := f.store.List(ctx, meter.ListQuery{Kind: untoldRef(customer, "").Kind, Limit: 1})
	return len(news) > 0, err
}

func (f *Follower) storeEvent(ctx context.Context, e Event) (isNew bool, err error) {
	stored, err := meter.Load[storedEvent](ctx, f.store, meter.Ref{Kind: EventKind, ID: eventKey(e.Created, e.ID)})
	if err != nil || stored.Version > 0 {
		return false, err
	}
	stored.Value = storedEvent{e, string(e.Raw)}
	docs := []rollup.Document{stored.Next()}
	if e.prompts() {
		doc, err := f.nextPrompt(ctx, e.Customer, e)
		if err != nil {
			return false, err
		}
		docs = append(docs, doc)
	}
	var record rollup.Record
	record.AddDocument(docs[0])
	if len(f.observers) > 0 {
		news := meter.Versioned[untold]{Ref: untoldRef(cmp.Or(e.Customer, noCustomer), stored.Ref.ID+"_"+nonce()), Value: untold{Event: stored.Ref.ID}}
		docs = append(docs, news.Next())
		record.AddDocument(docs[len(docs)-1])
	}
	// The journal comes first, so that no crash leaves the ledger without its copy.
	if err := f.cfg.Engine.Documents().Journal.Append(&record); err != nil {
		f.cfg.Log.Error("the ledger will have no copy of an event from Stripe", "event", e.ID, "error", err)
	}
	return true, f.store.Put(ctx, docs...)
}

func (f *Follower) wake(ctx context.Context, agenda *meter.Agenda, subject string) error {
	defer agenda.Nudge(subject)
	return agenda.Wake(ctx, subject, f.thisSecond())
}

func nonce() string { return rand.Text()[:13] }

// forgetOldEvents does a bounded share of the work, and reports whether any is left.
func (f *Follower) forgetOldEvents(ctx context.Context) (more bool, err error) {
	old, err := f.store.List(ctx, meter.ListQuery{Kind: EventKind, After: eventKey(f.cfg.Now().Add(-EventLife), ""), Descending: true, Limit: forgetAtOnce})
	if err != nil || len(old) == 0 {
		return false, err
	}
	for i := range old {
		old[i].Version, old[i].Body = old[i].Version+1, ""
	}
	return len(old) == forgetAtOnce, f.store.Put(ctx, old...)
}
