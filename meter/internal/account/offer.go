package account

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/dates"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

// An Offer is what a catalog sells, and when the fleet moved to it. The store has the
// latest, so that nodes give the same terms the same place in the order, and a restart
// adds no run to any counter.
type Offer struct {
	Digest string    `json:"digest"`
	Since  time.Time `json:"since"`
}

// after is the offer, put off if need be until it sorts after another.
func (o Offer) after(other Offer) Offer {
	return Offer{o.Digest, dates.Later(o.Since.UTC(), other.Since.Add(time.Millisecond))}
}

// reaches reports whether the offer is the other one, or a later one.
func (o Offer) reaches(other Offer) bool {
	return o.Since.After(other.Since) || (o.Digest == other.Digest && o.Since.Equal(other.Since))
}

// LoadOffer makes an offer the fleet's, as a node moves to it from its last. If the
// fleet has moved to it already, that date stands. Without the store, the node's own
// does until [Accounts.ReviewOffer] can store it.
func (as *Accounts) LoadOffer(ctx context.Context, last, next Offer) Offer {
	last = as.credible(last)
	next = next.after(last)
	return as.agreeOn(ctx, next, func(stored Offer) bool { return stored.Digest == next.Digest && stored.reaches(last) })
}

// ReviewOffer stores a node's offer if the store has only an earlier one, and takes
// a later date that the fleet has given it.
func (as *Accounts) ReviewOffer(ctx context.Context, own Offer) Offer {
	if as.credible(own) != own {
		return as.LoadOffer(ctx, Offer{}, Offer{own.Digest, as.Now()})
	}
	return as.agreeOn(ctx, own, func(stored Offer) bool { return stored.reaches(own) })
}

// credible drops an offer that a wrong clock has dated, since no later one could be put after it in time.
func (as *Accounts) credible(o Offer) Offer {
	if o.Since.After(as.Now().Add(time.Hour)) {
		return Offer{}
	}
	return o
}

// agreeOn stores an offer unless the stored one stands, and returns it as the store dates it.
func (as *Accounts) agreeOn(ctx context.Context, own Offer, stands func(stored Offer) bool) Offer {
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	var stored docstore.Versioned[Offer]
	err := docstore.RetryConflicts(ctx, func() (err error) {
		stored, err = docstore.Load[Offer](ctx, as.Documents.Store, docstore.Ref{Kind: "offer", ID: "catalog"})
		if stored.Value = as.credible(stored.Value); err != nil || stands(stored.Value) {
			return err
		}
		stored.Value = own.after(stored.Value)
		return as.Documents.Save(ctx, stored.Next())
	})
	if err != nil || stored.Value.Digest != own.Digest {
		return own
	}
	return stored.Value
}
