// Package wire reads HTTP/1 syntax strictly and in place. What two parsers could
// read in two ways is refused, and what is accepted can be sent on byte for byte.
// No error quotes its input, which may hold a key.
package wire

import (
	"bytes"
	"errors"
	"iter"
)

const (
	// MaxHead bounds a head, and a block of trailers, in bytes.
	MaxHead = 64 << 10

	maxFields = 1024
)

// ErrTooLarge means a head or a block of trailers is over a limit.
var ErrTooLarge = errors.New("the headers are over 64 KiB or 1024 lines")

var (
	errLineEnd = errors.New("a line does not end with CRLF")
	errFolded  = errors.New("a header is folded over two lines")
	errName    = errors.New("a header's name is not a token followed by a colon")
	errValue   = errors.New("a header's value has a control character")
)

// A Field is one header or trailer. Its slices point into the scanned block.
type Field struct {
	Line  []byte // as it came, with its CRLF
	Name  []byte
	Value []byte // without the space around it
	Kind  Kind
}

var isTokenByte = func() (table [256]bool) {
	for _, c := range "!#$%&'*+-.^_`|~0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ" {
		table[c] = true
	}
	return table
}()

// ScanFields appends the fields of block, up to its end or an empty line.
func ScanFields(fields []Field, block []byte) ([]Field, error) {
	for len(block) > 0 {
		end := bytes.IndexByte(block, '\n')
		switch {
		case end < 1 || block[end-1] != '\r':
			return fields, errLineEnd
		case end == 1:
			return fields, nil
		case isSpace(block[0]):
			return fields, errFolded
		case len(fields) == maxFields:
			return fields, ErrTooLarge
		}
		colon := 0
		for isTokenByte[block[colon]] {
			colon++
		}
		if colon == 0 || block[colon] != ':' {
			return fields, errName
		}
		name, value := block[:colon], TrimSpace(block[colon+1:end-1])
		if hasControl(value) {
			return fields, errValue
		}
		fields = append(fields, Field{Line: block[:end+1], Name: name, Value: value, Kind: kindOf(name)})
		block = block[end+1:]
	}
	return fields, nil
}

// Find returns the value of the first field with this name, in any case.
func Find(fields []Field, name string) (value []byte, ok bool) {
	for i := range fields {
		if EqualFold(fields[i].Name, name) {
			return fields[i].Value, true
		}
	}
	return nil, false
}

// Items yields the members of a comma-separated value.
func Items(value []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for rest := value; len(rest) > 0; {
			var item []byte
			item, rest, _ = bytes.Cut(rest, []byte(","))
			if item = TrimSpace(item); len(item) > 0 && !yield(item) {
				return
			}
		}
	}
}

// Lists reports whether a comma-separated value has this member, in any case.
func Lists(value []byte, member string) bool {
	for item := range Items(value) {
		if EqualFold(item, member) {
			return true
		}
	}
	return false
}

// EqualFold compares without regard to ASCII case.
func EqualFold[Text string | []byte](a []byte, b Text) bool {
	if len(a) != len(b) {
		return false
	}
	for i, c := range a {
		if lower(c) != lower(b[i]) {
			return false
		}
	}
	return true
}

// TrimSpace removes the spaces and tabs around text.
func TrimSpace(text []byte) []byte {
	for len(text) > 0 && isSpace(text[0]) {
		text = text[1:]
	}
	for len(text) > 0 && isSpace(text[len(text)-1]) {
		text = text[:len(text)-1]
	}
	return text
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' }

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

func hasControl(text []byte) bool {
	for _, c := range text {
		if c < ' ' && c != '\t' || c == 0x7f {
			return true
		}
	}
	return false
}
