// Package note is the form of the notes that a node leaves in its journal, from
// which its next run finishes what this one could not.
//
// A note is a tag, five varints that are 0 where unused, and then whatever its
// tag calls for.
package note

import (
	"encoding/binary"
	"errors"
)

// ErrUnreadable is for a note that no build has written.
var ErrUnreadable = errors.New("unreadable note in the journal")

// A Head is the numbers that follow a note's tag.
type Head = [5]int64

// Start appends a tag and a head.
func Start(b []byte, tag byte, head Head) []byte { return AppendNumbers(append(b, tag), head[:]...) }

// AppendNumbers appends varints.
func AppendNumbers(b []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		b = binary.AppendVarint(b, n)
	}
	return b
}

// AppendText appends a length, and then the text.
func AppendText[T string | []byte](b []byte, text T) []byte {
	return append(AppendNumbers(b, int64(len(text))), text...)
}

// A Reader takes a note apart. After its first failure it gives only zeros.
type Reader struct {
	Rest []byte
	Err  error
}

// Open reads a note's tag and head.
func Open(note []byte) (tag byte, head Head, r *Reader) {
	if len(note) == 0 {
		return 0, head, &Reader{Err: ErrUnreadable}
	}
	r = &Reader{Rest: note[1:]}
	for i := range head {
		head[i] = r.Number()
	}
	return note[0], head, r
}

// Number reads a varint.
func (r *Reader) Number() int64 {
	n, size := binary.Varint(r.Rest)
	if size <= 0 {
		r.Rest, r.Err = nil, ErrUnreadable
		return 0
	}
	r.Rest = r.Rest[size:]
	return n
}

// Bytes reads so many.
func (r *Reader) Bytes(n int64) (b []byte) {
	if n < 0 || n > int64(len(r.Rest)) {
		r.Rest, r.Err = nil, ErrUnreadable
		return nil
	}
	b, r.Rest = r.Rest[:n], r.Rest[n:]
	return b
}

// Text reads what [AppendText] wrote.
func (r *Reader) Text() []byte { return r.Bytes(r.Number()) }
