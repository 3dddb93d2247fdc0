package gateway

import (
	"context"
	"fmt"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
)

// A Question is a request that an org might send, with a good key.
type Question struct {
	Org, Method, Host, Path string
}

// An Explanation is what the proxy would do with a request, and why.
type Explanation struct {
	Outcome    string           `json:"outcome" enum:"forwarded,refused,shadowed,answered" doc:"Shadowed is forwarded for nothing in spite of the refusal. Answered is one of the gateway's own paths."`
	Route      string           `json:"route,omitempty"`
	Steps      []meter.Step     `json:"steps" nullable:"false" doc:"In the order of the checks. Those after a refusal are left out."`
	Costs      []meter.Cost     `json:"costs,omitempty" doc:"What is charged if the upstream's answer counts."`
	Refusal    *problem.Problem `json:"refusal,omitempty" doc:"The body that the client would get."`
	RetryAfter int64            `json:"retry_after,omitempty" doc:"In seconds, where waiting helps."`
}

// Explain says what would become of a request on this node now, and changes
// nothing. It cannot foresee the upstream, nor a want of connections.
func (p *Proxy) Explain(ctx context.Context, q Question) (Explanation, error) {
	c := &call{proxy: p, routing: p.routing.Load(), method: []byte(q.Method), host: []byte(q.Host), path: []byte(q.Path)}
	if c.isWebhook() || c.isUsage() || c.isPage() {
		return Explanation{Outcome: "answered", Steps: routeStep(true, "The gateway answers this path itself, free of charge.")}, nil
	}
	unrouted := c.findRoute()
	if unrouted == nil && c.route == nil {
		unrouted = noRoute()
	}
	if unrouted != nil {
		return Explanation{Outcome: "refused", Steps: routeStep(false, unrouted.Detail), Refusal: unrouted}, nil //nolint:nilerr // a refusal is an answer
	}
	route := *c.route.Route
	matches := fmt.Sprintf("%q matches, and leads to the upstream %s.", route.Match, route.Upstream.Name)
	if route.Public {
		return Explanation{Outcome: "forwarded", Route: route.Match, Steps: routeStep(true, matches+" It is public: no key, limit or charge.")}, nil
	}
	if c.mayPassUncounted() {
		route.Charges, matches = nil, matches+" The journal is full, so its charges are dropped."
	}
	r, err := p.engine.Rehearse(ctx, q.Org, q.Method, &route)
	e := Explanation{Outcome: "forwarded", Route: route.Match, Steps: append(routeStep(true, matches), r.Steps...), Costs: r.Costs}
	if r.Refusal != nil {
		e.Outcome, e.Refusal, e.RetryAfter = "refused", problem.FromRefusal(r.Refusal), seconds(r.Refusal.RetryAfter)
		if c.inShadow() {
			e.Outcome = "shadowed"
		}
	}
	return e, err
}

func routeStep(passed bool, detail string) []meter.Step {
	return []meter.Step{{Check: "route", Passed: passed, Detail: detail}}
}
