package meter

import (
	"context"

	"github.com/tollgate-gw/tollgate/meter/internal/status"
	"github.com/tollgate-gw/tollgate/meter/internal/tend"
)

// An OrgStatus is an org's entitlements beside what it has used.
type OrgStatus = status.OrgStatus

// A QuotaStatus is one quota and how much of it is used.
type QuotaStatus = status.QuotaStatus

// A Listener follows what happens to orgs, to tell people of it.
type Listener = tend.Listener

// Status reads an org's state from the store. It includes all that this node
// has counted, and what other nodes had counted a second ago.
func (e *Engine) Status(ctx context.Context, org string) (OrgStatus, error) {
	return e.status.Status(ctx, org)
}

// Tend does what the clock and changes to orgs call for, until ctx ends: it
// writes down what came due, releases held work, and tells the listener.
// Access never waits for it.
func (e *Engine) Tend(ctx context.Context, listener Listener) {
	(&tend.Tender{Accounts: e.accounts, Gauges: e.gauges, Work: e.work}).Tend(ctx, listener)
}
