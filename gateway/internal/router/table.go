// Package router picks a request's route by the rules of net/http's ServeMux,
// and finds the other routes that an upstream could take the request for.
package router

import (
	"bytes"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const noRoute = -1

// A Table finds routes. It is never changed once built.
type Table struct {
	byHost   map[string]*site
	anyHost  site
	patterns []pattern // by index

	// These let most paths skip the search for lookalikes.
	foldsLiterals bool   // some route has a segment that folding changes
	slashDepths   uint64 // bit n: some route has a final slash after n segments, modulo 64
}

// A site holds one host's routes.
type site struct {
	byMethod  map[string]*node
	anyMethod *node
	loose     looseNode
}

// A node stands for the segments that lead to it.
type node struct {
	literals map[string]*node
	wildcard *node // {x}
	exact    int   // the route whose path ends here
	slash    int   // the route that goes on with /{$}
	subtree  int   // the route that goes on with / or /{x...}
}

// New builds a table from routes that one ServeMux would accept together, as
// those of a checked catalog are.
func New(routes []*catalog.Route) *Table {
	t := &Table{byHost: map[string]*site{}}
	for index, route := range routes {
		p := parsePattern(route.Match)
		t.site(p.host).root(p.method).add(p, index)
		t.site(p.host).loose.add(p, index)
		t.patterns = append(t.patterns, p)
		t.foldsLiterals = t.foldsLiterals || !p.isFolded()
		if p.end != atSegment {
			t.slashDepths |= 1 << (len(p.segments) % 64)
		}
	}
	return t
}

func (t *Table) site(host string) *site {
	if host == "" {
		return &t.anyHost
	}
	name := string(appendHostName(nil, []byte(host)))
	if t.byHost[name] == nil {
		t.byHost[name] = &site{}
	}
	return t.byHost[name]
}

func (s *site) root(method string) *node {
	if method != "" {
		return child(&s.byMethod, method)
	}
	if s.anyMethod == nil {
		s.anyMethod = newNode()
	}
	return s.anyMethod
}

func newNode() *node { return &node{exact: noRoute, slash: noRoute, subtree: noRoute} }

func child(children *map[string]*node, name string) *node {
	if *children == nil {
		*children = map[string]*node{}
	}
	if (*children)[name] == nil {
		(*children)[name] = newNode()
	}
	return (*children)[name]
}

func (n *node) add(p pattern, index int) {
	for _, s := range p.segments {
		if !s.wildcard {
			n = child(&n.literals, s.text)
			continue
		}
		if n.wildcard == nil {
			n.wildcard = newNode()
		}
		n = n.wildcard
	}
	switch p.end {
	case atSegment:
		n.exact = index
	case atSlash:
		n.slash = index
	case anywhereBelow:
		n.subtree = index
	}
}

// Match appends the index of the route for a raw path without its query, if there
// is one. After it come those of any other routes that a server with loose paths
// may take the path for. An error says why the request deserves a 400.
func (t *Table) Match(found []int, method, host, path []byte) ([]int, error) {
	quirks, err := inspect(path)
	if err != nil {
		return found, err
	}
	var own *site
	if len(t.byHost) > 0 {
		var name [128]byte
		own = t.byHost[string(appendHostName(name[:0], withoutPort(host)))]
	}
	index := t.find(own, method, path)
	if index != noRoute {
		found = append(found, index)
	}
	if index != noRoute && t.mayHaveLookalikes(path) {
		found = t.appendLookalikes(found, index, own, method, path)
	}
	// Servers differ in which quirks they tidy away, so every mix is tried.
	var reading []byte
	for mix := quirks; mix != 0; mix = (mix - 1) & quirks {
		reading = tidy(append(reading[:0], path...), mix)
		if t.find(own, method, reading) != index {
			return found, errAmbiguous
		}
		if index != noRoute {
			found = t.appendLookalikes(found, index, own, method, reading)
		}
	}
	return found, nil
}

func (t *Table) find(own *site, method, path []byte) int {
	if own != nil {
		if index := own.find(method, path); index != noRoute {
			return index
		}
	}
	return t.anyHost.find(method, path)
}

func (s *site) find(method, path []byte) int {
	index := s.byMethod[string(method)].find(path)
	if index == noRoute && string(method) == "HEAD" {
		index = s.byMethod["GET"].find(path)
	}
	if index == noRoute {
		index = s.anyMethod.find(path)
	}
	return index
}

// find tries the narrowest branch first. As no two patterns conflict, the first
// match is the most specific.
func (n *node) find(path []byte) int {
	switch {
	case n == nil:
		return noRoute
	case len(path) == 0:
		return n.exact
	case len(path) == 1 && n.slash != noRoute:
		return n.slash
	}
	segment, rest := firstSegment(path)
	if len(segment) > 0 {
		if index := n.literal(segment).find(rest); index != noRoute {
			return index
		}
		if index := n.wildcard.find(rest); index != noRoute {
			return index
		}
	}
	return n.subtree
}

func (n *node) literal(segment []byte) *node {
	if len(n.literals) == 0 || bytes.IndexByte(segment, '%') < 0 {
		return n.literals[string(segment)]
	}
	var room [128]byte
	return n.literals[string(appendDecoded(room[:0], segment))]
}

func withoutPort(host []byte) []byte {
	if i := bytes.LastIndexByte(host, ':'); i > bytes.LastIndexByte(host, ']') {
		return host[:i]
	}
	return host
}

// appendHostName gives every spelling of a host one form. ServeMux does not,
// and would let "API.example.com." slip past that host's routes.
func appendHostName(name, host []byte) []byte {
	for _, c := range bytes.Trim(bytes.TrimSuffix(host, []byte(".")), "[]") {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		name = append(name, c)
	}
	return name
}
