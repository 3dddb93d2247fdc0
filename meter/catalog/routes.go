package catalog

import (
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

var (
	headerName  = regexp.MustCompile("^[A-Za-z0-9!#$%&'*+.^_`|~-]+$")
	statusClass = regexp.MustCompile(`^([1-5])[xX][xX]$`)
	statusSpan  = regexp.MustCompile(`^([1-5]\d\d)(?: *[-–] *([1-5]\d\d))?$`)
)

func (r *reader) readRoutes(v value, shadow bool) []*Route {
	if v.is(yamltree.Null) || !v.shaped(yamltree.List, `start each route with "- ", as in - {match: /v1/, upstream: api}`) {
		return nil
	}
	var routes []*Route
	taken := patterns{mux: http.NewServeMux(), lines: map[string]int{}}
	for _, item := range v.items() {
		routes = append(routes, r.readRoute(item.called(routeName(item)), taken, shadow))
	}
	return routes
}

func routeName(v value) string {
	for _, e := range v.Entries {
		if strings.EqualFold(e.Key, "match") && e.Value.Text != "" {
			return named("route", e.Value.Text)
		}
	}
	return "the route"
}

func (r *reader) readRoute(v value, taken patterns, shadow bool) *Route {
	f := v.fields(routeKeys)
	route := &Route{
		Match:    taken.add(f.need("match", `add a pattern, such as match: "GET /v1/"`)),
		Public:   f.get("public").flag(),
		Statuses: readStatuses(f.get("statuses")),
	}
	route.Upstream, _ = r.upstreams.read(f.need("upstream", "name the upstream that serves it"))
	route.Module, _ = r.modules.read(f.get("module"))
	route.Charges = r.readCharges(f.get("charge"))
	if route.Public && route.Module != "" {
		f.get("module").fail(`remove "module" or "public"`, "%s is public, so there is no org whose modules could be checked", v)
	}
	if route.Public && len(route.Charges) > 0 {
		f.get("charge").fail(`remove "charge" or "public"`, "%s is public, so there is no org to charge", v)
	}
	route.Shadow = shadow && !route.Public
	if own := f.get("shadow"); own.given() {
		route.Shadow = own.flag()
	}
	if route.Public && route.Shadow {
		f.get("shadow").fail(`remove "shadow" or "public"`, "%s is public, so there is no refusal to shadow", v)
	}
	return route
}

func (r *reader) readCharges(v value) []Charge {
	entries, _ := v.entries("write a mapping from meter to cost, such as {api_requests: 1}")
	var charges []Charge
	for _, e := range entries {
		meter, ok := r.meters.find(e, v.owner, e.key)
		charge := readCost(e.called("the charge of " + v.owner + " on " + named("meter", e.key)))
		switch {
		case !ok:
		case meter.Kind == Gauge:
			e.fail("charge a counter, and move a gauge with /v1/consume and /v1/release", "%s charges meter %q, which is a gauge", v.owner, e.key)
		default:
			charge.Meter = meter
			charges = append(charges, charge)
		}
	}
	slices.SortFunc(charges, func(a, b Charge) int { return a.Meter.Index - b.Meter.Index })
	return charges
}

func readCost(v value) Charge {
	var c Charge
	if !v.is(yamltree.Mapping) {
		c.Quantity, _ = v.whole(1, MaxQuantity)
		return c
	}
	f := v.fields(costKeys)
	c.Quantity, _ = f.need("reserve", "say how much to set aside until the cost is known, such as reserve: 1000").whole(1, MaxQuantity)
	header := f.need("response_header", "name the header that reports the cost, or write a fixed cost as a plain number")
	var ok bool
	if c.ResponseHeader, ok = header.text(); ok && !headerName.MatchString(c.ResponseHeader) {
		header.fail("use letters, digits and hyphens, such as X-Chars", "response_header %.64q is not a valid header name", c.ResponseHeader)
	}
	return c
}

func readStatuses(v value) []StatusRange {
	const mend = "write statuses from 100 to 599 as in [2xx, 304, 400-404]"
	items := v.items()
	if v.readable() && len(items) == 0 {
		v.fail(mend+", or remove the key to charge all below 400", "%s is empty", v)
	}
	var ranges []StatusRange
	for _, item := range items {
		text, ok := item.text()
		if !ok {
			continue
		}
		span, ok := parseStatuses(text)
		if !ok {
			item.fail(mend, "%s has %.64q, which is not a status, a class or a rising range", v, text)
		}
		ranges = append(ranges, span)
	}
	return ranges
}

func parseStatuses(text string) (StatusRange, bool) {
	if statusClass.MatchString(text) {
		low := int(text[0]-'0') * 100
		return StatusRange{low, low + 99}, true
	}
	match := statusSpan.FindStringSubmatch(text)
	if match == nil {
		return StatusRange{}, false
	}
	low, _ := strconv.Atoi(match[1])
	high, err := strconv.Atoi(match[2])
	if err != nil {
		high = low
	}
	return StatusRange{low, high}, low <= high
}
