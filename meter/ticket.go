package meter

import (
	"context"
	"sync/atomic"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/admit"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
)

// A Ticket is one request's way through the meter: [Engine.Identify], Allow,
// Reserve, then Settle or Cancel. It can be used again, which is how the
// request path avoids allocating. A Refusal that it returns is valid until then.
type Ticket struct {
	inner admit.Ticket
}

// What tickets take and give.
type (
	// A Standing is where an org stands on its rate limit, or on the tightest quota of a meter.
	Standing = admit.Standing
	// A Use is what the ledger keeps about a request besides its cost.
	Use = admit.Use
	// A Rehearsal is how a request would fare.
	Rehearsal = admit.Rehearsal
	// A Step is one check on a request's way, in words.
	Step = admit.Step
	// A Cost is what a request takes of one meter.
	Cost = admit.Cost
)

// Identify starts a ticket for the holder of an API key.
func (e *Engine) Identify(t *Ticket, secret []byte) *Refusal {
	return e.gate.Identify(&t.inner, secret)
}

// Org is the id of the key's org.
func (t *Ticket) Org() string { return t.inner.Org() }

// InFlight is where the caller may count the org's requests on this node.
func (t *Ticket) InFlight() *atomic.Int64 { return t.inner.InFlight() }

// Plan is the name of the org's plan.
func (t *Ticket) Plan() string { return t.inner.View.Account.Plan }

// Allow checks that the org's state lets a request with this HTTP method
// through, and that it has the module if one is named.
func (t *Ticket) Allow(module string, method []byte) *Refusal { return t.inner.Allow(module, method) }

// Reserve takes a rate token and every charge, or nothing. It waits for the
// store only when this node's leases do not decide the matter.
func (t *Ticket) Reserve(charges []catalog.Charge) *Refusal {
	return t.inner.Reserve(lease.Call, charges)
}

// Check says whether the quotas have room for the charges, and takes nothing.
// It leaves the rate limit to Reserve, since a token cannot be put back.
func (t *Ticket) Check(charges []catalog.Charge) *Refusal {
	return t.inner.Reserve(lease.Check, charges)
}

// Settle records the charges whose cost is known, and spends them from their
// leases. cost is asked only about charges with a ResponseHeader; those that
// it does not know stay reserved for another call. On an error nothing was
// recorded, and the reply must not reach the client as a success.
func (t *Ticket) Settle(use Use, cost func(*catalog.Charge) (quantity int64, known bool)) error {
	return t.inner.Settle(use, cost)
}

// Promise journals that the charges which are still reserved cost their reservation
// if the node dies before the next Settle or Cancel. Call it before any of a reply
// leaves whose cost is not known yet.
func (t *Ticket) Promise(use Use) error { return t.inner.Promise(use) }

// Unsettled reports whether any charge is still reserved.
func (t *Ticket) Unsettled() bool { return t.inner.Reserved() }

// Cancel gives back whatever is still reserved. The rate token stays spent.
func (t *Ticket) Cancel() { t.inner.Cancel() }

// Standings are as of the last call on the ticket.
func (t *Ticket) Standings() []Standing { return t.inner.Standings() }

// Rehearse takes a ticket through Allow and Check for an org's request, looks
// at its rate limit, and spends nothing.
func (e *Engine) Rehearse(ctx context.Context, org, method string, route *catalog.Route) (r Rehearsal, err error) {
	return e.gate.Rehearse(ctx, org, method, route)
}
