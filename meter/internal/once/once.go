// Package once counts the work that does not pass the proxy, each piece once
// however often it is sent: consumes with an idempotency key, held work, and
// ingested events.
//
// The store says which copy is the first, and the journal has the event; no step
// writes both. So what would be counted is journaled before the store is asked.
// Whoever has that note, now or after a crash, can ask again and get the same answer.
package once

import (
	"context"
	"fmt"
	"sync"

	"golang.org/x/sync/singleflight"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/admit"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
)

// Work is one node's part in that.
type Work struct {
	*account.Accounts
	Gate  *admit.Gate
	Mark  func(ctx context.Context, attempt string, marks []memo.Mark) error
	Guard *repair.Guard // nil where the store is not repaired
	// Running ends when the node does, and with it the tries in the background.
	Running context.Context

	attempts singleflight.Group // keyed consumes under way
	batches  openBatches

	mu         sync.Mutex
	unresolved map[docstore.Ref]struct{} // the documents that intents wait on
}

// MeterOf checks an ask against the catalog.
func MeterOf(cat *catalog.Catalog, ask answer.Ask) (*catalog.Meter, error) {
	meter := cat.Meter(ask.Meter)
	if meter == nil {
		return nil, account.UnknownMeter(cat, ask.Meter)
	}
	most := catalog.MaxQuantity
	if meter.Kind == catalog.Gauge {
		most = catalog.MaxLimit
	}
	if ask.Quantity < 1 || ask.Quantity > most {
		return nil, &account.FieldError{Field: "quantity", Reason: fmt.Sprintf("use a whole number from 1 to %d", most)}
	}
	return meter, nil
}

func refused(r account.Refusal) error { return &account.RefusedError{Refusal: r} }
