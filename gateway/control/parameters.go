package control

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
)

// readWholeQuery goes before the framework, which takes a parameter's first
// value and passes over one that it cannot decode. A lost filter would widen the answer.
func readWholeQuery(call huma.Context, next func(huma.Context)) {
	r, w := humago.Unwrap(call)
	if r.URL.RawQuery != "" {
		query, mistake := plainQuery(r.URL.RawQuery, call.Operation().Parameters)
		if mistake != "" {
			writeProblem(w, problem.New(http.StatusBadRequest, invalidRequest, mistake))
			return
		}
		r.URL.RawQuery = query
	}
	next(call)
}

// plainQuery writes a query again so that the framework reads all of it.
func plainQuery(raw string, declared []*huma.Param) (plain, mistake string) {
	pairs := strings.Split(strings.ReplaceAll(raw, ";", "%3B"), "&")
	for i, pair := range pairs {
		if pair != "" && !strings.Contains(pair, "=") {
			pairs[i] += "=true" // as the framework reads ?dry_run
		}
	}
	query, err := url.ParseQuery(strings.Join(pairs, "&"))
	if err != nil {
		return "", fmt.Sprintf("query: %v; write a %% that is meant as such as %%25", err)
	}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		values := query[name]
		i := slices.IndexFunc(declared, func(p *huma.Param) bool { return p.In == "query" && p.Name == name })
		switch {
		case len(values) == 1 || i < 0: // the framework refuses a name that it does not know
		case declared[i].Schema.Type != huma.TypeArray:
			if values = slices.Compact(values); len(values) > 1 {
				return "", fmt.Sprintf("query.%s: it is given as both %.64q and %.64q, and takes one value; make a call for each", name, values[0], values[1])
			}
			query[name] = values
		case !orEmpty(declared[i].Explode):
			query.Set(name, strings.Join(values, ","))
		}
	}
	return query.Encode(), ""
}
