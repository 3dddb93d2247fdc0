package meter

import (
	"context"
	"time"
)

// attributionLife outlasts a call to Stripe and its webhook.
const attributionLife = 2 * time.Minute

// An attribution says whose doing the next changes from Stripe are.
type attribution struct {
	Actor  string    `json:"actor"`
	Reason string    `json:"reason"`
	Until  time.Time `json:"until"`
}

func attributionRef(org string) Ref { return Ref{org, "attribution", "stripe"} }

// Attribute has what comes from Stripe audited as somebody's doing, on whichever
// node hears of it first. That lasts until a call with nil, or two minutes.
func (e *Engine) Attribute(ctx context.Context, org string, to *Origin) error {
	return RetryConflicts(ctx, func() error {
		stored, err := Load[attribution](ctx, e.store, attributionRef(org))
		if err != nil {
			return err
		}
		if stored.Value = (attribution{}); to != nil {
			stored.Value = attribution{to.Actor, to.Reason, e.now().Add(attributionLife)}
		}
		return e.store.Put(ctx, stored.Next())
	})
}

// behindStripe falls back on Stripe itself; a store that is away fails the change anyway.
func (e *Engine) behindStripe(ctx context.Context, org string) Origin {
	stored, _ := Load[attribution](ctx, e.store, attributionRef(org))
	if e.now().Before(stored.Value.Until) {
		return Origin{Actor: stored.Value.Actor, Reason: stored.Value.Reason}
	}
	return ByStripe
}

// Note audits something done for an org that its account does not show.
func (e *Engine) Note(ctx context.Context, by Origin, org, action string, diff ...Difference) error {
	_, err := e.change(ctx, by, org, action, func(a *Account) error {
		a.attached.diff = append(a.attached.diff, diff...)
		return nil
	})
	return err
}
