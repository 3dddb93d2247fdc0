package meter

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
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
	Costs   []Cost   // none if it is refused
	Refusal *Refusal // nil if it is admitted
}

// Rehearse takes a ticket through Allow and Check for an org's request, looks
// at its rate limit, and spends nothing.
func (e *Engine) Rehearse(ctx context.Context, org, method string, route *catalog.Route) (r Rehearsal, err error) {
	t, err := e.ticketFor(ctx, org)
	if err != nil {
		return r, err
	}
	r.Refusal = t.Allow(route.Module, []byte(method))
	if r.Steps = t.allowSteps(route.Module, r.Refusal); r.Refusal != nil {
		return r, nil
	}
	r.Refusal = t.Check(route.Charges)
	if r.Steps = append(r.Steps, t.quotaSteps(r.Refusal)...); r.Refusal != nil {
		return r, nil
	}
	step, refusal := t.rehearseRate(ctx)
	if r.Steps, r.Refusal = append(r.Steps, step), refusal; refusal == nil {
		r.Costs = t.costs()
	}
	return r, nil
}

func (t *Ticket) allowSteps(module string, refusal *Refusal) []Step {
	if refusal != nil && refusal.Cause != ModuleDisabled {
		return []Step{{"lifecycle", false, refusal.Detail}}
	}
	steps := []Step{{"lifecycle", true, fmt.Sprintf("The org is on the %s plan, and its status is %s.", t.Plan(), t.view.State)}}
	switch {
	case refusal != nil:
		return append(steps, Step{"module", false, refusal.Detail})
	case module == "":
		return append(steps, Step{"module", true, "The route needs no module."})
	default:
		return append(steps, Step{"module", true, "The " + module + " module is on."})
	}
}

func (t *Ticket) quotaSteps(refusal *Refusal) (steps []Step) {
	t.org.mu.Lock()
	defer t.org.mu.Unlock()
	if refusal != nil && !slices.ContainsFunc(t.takes, func(tk take) bool { return tk.refused }) {
		return []Step{{"quota", false, refusal.Detail}} // no counter was asked
	}
	for i, tk := range t.takes {
		if tk.source == nil && (tk.quota.Listed || tk.refused) {
			shares := t.sharesAt(i)
			refused := slices.ContainsFunc(shares, func(share take) bool { return share.refused })
			steps = append(steps, Step{"quota", !refused, describeShares(shares, t.charges[tk.charge].Quantity, refused)})
		}
	}
	return steps
}

func describeShares(shares []take, quantity int64, refused bool) string {
	q := shares[0].quota
	needs := fmt.Sprintf("It needs %d %s", quantity, q.meter.Name)
	if q.Limit == catalog.Unlimited {
		return fmt.Sprintf("%s, which have no limit (%s).", needs, q.Per)
	}
	limit, remaining, window := q.Limit, shares[0].lease.leftOf(q.Limit), string(q.Per)
	if len(shares) > 1 {
		limit, remaining = creditStanding(shares)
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
	case q.Over == catalog.Bill && refused:
		beyond = fmt.Sprintf("billed, but the cap of %d has no room for this request", q.Cap)
	case q.Over == catalog.Bill:
		beyond = fmt.Sprintf("billed, up to a cap of %d", q.Cap)
	}
	return fmt.Sprintf("%s, with %d of %d left (%s). More are %s.", needs, remaining, limit, window, beyond)
}

// rehearseRate draws a token from copies of this node's lease and the store's bucket.
func (t *Ticket) rehearseRate(ctx context.Context) (Step, *Refusal) {
	rate := t.view.Plan.Rate
	if rate == nil {
		return Step{"rate", true, "The plan has no rate limit."}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, softPatience)
	defer cancel()
	look := []Draw{{Org: t.org.id, Interval: rate.Interval(), Burst: rate.Burst}} // it needs no token, so it gets none
	t.engine.store.Sync(ctx, nil, look)

	t.org.mu.Lock()
	lease, now := t.org.rate, t.engine.moment(t.engine.now())
	if lease.alone != nil {
		lease.alone = new(*lease.alone)
	}
	t.org.mu.Unlock()
	if lease.setRate(rate); look[0].Err == nil {
		owed := tokensOwed(look[0].Debt, lease.interval)
		lease.alone = &Bucket{}
		lease.alone.Draw(&Draw{Interval: lease.interval, Burst: rate.Burst, Need: owed}, time.Unix(0, int64(now+look[0].Debt)-owed*int64(lease.interval)))
	}
	if lease.available(now) == 0 && now >= lease.retryAt {
		lease.drawAlone(now)
	}
	if lease.available(now) > 0 {
		return Step{"rate", true, fmt.Sprintf("The rate limit of %d requests in %s has room.", rate.Limit, rate.Per)}, nil
	}
	refusal := account.RefuseRate(t.view.Entitlements)
	refusal.RetryAfter = lease.retryAt - now
	return Step{"rate", false, refusal.Detail}, t.refuse(*refusal)
}

// costs asks for each charge the verdict that a consume of it would get.
func (t *Ticket) costs() (costs []Cost) {
	all := t.takes
	for i, charge := range t.charges {
		t.takes = slices.DeleteFunc(slices.Clone(all), func(tk take) bool { return tk.charge != i })
		v := t.okVerdict()
		costs = append(costs, Cost{charge.Meter.Name, charge.Quantity, v.Credited, v.Billable, charge.ResponseHeader != ""})
	}
	return costs
}
