package catalog

import (
	"fmt"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const patternMend = `write "[METHOD ][HOST]/PATH", such as "GET /v1/items/{id}"`

var (
	// These read net/http's panics, which hold more than a user should see.
	muxConflict = regexp.MustCompile(`conflicts with pattern ("(?:[^"\\]|\\.)*")`)
	muxPreamble = regexp.MustCompile(`^parsing "(?:[^"\\]|\\.)*": (at offset \d+: )?`)

	// knownMethods are HTTP's own, WebDAV's, and those that caches use.
	knownMethods = strings.Fields("GET HEAD POST PUT PATCH DELETE OPTIONS TRACE CONNECT QUERY SEARCH REPORT " +
		"PROPFIND PROPPATCH MKCOL MKCALENDAR COPY MOVE LOCK UNLOCK LINK UNLINK PURGE BAN")

	foreignWildcard = regexp.MustCompile(`/(\*+|:\w+)(/|$)`)
	versionSegment  = regexp.MustCompile(`^v\d+$`)
)

// patterns checks routes on a real ServeMux, so that the gateway's own mux
// cannot disagree with the catalog.
type patterns struct {
	mux   *http.ServeMux
	lines map[string]int
}

// add reads a pattern and checks it against the earlier ones.
func (p patterns) add(v value) string {
	text, ok := v.text()
	if !ok {
		return ""
	}
	pattern, target := text, text
	if method, rest, found := strings.Cut(text, " "); found && !strings.Contains(method, "/") {
		// A mux would accept "post" and never match it.
		target = strings.TrimSpace(rest)
		pattern = strings.ToUpper(method) + " " + target
		if !slices.Contains(knownMethods, strings.ToUpper(method)) && strings.Contains(target, "/") && !strings.Contains(target, " ") {
			v.fail(Suggest(strings.ToUpper(method), knownMethods), "%s has the method %.40q, which HTTP does not know", v.owner, method)
			return pattern
		}
	}
	if fault, mend := targetFault(target); fault != "" {
		v.fail(mend, "%s %s", v.owner, fault)
		return pattern
	}
	refusal := p.register(pattern)
	conflict := muxConflict.FindStringSubmatch(refusal)
	switch {
	case refusal == "":
		p.lines[pattern] = v.line
	case conflict == nil:
		v.fail(patternMend, "%s is not a valid pattern: %s", v.owner, muxPreamble.ReplaceAllString(refusal, ""))
	default:
		other, _ := strconv.Unquote(conflict[1])
		if strings.Contains(refusal, "matches the same requests") {
			v.fail("remove one of them", "%s matches the same requests as route %q on line %d", v.owner, other, p.lines[other])
		} else {
			v.fail("narrow one of them by its method or path", "%s overlaps route %q on line %d, and neither is more specific", v.owner, other, p.lines[other])
		}
	}
	return pattern
}

func (p patterns) register(pattern string) (refusal string) {
	defer func() {
		if cause := recover(); cause != nil {
			refusal = fmt.Sprint(cause)
		}
	}()
	p.mux.Handle(pattern, http.NotFoundHandler())
	return ""
}

// targetFault finds what a mux would accept in HOST/PATH but never match as
// its author meant.
func targetFault(target string) (fault, mend string) {
	host, rest, found := strings.Cut(target, "/")
	first, _, _ := strings.Cut(rest, "/")
	first, _ = url.PathUnescape(first)
	trimmed := strings.TrimSuffix("/"+rest, "/")
	switch {
	case !found || versionSegment.MatchString(host):
		return `has no path that starts with "/"`, patternMend
	case first == "_tollgate":
		return "is under /_tollgate/, which is reserved for the gateway", "use another path"
	case strings.Contains(host, " "):
		return "has more than one word before its path", "write one route for each method, or leave the method out"
	case strings.Contains(host, ":") && !strings.HasSuffix(host, "]"):
		return "has a scheme or a port, which a pattern cannot match", patternMend
	case strings.Contains(rest, "?"):
		return "has a query, which a pattern cannot match", "end it before the ?"
	case foreignWildcard.MatchString(target):
		return "has a * or :name segment, which would only match those very characters", `write {name} for one segment, or end with "/" for everything below`
	case rest != "" && (trimmed == "/" || path.Clean(trimmed) != trimmed):
		return `has an empty, "." or ".." segment, which no request can match`, "remove that segment"
	}
	return "", ""
}
