package router_test

import (
	"net/url"
	"path"
	"regexp"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// A path that is accepted has the same route after a server has tidied it.
func FuzzPath(f *testing.F) {
	for _, seed := range []string{"/v1/a//b", "/v1/%74ranslate", "/v1/files/a;b/scan", `/v1/a\b%2Fc`, "/open/..a", "/v1/%2e%2e/open/x", "/v1/%252F"} {
		f.Add(seed)
	}
	table := tableOf("/v1/", "/v1/translate", "/v1/files/{name}/scan", "/open/{name}", "/a/{$}")
	parameters := regexp.MustCompile(`;[^/]*`)
	f.Fuzz(func(t *testing.T, raw string) {
		route, err := get(table, "h", raw)
		if err != nil || strings.Contains(raw, "?") {
			return
		}
		decoded := Must(url.PathUnescape(raw))(t)
		for server, read := range map[string]string{
			"decodes":            decoded,
			"reads a backslash":  strings.ReplaceAll(decoded, `\`, "/"),
			"drops parameters":   parameters.ReplaceAllString(decoded, ""),
			"drops them at once": Must(url.PathUnescape(parameters.ReplaceAllString(raw, "")))(t),
		} {
			tidy := path.Clean(read)
			if strings.HasSuffix(read, "/") && tidy != "/" {
				tidy += "/"
			}
			// What is left of these is plain text to that server.
			tidy = (&url.URL{Path: strings.NewReplacer(";", "_", `\`, "_").Replace(tidy)}).EscapedPath()
			Equal(t, "route of "+tidy+" for a server that "+server, Must(get(table, "h", tidy))(t), route)
		}
	})
}
