package router

import (
	"bytes"
	"slices"
	"unicode"
	"unicode/utf8"
)

// Many servers have loose paths. Express ignores letter case and a final slash,
// Rails a format such as ".json", and others the dots and spaces around a segment.
// Each does only some of that, so every route that matches loosely is a candidate.

// A looseNode stands for the folded segments that lead to it. It holds routes of every method.
type looseNode struct {
	literals map[string]*looseNode
	wildcard *looseNode
	here     []int // the routes that end here, with or without a slash
	below    []int
}

func (n *looseNode) add(p pattern, index int) {
	for _, s := range p.segments {
		n = n.child(s)
	}
	if p.end == anywhereBelow {
		n.below = append(n.below, index)
	} else {
		n.here = append(n.here, index)
	}
}

func (n *looseNode) child(s segment) *looseNode {
	if s.wildcard {
		if n.wildcard == nil {
			n.wildcard = &looseNode{}
		}
		return n.wildcard
	}
	if n.literals == nil {
		n.literals = map[string]*looseNode{}
	}
	if n.literals[s.folded] == nil {
		n.literals[s.folded] = &looseNode{}
	}
	return n.literals[s.folded]
}

// mayHaveLookalikes is false for a tidy path, unless the routes themselves are untidy.
func (t *Table) mayHaveLookalikes(path []byte) bool {
	var depth uint
	for _, c := range path {
		if c == '/' {
			depth++
		} else if c == '.' || !foldsToItself[c] {
			return true
		}
	}
	return t.foldsLiterals || path[len(path)-1] == '/' || t.slashDepths&(1<<(depth%64)) != 0
}

// appendLookalikes appends the routes that match loosely, but for those that are
// in found already or that the route at index beats.
func (t *Table) appendLookalikes(found []int, index int, own *site, method, path []byte) []int {
	var (
		room    [256]byte
		matches [16]int
	)
	folded, candidates, matched := appendFolded(room[:0], path), matches[:0], &t.patterns[index]
	if own != nil {
		candidates = own.loose.appendMatches(candidates, folded)
	}
	// A host's own routes come first, for as long as one of them matches.
	if matched.host == "" || own.find(method, bytes.TrimRight(path, "/")) == noRoute && len(path) > 1 {
		candidates = t.anyHost.loose.appendMatches(candidates, folded)
	}
	for _, i := range candidates {
		if other := &t.patterns[i]; !slices.Contains(found, i) && other.takes(string(method)) && !matched.beats(other) {
			found = append(found, i)
		}
	}
	return found
}

func (n *looseNode) appendMatches(found []int, path []byte) []int {
	if n == nil {
		return found
	}
	found = append(found, n.below...)
	if isBlank(path) {
		found = append(found, n.here...)
	}
	if len(path) < 2 || path[1] == '/' || n.literals == nil && n.wildcard == nil {
		return found
	}
	segment, rest := firstSegment(path)
	if dot := bytes.IndexByte(segment, '.'); dot >= 0 && isBlank(rest) {
		for _, end := range [...]int{dot, bytes.LastIndexByte(segment, '.')} {
			if withoutFormat := n.literals[string(segment[:end])]; withoutFormat != nil {
				found = append(found, withoutFormat.here...)
			}
		}
	}
	return n.wildcard.appendMatches(n.literals[string(segment)].appendMatches(found, rest), rest)
}

func isBlank(path []byte) bool {
	for _, c := range path {
		if c != '/' && c != '.' {
			return false
		}
	}
	return true
}

// appendFolded gives every loose spelling of a path's segments one form.
func appendFolded(out, path []byte) []byte {
	for len(path) > 0 {
		var segment []byte
		segment, path = firstSegment(path)
		out = appendFoldedSegment(append(out, '/'), segment)
	}
	return out
}

var foldsToItself = func() (table [256]bool) {
	for c := '!'; c <= '~'; c++ {
		table[c] = c != '%' && !unicode.IsUpper(c)
	}
	return table
}()

// appendFoldedSegment decodes a segment, puts it in lower case and trims it. One
// with nothing left becomes ".", which a wildcard still matches.
func appendFoldedSegment(out, segment []byte) []byte {
	if !bytes.HasSuffix(segment, []byte(".")) && !slices.ContainsFunc(segment, func(c byte) bool { return !foldsToItself[c] }) {
		return append(out, segment...)
	}
	var room [128]byte
	plain := bytes.TrimLeftFunc(appendDecoded(room[:0], segment), isPadding)
	plain = bytes.TrimRightFunc(plain, func(r rune) bool { return r == '.' || isPadding(r) })
	if len(plain) == 0 {
		return append(out, '.')
	}
	for len(plain) > 0 {
		r, width := utf8.DecodeRune(plain)
		if plain = plain[width:]; r == '/' {
			out = append(out, "%2f"...)
		} else {
			out = utf8.AppendRune(out, unicode.ToLower(unicode.ToUpper(r))) // by way of upper case, "ſ" is an "s" too
		}
	}
	return out
}

func isPadding(r rune) bool {
	return r <= ' ' || unicode.IsSpace(r) || r == '\uFEFF' || r == utf8.RuneError
}
