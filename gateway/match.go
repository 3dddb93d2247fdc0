package gateway

import (
	"bytes"
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/gateway/internal/router"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

var (
	reservedPrefix  = []byte("/_tollgate/")
	refuseAmbiguous = meter.Refusal{
		Cause: "bad_request", Deny: catalog.Deny{Status: http.StatusBadRequest},
		Detail: "The API could take this request for any of several routes with different charges. Write its method and path as the API documents them.",
	}
)

// A reading is one thing that the upstream may take a request for. Most requests
// have one. "post", "?_method=PUT" or "/v1/Translate/" can add more, and then the
// request must be allowed as each and pays as the dearest.
type reading struct {
	method []byte
	route  *route
}

// match finds the route, if there is one. Like the steps after it, it has
// answered the client when it returns false.
func (c *call) match() bool {
	c.overrides = c.x.AppendMethodOverrides(c.overrides[:0])
	p := c.findRoute()
	return p == nil || c.fail(p.Status, p.Code, p.Detail)
}

func (c *call) findRoute() *problem.Problem {
	c.readings, c.ambiguous = c.readings[:0], false
	if p := c.addReadings(c.method); p != nil || len(c.readings) == 0 || bytes.HasPrefix(c.path, reservedPrefix) {
		return p
	}
	others, err := router.OtherMethods(c.method, c.overrides, c.query)
	if err != nil {
		return badRequest("The request is refused: " + err.Error() + ".")
	}
	for _, method := range others {
		before := len(c.readings)
		if p := c.addReadings(method); p != nil {
			return p
		}
		if len(c.readings) == before {
			return badRequest("The request names a second method, for which no route matches its path.")
		}
	}
	if c.route = c.readings[0].route; len(c.readings) > 1 {
		c.route, c.ambiguous = strictest(c.readings)
	}
	return nil
}

func (c *call) addReadings(method []byte) *problem.Problem {
	var err error
	if c.matches, err = c.routing.table.Match(c.matches[:0], method, c.host, c.path); err != nil {
		return badRequest("The path is refused: " + err.Error() + ".")
	}
	for _, i := range c.matches {
		c.readings = append(c.readings, reading{method, &c.routing.routes[i]})
		if c.readings[0].route.Upstream.ExactPaths {
			break
		}
	}
	return nil
}

// strictest makes one route of several readings. It leads where the first does and
// has the charges of the dearest. It is public or in shadow only if they all allow
// that, and counts any status that one of them would charge for.
func strictest(readings []reading) (r *route, ambiguous bool) {
	first := readings[0].route
	dearest, enforced := first, false
	var statuses []catalog.StatusRange
	for _, each := range readings {
		if dearest.Public && !each.route.Public || !costsAtLeast(dearest, each.route) && costsAtLeast(each.route, dearest) {
			dearest = each.route
		}
		enforced = enforced || !each.route.Public && !each.route.Shadow
		if len(each.route.Charges) > 0 && len(each.route.Statuses) == 0 {
			statuses = append(statuses, catalog.StatusRange{Low: 100, High: 399})
		} else if len(each.route.Charges) > 0 {
			statuses = append(statuses, each.route.Statuses...)
		}
	}
	merged := *dearest.Route
	merged.Upstream, merged.Statuses, merged.Shadow = first.Upstream, statuses, merged.Shadow && !enforced
	ambiguous = slices.ContainsFunc(readings, func(each reading) bool { return !costsAtLeast(dearest, each.route) })
	return &route{&merged, first.upstream, first.flights}, ambiguous
}

// costsAtLeast reports whether r charges no less than other on any meter. A cost
// known afterwards compares only with one from the same header.
func costsAtLeast(r, other *route) bool {
	for _, theirs := range other.Charges {
		if !slices.ContainsFunc(r.Charges, func(ours catalog.Charge) bool {
			return ours.Meter == theirs.Meter && ours.Quantity >= theirs.Quantity && strings.EqualFold(ours.ResponseHeader, theirs.ResponseHeader)
		}) {
			return false
		}
	}
	return true
}

// allow checks the org's state and modules for every reading.
func (c *call) allow() *meter.Refusal {
	if c.ambiguous {
		return &refuseAmbiguous
	}
	for _, r := range c.readings {
		if r.route.Public {
			continue
		}
		if refusal := c.ticket.Allow(r.route.Module, r.method); refusal != nil {
			return refusal
		}
	}
	return nil
}

func badRequest(detail string) *problem.Problem {
	return problem.New(http.StatusBadRequest, "bad_request", detail)
}

func noRoute() *problem.Problem {
	return problem.New(http.StatusNotFound, "no_route", "No route matches this method and path.")
}
