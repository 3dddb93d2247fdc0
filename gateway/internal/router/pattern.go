package router

import (
	"net/url"
	"slices"
	"strings"
)

// A pattern is a route's "[METHOD ][HOST]/PATH", taken apart.
type pattern struct {
	method, host string
	segments     []segment
	end          ending
}

type segment struct {
	wildcard bool
	text     string // unescaped
	folded   string
}

// An ending says where a path must end to match.
type ending uint8

const (
	atSegment     ending = iota
	atSlash              // /{$}
	anywhereBelow        // / or /{x...}
)

func parsePattern(text string) (p pattern) {
	if i := strings.IndexAny(text, " \t"); i >= 0 {
		p.method, text = text[:i], strings.TrimLeft(text[i:], " \t")
	}
	p.host, text, _ = strings.Cut(text, "/")
	for part := range strings.SplitSeq(text, "/") {
		isWildcard := strings.HasPrefix(part, "{")
		switch {
		case part == "{$}":
			p.end = atSlash
		case part == "", isWildcard && strings.HasSuffix(part, "...}"):
			p.end = anywhereBelow
		case isWildcard:
			p.segments = append(p.segments, segment{wildcard: true})
		default:
			s := segment{text: part, folded: string(appendFoldedSegment(nil, []byte(part)))}
			if plain, err := url.PathUnescape(part); err == nil {
				s.text = plain
			}
			p.segments = append(p.segments, s)
		}
	}
	return p
}

func (p *pattern) takes(method string) bool {
	return p.method == "" || p.method == method || p.method == "GET" && method == "HEAD"
}

// includes reports whether, read loosely, p matches every request that other does.
func (p *pattern) includes(other *pattern) bool {
	count := len(p.segments)
	if !p.takes(other.method) || count > len(other.segments) ||
		p.end != anywhereBelow && (other.end == anywhereBelow || count < len(other.segments)) {
		return false
	}
	for i, s := range p.segments {
		theirs := other.segments[i].folded
		if i == count-1 && p.end != anywhereBelow && strings.HasPrefix(theirs, s.folded+".") {
			continue // the same with a format
		}
		if !s.wildcard && s.folded != theirs {
			return false
		}
	}
	return true
}

func (p *pattern) isFolded() bool {
	return !slices.ContainsFunc(p.segments, func(s segment) bool { return s.text != s.folded })
}

// beats reports whether a server with loose paths, too, would prefer p to other:
// it is narrower, or the same and in lower case with no final slash.
func (p *pattern) beats(other *pattern) bool {
	return other.includes(p) && (!p.includes(other) || p.isFolded() && p.end != atSlash)
}
