package wire

import (
	"bytes"
	"io"
)

const firstBufferSize, largestBufferSize = 4 << 10, 2 * MaxHead

// A Reader buffers a connection. It reads only in Fill, so its user knows when
// a wait is coming. The buffer grows only while reads keep filling it, which
// leaves a quiet stream small.
type Reader struct {
	source     io.Reader
	buffer     []byte
	start, end int
	searched   int // unread bytes known to hold no empty line
	received   bool
}

// Reset empties r and points it at source.
func (r *Reader) Reset(source io.Reader) { *r = Reader{source: source, buffer: r.buffer} }

// Buffered is the number of bytes read and not yet taken.
func (r *Reader) Buffered() int { return r.end - r.start }

// Received reports whether any byte has arrived since Reset.
func (r *Reader) Received() bool { return r.received }

// Fill reads once. It invalidates every slice taken from r.
func (r *Reader) Fill() error {
	unread := r.unread()
	if len(unread) >= MaxHead {
		return ErrTooLarge
	}
	if r.end == len(r.buffer) && len(r.buffer) < largestBufferSize {
		r.buffer = make([]byte, max(firstBufferSize, 2*len(r.buffer)))
	}
	r.start, r.end = 0, copy(r.buffer, unread)
	n, err := r.source.Read(r.buffer[r.end:])
	if n == 0 {
		return err
	}
	r.end, r.received = r.end+n, true
	return nil
}

func (r *Reader) unread() []byte { return r.buffer[r.start:r.end] }

// searchable is as much as a line or a block may take up.
func (r *Reader) searchable() []byte { return r.buffer[r.start:min(r.end, r.start+MaxHead)] }

func (r *Reader) take(n int) []byte {
	r.start, r.searched = r.start+n, 0
	return r.buffer[r.start-n : r.start]
}

// takeLine returns a line with its end, or nil if none is buffered.
func (r *Reader) takeLine() []byte {
	if i := bytes.IndexByte(r.searchable(), '\n'); i >= 0 {
		return r.take(i + 1)
	}
	return nil
}

// takeBlock returns the lines up to and with an empty one, or nil if that is not
// buffered. A bare LF ends the block too, so that it is refused without a wait.
func (r *Reader) takeBlock() []byte {
	for unread := r.searchable(); ; {
		i := bytes.IndexByte(unread[r.searched:], '\n')
		if i < 0 {
			return nil
		}
		r.searched += i + 1
		if i <= 1 {
			return r.take(r.searched)
		}
	}
}
