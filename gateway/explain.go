package gateway

import (
	"bytes"
	"context"
	"fmt"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A Question is a request that an org might send, with a good key.
type Question struct {
	Org, Method, Host, Path string // the path may have a query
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
	c := &call{proxy: p, routing: p.routing.Load(), method: []byte(q.Method), host: []byte(q.Host)}
	c.path, c.query, _ = bytes.Cut([]byte(q.Path), []byte("?"))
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
	matches := fmt.Sprintf("%q matches, and leads to the upstream %s.", c.readings[0].route.Match, route.Upstream.Name)
	for _, other := range c.readings[1:] {
		matches += fmt.Sprintf(" The API may also take it for a %s to %q.", other.method, other.route.Match)
	}
	if route.Public {
		return Explanation{Outcome: "forwarded", Route: route.Match, Steps: routeStep(true, matches+" It is public: no key, limit or charge.")}, nil
	}
	if c.mayPassUncounted() {
		route.Charges, matches = nil, matches+" The journal is full, so its charges are dropped."
	}
	r, err := c.rehearse(ctx, q.Org, &route)
	e := Explanation{Outcome: "forwarded", Route: route.Match, Steps: append(routeStep(!c.ambiguous, matches), r.Steps...), Costs: r.Costs}
	if r.Refusal != nil {
		e.Outcome, e.Refusal, e.RetryAfter = "refused", problem.FromRefusal(r.Refusal), seconds(r.Refusal.RetryAfter)
		if c.inShadow() {
			e.Outcome = "shadowed"
		}
	}
	return e, err
}

// rehearse makes the checks of allow, and then those of the route's charges.
func (c *call) rehearse(ctx context.Context, org string, route *catalog.Route) (meter.Rehearsal, error) {
	if c.ambiguous {
		return meter.Rehearsal{Refusal: &refuseAmbiguous}, nil
	}
	method := c.method
	for _, each := range c.readings {
		if len(c.readings) == 1 || each.route.Public {
			continue
		}
		if each.route.Match == route.Match {
			method = each.method
		}
		r, err := c.proxy.engine.Rehearse(ctx, org, string(each.method), &catalog.Route{Module: each.route.Module})
		if err != nil || r.Refusal != nil && r.Refusal.Cause != meter.RateLimited {
			return r, err
		}
	}
	return c.proxy.engine.Rehearse(ctx, org, string(method), route)
}

func routeStep(passed bool, detail string) []meter.Step {
	return []meter.Step{{Check: "route", Passed: passed, Detail: detail}}
}
