package router_test

import (
	"bytes"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/router"
)

func TestLookalikes(t *testing.T) {
	patterns := []string{
		"/", "/app/", "/items", "/items/", "/items/{id}", "/items/count", "/items/count.csv", "POST /items/{id}/scan",
		"/Twice", "/twice", "/twice/{$}", "/caf%C3%A9", "GET /page", "HEAD /page", "docs.test/", "shop.test/items/",
	}
	table := tableOf(patterns...)
	for request, want := range map[string]string{
		// A path that is written as its route is has no other.
		"GET /": "/", "GET /app/": "/app/", "GET /app/A.b/": "/app/", "GET /app.js": "/", "GET /items": "/items", "GET /items/7": "/items/{id}",
		"GET /items/count": "/items/count", "GET /items/count.csv": "/items/count.csv", "GET /twice": "/twice", "HEAD /page": "HEAD /page",
		"GET /items/7/Scan": "/items/", "GET docs.test/Items": "docs.test/", "GET docs.test/": "docs.test/",

		"GET /app":               "/ | /app/",
		"GET /items/":            "/items/ | /items",
		"GET /items/Count":       "/items/{id} | /items/count",
		"GET /items/count.a.b":   "/items/{id} | /items/count",
		"GET /items/count/":      "/items/ | /items/count | /items/{id}",
		"GET /%09items.%20/.../": "/ | /items/ | /items | /items/{id}",
		"POST /items/.../Scan":   "/items/ | POST /items/{id}/scan",
		"GET /Twice":             "/Twice | /twice | /twice/{$}",
		"GET /twice/":            "/twice/{$} | /Twice | /twice",
		"GET /CAF%C3%89":         "/ | /caf%C3%A9",
		"HEAD /Page;x":           "/ | GET /page | HEAD /page",
		"GET shop.test/items/":   "shop.test/items/ | /items",
	} {
		method, target, _ := strings.Cut(request, " ")
		host, path, _ := strings.Cut(target, "/")
		var got []string
		for _, i := range Must(table.Match(nil, []byte(method), []byte(host), []byte("/"+path)))(t) {
			got = append(got, patterns[i])
		}
		Equal(t, request, strings.Join(got, " | "), want)
	}
}

// The one exception is a final slash that the path's own route asks for.
func TestTheTidiedPathsRouteIsAlwaysFound(t *testing.T) {
	differed := 0
	for seed := range uint64(300) {
		r, mux := rand.New(rand.NewPCG(seed, 2)), http.NewServeMux()
		patterns := []string{"/"}
		accepts(mux, "/", 0)
		for range 1 + r.IntN(25) {
			if pattern := randomPattern(r); accepts(mux, pattern, len(patterns)) {
				patterns = append(patterns, pattern)
			}
		}
		// A route with a capital rules out the shortcut for tidy paths.
		table, searched := tableOf(patterns...), tableOf(append(patterns, "/Unused")...)
		for range 100 {
			method, host, tidied := pick(r, "GET", "HEAD", "POST"), pick(r, "one.test", "other.test"), strings.TrimSuffix(randomPath(r), "/")
			if tidied == "" {
				continue
			}
			path := pick(r, tidied, strings.ToUpper(tidied), strings.Replace(tidied, "a", "A", 1)) + pick(r, "", "/")
			found, want := Must(table.Match(nil, []byte(method), []byte(host), []byte(path)))(t), Must(match(table, method, host, tidied))(t)
			if all := Must(searched.Match(nil, []byte(method), []byte(host), []byte(path)))(t); !slices.Equal(found, all) {
				t.Fatalf("seed %d: %s %s%s has routes %d, but a full search finds %d of %q", seed, method, host, path, found, all, patterns)
			}
			own := patterns[found[0]]
			asksForSlash := strings.HasSuffix(path, "/") && strings.Count(own, "/") == strings.Count(path, "/")
			if !slices.Contains(found, want) && !asksForSlash {
				t.Fatalf("seed %d: %s %s%s has routes %d, without %d of %q", seed, method, host, path, found, want, patterns)
			}
			if found[0] != want {
				differed++
			}
		}
	}
	Equal(t, "enough routes differed to mean something", differed > 1000, true)
}

func TestOtherMethods(t *testing.T) {
	for query, want := range map[string]string{
		"": "", "_method": "", "_method=": "", "_method=post": "", "a_method=PUT&_methods=PUT&b=_method": "",
		"_method=put&_method=PUT;_Method=get": "PUT GET", "+%5f%6Dethod%5B0%5D=%44elete+": "DELETE", "a&.method=PUT#b": "PUT",
	} {
		Equal(t, query, string(bytes.Join(Must(router.OtherMethods([]byte("POST"), nil, []byte(query)))(t), []byte(" "))), want)
	}
	method, query := []byte("POST"), []byte("payment_method=card&_=1&_methodical=%20")
	Equal(t, "allocations", testing.AllocsPerRun(100, func() { _, _ = router.OtherMethods(method, nil, query) }), 0)
}
