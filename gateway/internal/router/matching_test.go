package router_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/router"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func tableOf(patterns ...string) *router.Table {
	var routes []*catalog.Route
	for _, pattern := range patterns {
		routes = append(routes, &catalog.Route{Match: pattern})
	}
	return router.New(routes)
}

// match gives the route of the path as it is written, or -1.
func match(table *router.Table, method, host, path string) (int, error) {
	found, err := table.Match(nil, []byte(method), []byte(host), []byte(path))
	return append(found, -1)[0], err
}

func get(table *router.Table, host, path string) (int, error) { return match(table, "GET", host, path) }

type routeIndex int

func (routeIndex) ServeHTTP(http.ResponseWriter, *http.Request) {}

func pick(r *rand.Rand, choices ...string) string { return choices[r.IntN(len(choices))] }

func randomPattern(r *rand.Rand) string {
	var path strings.Builder
	for i := range r.IntN(4) {
		path.WriteString("/" + pick(r, "a", "b", "c%20d", "%62", fmt.Sprintf("{x%d}", i)))
	}
	return pick(r, "", "", "GET ", "HEAD ", "POST \t") + pick(r, "", "", "", "one.test", "two.test") +
		path.String() + pick(r, "", "", "/", "/{$}", "/{rest...}")
}

func randomPath(r *rand.Rand) string {
	var path strings.Builder
	for range r.IntN(5) {
		path.WriteString("/" + pick(r, "a", "b", "%61", "c%20d", "z", "...", "%7Bx0%7D"))
	}
	if path.Len() == 0 || r.IntN(3) == 0 {
		path.WriteString("/")
	}
	return path.String()
}

func accepts(mux *http.ServeMux, pattern string, index int) (accepted bool) {
	defer func() { accepted = recover() == nil }()
	mux.Handle(pattern, routeIndex(index))
	return true
}

// Wherever ServeMux does not redirect, the table picks the same route.
func TestAgreesWithServeMux(t *testing.T) {
	matched := 0
	for seed := range uint64(300) {
		r, mux := rand.New(rand.NewPCG(seed, 1)), http.NewServeMux()
		var patterns []string
		for range 1 + r.IntN(25) {
			if pattern := randomPattern(r); accepts(mux, pattern, len(patterns)) {
				patterns = append(patterns, pattern)
			}
		}
		table := tableOf(patterns...)
		for range 100 {
			method, path := pick(r, "GET", "HEAD", "POST", "PUT"), randomPath(r)
			host := pick(r, "one.test", "one.test:8080", "two.test", "other.test", "[::1]:80")
			handler, pattern := mux.Handler(httptest.NewRequestWithContext(t.Context(), method, "http://"+host+path, nil))
			if _, served := handler.(routeIndex); !served && pattern != "" {
				continue
			}
			got, want := Must(match(table, method, host, path))(t), slices.Index(patterns, pattern)
			if got != want {
				t.Fatalf("seed %d: %s %s%s took route %d, want %d of %q", seed, method, host, path, got, want, patterns)
			}
			if got >= 0 {
				matched++
			}
		}
	}
	Equal(t, "enough requests matched to mean something", matched > 5000, true)
}

func TestSubtreeRootIsNotRedirected(t *testing.T) {
	Equal(t, "alone", Must(get(tableOf("/v1/"), "h", "/v1"))(t), -1)
	Equal(t, "under a wider route", Must(get(tableOf("/v1/", "/"), "h", "/v1"))(t), 1)
}

func TestHostMatchesInEverySpelling(t *testing.T) {
	table := tableOf("/", "api.test/", "[::1]/")
	for host, want := range map[string]int{"API.Test": 1, "api.test.": 1, "api.test.:443": 1, "[::1]": 2, "[::1]:80": 2, "": 0} {
		Equal(t, host, Must(get(table, host, "/x"))(t), want)
	}
}

func TestUnsafePathsAreRefused(t *testing.T) {
	table := tableOf("/")
	for cause, paths := range map[string][]string{
		`".." segment`: {
			"/.", "/..", "/a/./b", "/a/../b", "/a/%2e%2E/b", "/a/.%2e", "/a/..;x/b", "/a/..%3bx/b",
			`/a\..\b`, "/a%5c..%5Cb", "/a%2F..%2fb", "/a//b/../c%2Fd",
		},
		"two hex digits":     {"/%", "/a%2", "/a%zz/b"},
		`"#"`:                {"/a#b"},
		"begin with a slash": {"", "*", "a/b"},
	} {
		for _, path := range paths {
			t.Run(path, func(t *testing.T) {
				_, err := get(table, "h", path)
				Fails(t, err, cause)
			})
		}
	}
}

// No spelling gets a dear route's work at a cheap route's price.
func TestPathWithTwoRoutesIsRefused(t *testing.T) {
	table := tableOf("/v1/", "/v1/translate", "/v1/files/{name}/scan", "/open/{name}")
	for _, path := range []string{
		"/v1//translate", "//v1/translate", "/v1/%2Ftranslate", "/v1/translate;a=b", `/v1/\translate`,
		"/v1/%5ctranslate", "/v1/;x/translate", "/v1/translate;x%2Fy", "/v1/files%2Fa;x%2Fscan",
		"/v1/files//a%2Fb/scan", "/open/a%2Fb",
	} {
		t.Run(path, func(t *testing.T) {
			_, err := get(table, "h", path)
			Fails(t, err, "route depends on")
		})
	}
	for _, path := range []string{"/v1/a//b", "/v1/a%2Fb", "/v1/a;b", `/v1/a\b`, "/v1/...", "/v1/.well-known", "/v1/a..", "/v1/%23"} {
		Equal(t, path, Must(get(table, "h", path))(t), 0)
	}
}

func manyRoutes() *router.Table {
	patterns := []string{"api.test/other"}
	for i := range 499 {
		patterns = append(patterns, fmt.Sprintf("GET /v1/things%d/{id}/parts", i))
	}
	return tableOf(patterns...)
}

func TestOrdinaryPathsAllocateNothing(t *testing.T) {
	table, method, host := manyRoutes(), []byte("HEAD"), []byte("API.test:443")
	for _, path := range [][]byte{[]byte("/v1/things7/a%20b/parts"), []byte("/v1/thing%737/1/parts"), []byte("/v1/things7/AbC.d/parts")} {
		found := make([]int, 0, 1)
		Equal(t, "allocations", testing.AllocsPerRun(100, func() { found, _ = table.Match(found[:0], method, host, path) }), 0)
		Equal(t, "routes", found, []int{8})
	}
}

func BenchmarkMatchAmong500(b *testing.B) {
	table, method, host, path := manyRoutes(), []byte("GET"), []byte("other.test"), []byte("/v1/things400/12345/parts")
	var found []int
	for b.Loop() {
		if found, _ = table.Match(found[:0], method, host, path); found[0] != 401 {
			b.Fatal(found)
		}
	}
}
