package account

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

// attributionLife outlasts a call to Stripe and its webhook.
const attributionLife = 2 * time.Minute

// An attribution says whose doing the next changes from Stripe are.
type attribution struct {
	Actor  string    `json:"actor"`
	Reason string    `json:"reason"`
	Until  time.Time `json:"until"`
}

func attributionRef(org string) docstore.Ref {
	return docstore.Ref{Scope: org, Kind: "attribution", ID: "stripe"}
}

// Attribute has what comes from Stripe audited as somebody's doing, on whichever
// node hears of it first. That lasts until a call with nil, or two minutes.
func (as *Accounts) Attribute(ctx context.Context, org string, to *Origin) error {
	return docstore.RetryConflicts(ctx, func() error {
		stored, err := docstore.Load[attribution](ctx, as.Documents.Store, attributionRef(org))
		if err != nil {
			return err
		}
		if stored.Value = (attribution{}); to != nil {
			stored.Value = attribution{to.Actor, to.Reason, as.Now().Add(attributionLife)}
		}
		return as.Documents.Store.Put(ctx, stored.Next())
	})
}

// behindStripe falls back on Stripe itself; a store that is away fails the change anyway.
func (as *Accounts) behindStripe(ctx context.Context, org string) Origin {
	stored, _ := docstore.Load[attribution](ctx, as.Documents.Store, attributionRef(org))
	if as.Now().Before(stored.Value.Until) {
		return Origin{Actor: stored.Value.Actor, Reason: stored.Value.Reason}
	}
	return ByStripe
}

// Note audits something done for an org that its account does not show.
func (as *Accounts) Note(ctx context.Context, by Origin, org, action string, diff ...Difference) error {
	_, err := as.Change(ctx, by, org, action, func(a *Draft) error {
		a.diff = append(a.diff, diff...)
		return nil
	})
	return err
}
