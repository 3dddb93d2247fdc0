package router

import (
	"bytes"
	"encoding/hex"
	"errors"
	"slices"
)

var (
	errNotAbsolute = errors.New("the path does not begin with a slash")
	errFragment    = errors.New(`the path has a "#"; write it as %23`)
	errEscape      = errors.New(`the path has a "%" that is not followed by two hex digits`)
	errDotSegment  = errors.New(`the path has a "." or ".." segment`)
	errAmbiguous   = errors.New(`the path's route depends on how "//", "%2F", a backslash or ";" is read`)
)

// A quirk is something in a path that some servers tidy away before routing.
type quirk uint8

const (
	earlyParameters quirk = 1 << iota // ";x", dropped before separators are decoded
	encodedSlash
	backslash
	lateParameters // ";x", dropped afterwards
	doubleSlash
)

// inspect refuses a path that is never safe, and lists the quirks of any other.
func inspect(path []byte) (quirk, error) {
	if len(path) == 0 || path[0] != '/' {
		return 0, errNotAbsolute
	}
	var quirks quirk
	for i := 0; i < len(path); {
		c, width := path[i], 1
		switch c {
		case '#':
			return 0, errFragment
		case '%':
			if c, width = decode(path[i:]); width == 1 {
				return 0, errEscape
			}
		}
		i += width
		// Tidying any other quirk can leave two slashes side by side.
		switch {
		case c == ';':
			quirks |= earlyParameters | lateParameters | doubleSlash
			continue
		case c == '\\':
			quirks |= backslash | doubleSlash
		case c != '/':
			continue
		case width > 1:
			quirks |= encodedSlash | doubleSlash
		case i < len(path) && path[i] == '/':
			quirks |= doubleSlash
		}
		if startsWithDotSegment(path[i:]) {
			return 0, errDotSegment
		}
	}
	return quirks, nil
}

func startsWithDotSegment(path []byte) bool {
	dots := 0
	for len(path) > 0 {
		c, width := decode(path)
		if c == '/' || c == '\\' || c == ';' {
			break
		}
		if c != '.' {
			return false
		}
		dots, path = dots+1, path[width:]
	}
	return dots == 1 || dots == 2
}

// decode returns the first character of text and how many bytes spell it.
func decode(text []byte) (c byte, width int) {
	if text[0] == '%' && len(text) >= 3 {
		var plain [1]byte
		if _, err := hex.Decode(plain[:], text[1:3]); err == nil {
			return plain[0], 3
		}
	}
	return text[0], 1
}

func appendDecoded(out, text []byte) []byte {
	for len(text) > 0 {
		c, width := decode(text)
		out, text = append(out, c), text[width:]
	}
	return out
}

// firstSegment splits a path that begins with a slash. The rest is empty, or begins with one too.
func firstSegment(path []byte) (segment, rest []byte) {
	if i := bytes.IndexByte(path[1:], '/'); i >= 0 {
		return path[1 : 1+i], path[1+i:]
	}
	return path[1:], nil
}

// tidy rewrites path in place as a server that tidies these quirks reads it.
func tidy(path []byte, quirks quirk) []byte {
	if quirks&earlyParameters != 0 {
		path = dropParameters(path)
	}
	if quirks&encodedSlash != 0 {
		path = separateAt(path, '/')
	}
	if quirks&backslash != 0 {
		path = separateAt(path, '\\')
	}
	if quirks&lateParameters != 0 {
		path = dropParameters(path)
	}
	if quirks&doubleSlash != 0 {
		path = slices.CompactFunc(path, func(a, b byte) bool { return a == '/' && b == '/' })
	}
	return path
}

func separateAt(path []byte, separator byte) []byte {
	kept := path[:0]
	for len(path) > 0 {
		c, width := decode(path)
		if c == separator {
			kept = append(kept, '/')
		} else {
			kept = append(kept, path[:width]...)
		}
		path = path[width:]
	}
	return kept
}

func dropParameters(path []byte) []byte {
	kept, inParameters := path[:0], false
	for len(path) > 0 {
		c, width := decode(path)
		inParameters = c == ';' || inParameters && path[0] != '/'
		if !inParameters {
			kept = append(kept, path[:width]...)
		}
		path = path[width:]
	}
	return kept
}
