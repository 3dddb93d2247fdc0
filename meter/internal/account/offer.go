package account

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

// OfferDigest tells catalogs apart by what they sell, whatever their routes.
func OfferDigest(cat *catalog.Catalog) string {
	offer := *cat
	offer.Upstreams, offer.Routes, offer.Proxy = nil, nil, catalog.Proxy{}
	text, _ := json.Marshal(offer) // all of a catalog can be written
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:])
}

// An offer is the catalog that a node loaded last, and when the fleet first had it.
type offer struct {
	Digest string    `json:"digest"`
	Since  time.Time `json:"since"`
}

// OfferedSince says when the fleet moved to a catalog that this node loads at a time.
// Nodes that agree on that give the same terms the same place in the order, so a
// restart adds no run to any counter. Without the store it is the time given.
func (as *Accounts) OfferedSince(ctx context.Context, cat *catalog.Catalog, loaded time.Time) time.Time {
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	var stored docstore.Versioned[offer]
	digest := OfferDigest(cat)
	err := docstore.RetryConflicts(ctx, func() (err error) {
		stored, err = docstore.Load[offer](ctx, as.Documents.Store, docstore.Ref{Kind: "offer", ID: "catalog"})
		if err != nil || stored.Value.Digest == digest {
			return err
		}
		stored.Value = offer{digest, dates.Later(loaded, stored.Value.Since.Add(time.Millisecond))}
		return as.Documents.Save(ctx, stored.Next())
	})
	if err != nil || stored.Value.Since.After(loaded.Add(time.Second)) { // a clock was set back
		return loaded
	}
	return stored.Value.Since
}
