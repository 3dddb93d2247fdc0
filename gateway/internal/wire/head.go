package wire

import (
	"bytes"
	"errors"
)

// NoLength is the Length of a head without Content-Length.
const NoLength = -1

// maxOptions keeps the search for fields named in Connection from going quadratic.
const maxOptions = 32

var (
	errLength     = errors.New("the Content-Length is not one whole number")
	errCoding     = errors.New(`the Transfer-Encoding is not one plain "chunked"`)
	errTwoFrames  = errors.New("there is both a Content-Length and a Transfer-Encoding")
	errOptions    = errors.New("the Connection header names too many others")
	errStatusLine = errors.New("the reply does not begin with an HTTP/1 status line")
)

// A Head is a message's headers, with what they say about its body and connection.
type Head struct {
	Fields    []Field
	Length    int64
	Chunked   bool
	Close     bool
	KeepAlive bool
	WebSocket bool // Connection and Upgrade agree on it

	options [][]byte // the members of Connection
}

// Scan replaces h with the headers in block.
func (h *Head) Scan(block []byte) error {
	fields, err := ScanFields(h.Fields[:0], block)
	*h = Head{Fields: fields, Length: NoLength, options: h.options[:0]}
	if err != nil {
		return err
	}
	for i := range fields {
		if err := h.note(&fields[i]); err != nil {
			return err
		}
	}
	if h.Chunked && h.Length != NoLength {
		return errTwoFrames
	}
	for _, option := range h.options {
		h.Close = h.Close || EqualFold(option, "close")
		h.KeepAlive = h.KeepAlive || EqualFold(option, "keep-alive")
	}
	h.WebSocket = h.WebSocket && h.IsOption([]byte("upgrade"))
	return nil
}

func (h *Head) note(f *Field) error {
	switch f.Kind {
	case ContentLength:
		length, ok := parseDecimal(f.Value)
		if !ok || h.Length != NoLength && h.Length != length {
			return errLength
		}
		if h.Length != NoLength {
			f.Kind = HopByHop // a repeat goes no further
		}
		h.Length = length
	case TransferEncoding:
		if h.Chunked || !EqualFold(f.Value, "chunked") {
			return errCoding
		}
		h.Chunked = true
	case Connection:
		for option := range Items(f.Value) {
			if len(h.options) == maxOptions {
				return errOptions
			}
			h.options = append(h.options, option)
		}
	case Upgrade:
		h.WebSocket = h.WebSocket || Lists(f.Value, "websocket")
	}
	return nil
}

// IsOption reports whether Connection names this field, making it hop-by-hop.
func (h *Head) IsOption(name []byte) bool {
	for _, option := range h.options {
		if EqualFold(name, option) {
			return true
		}
	}
	return false
}

// A Reply is the head of a response. It keeps its own copy of the bytes.
type Reply struct {
	Head
	Status     int
	StatusText []byte // the code and the reason, as in "200 OK"

	raw []byte
}

// Read replaces r with the next head from in.
func (r *Reply) Read(in *Reader) error {
	block := in.takeBlock()
	for ; block == nil; block = in.takeBlock() {
		// Something that is not HTTP may never send an empty line.
		if start := in.unread(); len(start) >= 5 && string(start[:5]) != "HTTP/" {
			return errStatusLine
		}
		if err := in.Fill(); err != nil {
			return err
		}
	}
	r.raw = append(r.raw[:0], block...)
	line, rest, _ := bytes.Cut(r.raw, []byte("\r\n"))
	version, text, _ := bytes.Cut(line, []byte(" "))
	code, _, _ := bytes.Cut(text, []byte(" "))
	status, _ := parseDecimal(code)
	old := string(version) == "HTTP/1.0"
	if !old && string(version) != "HTTP/1.1" || len(code) != 3 || status < 100 || hasControl(text) {
		return errStatusLine
	}
	r.Status, r.StatusText = int(status), text
	if err := r.Scan(rest); err != nil {
		return err
	}
	if old && r.Chunked {
		return errCoding
	}
	r.Close = r.Close || old && !r.KeepAlive
	return nil
}

func parseDecimal(digits []byte) (n int64, ok bool) {
	if len(digits) == 0 || len(digits) > 18 {
		return 0, false
	}
	for _, c := range digits {
		if c < '0' || c > '9' {
			return 0, false
		}
		n = n*10 + int64(c-'0')
	}
	return n, true
}
