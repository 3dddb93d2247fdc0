package admit

import (
	"context"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/rate"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
)

// A Step is one check on a request's way, in words.
type Step struct {
	Check  string `json:"check" enum:"route,lifecycle,module,quota,rate"`
	Passed bool   `json:"passed"`
	Detail string `json:"detail"`
}

// A Cost is what a request takes of one meter.
type Cost struct {
	Meter    string `json:"meter"`
	Quantity int64  `json:"quantity"`
	Credited int64  `json:"credited" doc:"How many of these units come from grants."`
	Billable int64  `json:"billable" doc:"How many are overage, or credits of a billable grant."`
	Estimate bool   `json:"estimate" doc:"The quantity is only reserved: the upstream's reply gives the true one."`
}

// A Rehearsal is how a request would fare.
type Rehearsal struct {
	Steps   []Step
	Costs   []Cost           // none if it is refused
	Refusal *account.Refusal // nil if it is admitted
}

// Rehearse takes a ticket through Allow and a check for an org's request, looks
// at its rate limit, and spends nothing.
func (g *Gate) Rehearse(ctx context.Context, org, method string, route *catalog.Route) (r Rehearsal, err error) {
	t, err := g.Begin(ctx, org)
	if err != nil {
		return r, err
	}
	r.Refusal = t.Allow(route.Module, []byte(method))
	if r.Steps = t.allowSteps(route.Module, r.Refusal); r.Refusal != nil {
		return r, nil
	}
	r.Refusal = t.Reserve(lease.Check, route.Charges)
	if r.Steps = append(r.Steps, t.quotaSteps()...); r.Refusal != nil {
		return r, nil
	}
	r.Steps = append(r.Steps, t.rateStep(ctx))
	if r.Refusal = t.verdict; r.Refusal != nil {
		return r, nil
	}
	for i, charge := range route.Charges {
		credited, billable := t.paidFor(i)
		r.Costs = append(r.Costs, Cost{charge.Meter.Name, charge.Quantity, credited, billable, charge.ResponseHeader != ""})
	}
	return r, nil
}

func (t *Ticket) allowSteps(module string, refusal *account.Refusal) []Step {
	if refusal != nil && refusal.Cause != account.ModuleDisabled {
		return []Step{{"lifecycle", false, refusal.Detail}}
	}
	steps := []Step{{"lifecycle", true, fmt.Sprintf("The org is on the %s plan, and its status is %s.", t.View.Account.Plan, t.View.State)}}
	switch {
	case refusal != nil:
		return append(steps, Step{"module", false, refusal.Detail})
	case module == "":
		return append(steps, Step{"module", true, "The route needs no module."})
	default:
		return append(steps, Step{"module", true, "The " + module + " module is on."})
	}
}

func (t *Ticket) quotaSteps() (steps []Step) {
	if t.verdict != nil && t.Outcome != lease.OverQuota {
		return []Step{{"quota", false, t.verdict.Detail}} // no counter refused it
	}
	t.gate.step(t.org, &t.fx, func(*lease.Machine) {
		for i := range t.Needs {
			if n, q := &t.Needs[i], t.Parts[i].Quota; q.Listed || n.Refused {
				steps = append(steps, Step{"quota", !n.Refused, describe(n, q, t.At)})
			}
		}
	})
	return steps
}

func describe(n *lease.Need, q *view.Quota, now time.Time) string {
	needs := fmt.Sprintf("It needs %d %s", n.Quantity, q.Meter.Name)
	if q.Limit == catalog.Unlimited {
		return fmt.Sprintf("%s, which have no limit (%s).", needs, q.Per)
	}
	limit, remaining, _ := n.Standing(now)
	window := string(q.Per)
	if len(q.Lots) > 0 {
		window += ", with credits"
	}
	beyond := "refused"
	switch {
	case q.Over == catalog.Warn:
		beyond = "let through, and not billed"
	case q.Over == catalog.Hold:
		beyond = "held if they come through /v1/consume; a request cannot wait, and is refused"
	case q.Over == catalog.Bill && q.Cap == catalog.Unlimited:
		beyond = "billed"
	case q.Over == catalog.Bill && n.Refused:
		beyond = fmt.Sprintf("billed, but the cap of %d has no room for this request", q.Cap)
	case q.Over == catalog.Bill:
		beyond = fmt.Sprintf("billed, up to a cap of %d", q.Cap)
	}
	return fmt.Sprintf("%s, with %d of %d left (%s). More are %s.", needs, remaining, limit, window, beyond)
}

func (t *Ticket) rateStep(ctx context.Context) Step {
	limit := t.View.Terms.Rate
	if limit == nil {
		return Step{"rate", true, "The plan has no rate limit."}
	}
	ctx, cancel := context.WithTimeout(ctx, softPatience)
	defer cancel()
	look := []rate.Draw{{Org: t.org.ID, Interval: limit.Interval(), Burst: limit.Burst}} // it needs no token, so it gets none
	t.gate.Store.Sync(ctx, nil, look)

	var ok bool
	t.gate.step(t.org, &t.fx, func(m *lease.Machine) { ok, t.Wait = m.RehearseRate(limit, &look[0], t.gate.Now()) })
	if ok {
		return Step{"rate", true, fmt.Sprintf("The rate limit of %d requests in %s has room.", limit.Limit, limit.Per)}
	}
	t.Refuse(t.View.RefuseRate()).RetryAfter = t.Wait
	return Step{"rate", false, t.verdict.Detail}
}
