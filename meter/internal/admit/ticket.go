package admit

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
	"github.com/tollgate-gw/tollgate/rollup"
)

// softPatience is how long a request waits for the store when only the rate
// limit or the figures of a soft quota depend on it.
const softPatience = time.Second

// The refusals that are not the org's doing.
var (
	RefuseUnchecked  = account.Refusal{Cause: account.Unavailable, Detail: "Limits cannot be checked just now.", RetryAfter: time.Second}
	RefuseUnrecorded = account.Refusal{Cause: account.Unavailable, Detail: "Usage cannot be recorded just now.", RetryAfter: time.Second}

	refuseKey        = account.Refusal{Cause: account.InvalidKey, Detail: "The API key is missing, unknown, expired or revoked. Send a valid one as a Bearer token or in X-API-Key."}
	refuseUnreadable = account.Refusal{Cause: account.Unavailable, Detail: "The stored record of this key or its org is unreadable. The API's operator has to mend it."}
)

// A Ticket is one request's way through the gate. It can be used again, which is how
// the request path avoids allocating. A refusal that it returns is valid until then.
type Ticket struct {
	view.Order

	gate    *Gate
	org     *org
	key     string // its id
	decided chan struct{}
	intent  *Intent // while there is one to resolve

	verdict   *account.Refusal
	refusal   account.Refusal
	violated  []string
	standings []Standing

	fx    effects
	event rollup.Event
}

// Identify starts a ticket for the holder of an API key.
func (g *Gate) Identify(t *Ticket, secret []byte) *account.Refusal {
	o, key, now, err := g.Callers.ByKey(secret, g.Now)
	t.gate, t.org, t.key, t.intent, t.standings = g, o, key, nil, t.standings[:0]
	switch t.Clear(nil, lease.Call); {
	case o != nil:
		t.View, t.At = g.viewOf(o, now)
		return nil
	case err == nil:
		return t.Refuse(refuseKey)
	case docstore.IsUnreadable(err):
		return t.Refuse(refuseUnreadable)
	default:
		return t.Refuse(RefuseUnchecked)
	}
}

// Begin starts a ticket for work that has no key.
func (g *Gate) Begin(ctx context.Context, id string) (*Ticket, error) {
	o, err := g.Callers.ByID(ctx, id, func() error {
		_, err := g.Accounts.Stored(ctx, id)
		return err
	})
	if err != nil {
		return nil, err
	}
	t := &Ticket{gate: g, org: o}
	t.View, t.At = g.viewOf(o, g.Now())
	return t, nil
}

// Org is the id of the ticket's org.
func (t *Ticket) Org() string { return t.org.ID }

// TermsSince is when the org's account last changed in what bears on its entitlements.
func (t *Ticket) TermsSince() time.Time { return t.org.TermsSince() }

// InFlight is where the caller may count the org's requests on this node.
func (t *Ticket) InFlight() *atomic.Int64 { return &t.org.State.inFlight }

// Allow checks that the org's state lets a request with this HTTP method
// through, and that it has the module if one is named.
func (t *Ticket) Allow(module string, method []byte) *account.Refusal {
	switch rights := t.View.Entitlements; {
	case rights.Plan == nil:
		return t.Refuse(account.RefuseNoPlan(rights))
	case !account.Open(rights, module, method):
		return t.Refuse(account.RefuseLapsed(rights))
	case module != "" && rights.Module(module) != account.ModuleOn:
		refusal, _ := account.RefuseModule(rights, module)
		return t.Refuse(refusal)
	default:
		return nil
	}
}

// Reserve takes what its mode does of every charge, or nothing. It waits for the
// store only when this node's leases do not decide the matter.
func (t *Ticket) Reserve(mode lease.Mode, charges []catalog.Charge) *account.Refusal {
	if len(charges) > 0 && t.gate.Journal.Err() != nil {
		return t.Refuse(RefuseUnrecorded)
	}
	return t.submit(func(v *view.View) {
		if v.Plan == nil {
			t.Clear(v, mode)
			t.Refuse(account.RefuseNoPlan(v.Entitlements))
		} else if lacking := t.Plan(v, mode, charges); lacking != nil {
			t.Refuse(account.RefuseMeter(v.Entitlements, lacking.Name))
		}
	})
}

// ReserveUsage is Reserve for events that have happened, which no quota refuses.
func (t *Ticket) ReserveUsage(usage []view.Usage) (r view.Recording, refusal *account.Refusal) {
	refusal = t.submit(func(v *view.View) {
		if r = t.PlanUsage(v, t.At, usage); v.LacksPlan() { // they would have no terms, and never be billed
			t.Refuse(account.RefuseNoPlan(v.Entitlements))
		}
	})
	return r, refusal
}

// submit has plan fill in the order, or refuse it, and does so again if the terms change while it waits.
func (t *Ticket) submit(plan func(*view.View)) *account.Refusal {
	g, o := t.gate, t.org
	for t.Owner, t.Outcome = t, lease.Waiting; ; t.At = g.Now() {
		waits := false
		g.step(o, &t.fx, func(m *lease.Machine) {
			var v *view.View
			v, t.At = g.viewOf(o, t.At)
			now := lease.Time{Now: t.At, Tick: g.ticks.Load()}
			o.State.setView(v, now, &t.fx)
			t.verdict = nil
			if plan(v); t.verdict == nil && o.State.forgotten {
				t.Refuse(RefuseUnchecked)
			}
			if t.verdict == nil {
				m.Submit(&t.Request, now, &t.fx.Effects)
				waits = t.Outcome == lease.Waiting
			}
			if !waits {
				t.conclude(m)
			} else if t.decided == nil {
				t.decided = make(chan struct{}, 1)
			}
		})
		if !waits || t.await() != lease.Outdated {
			return t.verdict
		}
	}
}

// await blocks until the ticket is decided, by the store or by its silence.
func (t *Ticket) await() lease.Outcome {
	g := t.gate
	g.metrics.waits.Inc()
	timer := time.NewTimer(max(softPatience, 2*g.RecallWait)) // a recall under way is no outage
	defer timer.Stop()
	for {
		select {
		case <-t.decided:
			return t.Outcome
		case <-timer.C:
		}
		g.step(t.org, &t.fx, func(m *lease.Machine) { m.LosePatience(&t.Request, g.time(), &t.fx.Effects) })
		timer.Reset(docstore.Timeout + g.RecallWait)
	}
}

func (t *Ticket) wake(m *lease.Machine) {
	t.conclude(m)
	t.decided <- struct{}{}
}

// Refuse makes a refusal the ticket's verdict.
func (t *Ticket) Refuse(r account.Refusal) *account.Refusal {
	r.Deny.Code = cmp.Or(r.Deny.Code, t.gate.Edition.Load().Catalog.Codes[string(r.Cause)])
	t.refusal, t.verdict = r, &t.refusal
	return t.verdict
}

// Refusal is the last that the ticket got, or nil if it was admitted.
func (t *Ticket) Refusal() *account.Refusal { return t.verdict }
