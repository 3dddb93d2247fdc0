package follow

import (
	"context"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A prompt says that a customer has to be read again. However many events come
// before the read begins, they share it.
type prompt struct {
	// These are of the first such event.
	Created    time.Time `json:"created,omitzero"`
	ReceivedAt time.Time `json:"received_at,omitzero"`
	// Nonce keeps two writers from taking each other's write for their own.
	Nonce string `json:"nonce"`
}

func promptRef(customer string) meter.Ref { return meter.Ref{Kind: "stripe_prompt", ID: customer} }

func (f *Follower) nextPrompt(ctx context.Context, customer string, e Event) (rollup.Document, error) {
	p, err := meter.Load[prompt](ctx, f.store, promptRef(customer))
	if p.Value.ReceivedAt.IsZero() {
		p.Value.Created, p.Value.ReceivedAt = e.Created, e.ReceivedAt
	}
	p.Value.Nonce = nonce()
	return p.Next(), err
}

// prompt has a customer refreshed, whatever becomes of this node.
func (f *Follower) prompt(ctx context.Context, customer string) error {
	err := meter.RetryConflicts(ctx, func() error {
		doc, err := f.nextPrompt(ctx, customer, Event{})
		if err != nil {
			return err
		}
		return f.store.Put(ctx, doc)
	})
	if err != nil {
		return err
	}
	return f.refreshes.Wake(ctx, customer, f.thisSecond())
}

// thisSecond lets a burst share one entry in an agenda.
func (f *Follower) thisSecond() time.Time { return f.cfg.Now().Truncate(time.Second) }

func (f *Follower) refreshIfPrompted(ctx context.Context, customer string) (never time.Time, err error) {
	p, err := meter.Load[prompt](ctx, f.store, promptRef(customer))
	if err != nil || p.Version == 0 {
		return never, err
	}
	if err = f.refresh(ctx, customer); stripeapi.IsMissing(err) {
		err = nil // it is listed as a problem, and asking again will not help
	}
	return never, err
}

// refresh runs in the customer's turn, so an older read is never applied over a newer one.
func (f *Follower) refresh(ctx context.Context, customer string) (err error) {
	defer func() { f.metrics.refreshed(err) }()
	p, err := meter.Load[prompt](ctx, f.store, promptRef(customer))
	if err != nil {
		return err
	}
	var problems []Problem
	link, err := f.cfg.Engine.LinkOf(ctx, customer)
	if err == nil {
		problems, err = f.putInForce(ctx, link, customer, p.Value)
	}
	switch {
	case errors.Is(err, meter.ErrUnknownCustomer):
		link, problems, err = meter.Link{}, []Problem{unknownCustomer(customer)}, nil
	case stripeapi.IsMissing(err):
		problems = []Problem{missingCustomer(customer, f.cfg.Stripe.Live)}
	case err != nil:
		return err
	}
	if err := f.setProblems(ctx, link.Org, customer, problems); err != nil {
		return err
	}
	if p.Version > 0 {
		// After a conflict a newer prompt stays, with its own entry in the agenda.
		if err := f.store.Put(ctx, p.Removal()); err != nil && !errors.Is(err, meter.ErrConflict) {
			return err
		}
	}
	return err
}

func (f *Follower) putInForce(ctx context.Context, link meter.Link, customer string, p prompt) ([]Problem, error) {
	state, err := f.Read(ctx, customer)
	if err != nil {
		return nil, err
	}
	problems := state.unknownPrices()
	_, err = f.cfg.Engine.Follow(ctx, link.Org, state.subscribed(f.cfg.Engine.Catalog(), link))
	if guard, ok := errors.AsType[*meter.GuardError](err); ok {
		problems = append(problems, otherGroup(state.Deciding.ID, guard))
	} else if err != nil {
		return nil, err
	}
	state.EventCreated, state.EventReceivedAt, state.AppliedAt = p.Created, p.ReceivedAt, f.cfg.Now().UTC()
	if err := f.noteRefresh(ctx, state); err != nil {
		return nil, err
	}
	ungranted, err := f.grantPurchases(ctx, link, customer)
	return append(problems, ungranted...), err
}
