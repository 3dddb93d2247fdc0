package wire

import (
	"bytes"
	"errors"
	"math"
	"strconv"
)

var errChunk = errors.New("a chunk is malformed")

type bodyPart uint8

const (
	finished bodyPart = iota
	sizedData
	dataUntilClose
	chunkSize
	chunkData
	chunkEnd
	trailers
)

// A Body takes a message's content out of a Reader, without ever waiting.
type Body struct {
	Trailers []Field // set once Done

	next bodyPart
	left int64
	raw  []byte
}

// ExpectNothing readies b for a message that has no body, whatever its head says.
func (b *Body) ExpectNothing() { b.Trailers, b.next = b.Trailers[:0], finished }

// Expect readies b for the body of the reply with this head.
func (b *Body) Expect(h *Head) {
	b.ExpectNothing()
	switch {
	case h.Chunked:
		b.next = chunkSize
	case h.Length == NoLength:
		b.ExpectUntilClose()
	case h.Length > 0:
		b.next, b.left = sizedData, h.Length
	}
}

// ExpectUntilClose readies b for whatever the connection still brings.
func (b *Body) ExpectUntilClose() {
	b.ExpectNothing()
	b.next, b.left = dataUntilClose, math.MaxInt64
}

// EndsAtClose reports whether only the connection's end marks the body's.
func (b *Body) EndsAtClose() bool { return b.next == dataUntilClose }

// Done reports whether the whole body, with its trailers, has been taken.
func (b *Body) Done() bool { return b.next == finished }

// Take returns the next piece of content. When there is none, either the body is
// Done or in needs a Fill.
func (b *Body) Take(in *Reader) ([]byte, error) {
	for {
		switch b.next {
		case finished:
			return nil, nil
		case trailers:
			return nil, b.takeTrailers(in)
		case chunkSize, chunkEnd:
			line := in.takeLine()
			if line == nil {
				return nil, nil
			}
			if err := b.passLine(line); err != nil {
				return nil, err
			}
		default:
			return b.takeData(in), nil
		}
	}
}

func (b *Body) takeData(in *Reader) []byte {
	data := in.take(int(min(b.left, int64(in.Buffered()))))
	b.left -= int64(len(data))
	if b.left == 0 && b.next == chunkData {
		b.next = chunkEnd
	} else if b.left == 0 {
		b.next = finished
	}
	return data
}

func (b *Body) passLine(line []byte) error {
	line, ended := bytes.CutSuffix(line, []byte("\r\n"))
	if !ended || hasControl(line) || b.next == chunkEnd && len(line) > 0 {
		return errChunk
	}
	if b.next == chunkEnd {
		b.next = chunkSize
		return nil
	}
	digits, _, _ := bytes.Cut(line, []byte(";"))
	size, err := strconv.ParseUint(string(bytes.TrimRight(digits, " \t")), 16, 63)
	if err != nil {
		return errChunk
	}
	b.next, b.left = chunkData, int64(size)
	if size == 0 {
		b.next = trailers
	}
	return nil
}

func (b *Body) takeTrailers(in *Reader) (err error) {
	block := in.takeBlock()
	if block == nil {
		return nil
	}
	b.raw = append(b.raw[:0], block...)
	if b.Trailers, err = ScanFields(b.Trailers[:0], b.raw); err != nil {
		b.Trailers = b.Trailers[:0]
		return err
	}
	b.next = finished
	return nil
}

// AppendChunkSize appends the line that opens a chunk, which is not empty.
func AppendChunkSize(out []byte, size int) []byte {
	return append(strconv.AppendInt(out, int64(size), 16), "\r\n"...)
}

// AppendField appends one header line.
func AppendField[Text string | []byte](out []byte, name string, value Text) []byte {
	out = append(append(out, name...), ": "...)
	return append(append(out, value...), "\r\n"...)
}
