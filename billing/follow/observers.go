package follow

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
)

const (
	noCustomer = "none"    // the subject of events that name none
	refreshID  = "refresh" // sorts after a customer's events
	maxFresh   = 1000
)

// An Observer hears, at least once and on some node, of what the follower does.
// After an error it hears again within a minute. No entitlement waits for it,
// and calls about one customer never overlap.
type Observer interface {
	// Stored is told of each event, whether or not its customer has an org. The
	// refresh that the event prompts may come before or after.
	Stored(ctx context.Context, e Event) error
	// Refreshed is told of a state that was put in force. Of several in quick
	// succession it may hear only the last.
	Refreshed(ctx context.Context, org string, s State) error
}

// Observe adds an observer, before the follower is used. Its name is stored to
// record what it has heard, so it must be the same on every node.
func (f *Follower) Observe(name string, o Observer) { f.observers[name] = o }

// untold is an event, or else a refresh, that some observer has yet to hear of.
type untold struct {
	Event string   `json:"event,omitempty"` // its key
	Nonce string   `json:"nonce,omitempty"` // a refresh's
	Heard []string `json:"heard,omitempty"` // the names of the observers that have
}

// A freshState saves the node that read it from asking Stripe again.
type freshState struct {
	State
	nonce string
}

func untoldRef(customer, id string) meter.Ref {
	return meter.Ref{Kind: "stripe_untold:" + customer, ID: id}
}

func (f *Follower) noteRefresh(ctx context.Context, state State) error {
	if len(f.observers) == 0 {
		return nil
	}
	fresh := freshState{state, nonce()}
	f.mu.Lock()
	if len(f.fresh) >= maxFresh {
		clear(f.fresh)
	}
	f.fresh[state.Customer] = fresh
	f.mu.Unlock()
	err := meter.RetryConflicts(ctx, func() error {
		news, err := meter.Load[untold](ctx, f.store, untoldRef(state.Customer, refreshID))
		if err != nil {
			return err
		}
		news.Value = untold{Nonce: fresh.nonce}
		return f.store.Put(ctx, news.Next())
	})
	if err != nil {
		return err
	}
	return f.wake(ctx, f.tellings, state.Customer)
}

// tell is the job that empties a customer's queue. What fails holds up nothing behind it.
func (f *Follower) tell(ctx context.Context, customer string) (never time.Time, failed error) {
	for news, err := range scan.Documents[untold](ctx, f.store, meter.ListQuery{Kind: untoldRef(customer, "").Kind}) {
		if err == nil {
			err = f.tellAll(ctx, customer, news)
		}
		failed = cmp.Or(failed, err)
	}
	return never, failed
}

func (f *Follower) tellAll(ctx context.Context, customer string, news meter.Versioned[untold]) error {
	say, err := f.telling(ctx, customer, news.Value)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(f.observers)) {
		if say == nil || slices.Contains(news.Value.Heard, name) {
			continue
		}
		if sayErr := say(f.observers[name]); sayErr != nil {
			err = errors.Join(err, sayErr)
		} else {
			news.Value.Heard = append(news.Value.Heard, name)
		}
	}
	doc := news.Removal()
	if err != nil {
		doc = news.Next()
	}
	put := f.store.Put
	if news.Value.Event != "" { // a refresh's id is used again, and the next sweep makes up for its loss
		put = f.cfg.Engine.Documents().Save
	}
	if putErr := put(ctx, doc); !errors.Is(putErr, meter.ErrConflict) { // else there was a newer refresh
		err = errors.Join(err, putErr)
	}
	return err
}

// telling is nil when there is nothing left to tell.
func (f *Follower) telling(ctx context.Context, customer string, news untold) (func(Observer) error, error) {
	if news.Event != "" {
		stored, err := meter.Load[storedEvent](ctx, f.store, meter.Ref{Kind: EventKind, ID: news.Event})
		if err != nil || stored.Version == 0 {
			return nil, err
		}
		return func(o Observer) error { return o.Stored(ctx, stored.Value.event()) }, nil
	}
	f.mu.Lock()
	fresh := f.fresh[customer]
	if fresh.nonce == news.Nonce {
		delete(f.fresh, customer)
	}
	f.mu.Unlock()
	link, err := f.cfg.Engine.LinkOf(ctx, customer)
	if err == nil && fresh.nonce != news.Nonce {
		fresh.State, err = f.Read(ctx, customer)
	}
	if errors.Is(err, meter.ErrUnknownCustomer) || stripeapi.IsMissing(err) {
		return nil, nil
	}
	return func(o Observer) error { return o.Refreshed(ctx, link.Org, fresh.State) }, err
}
