package rollup

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"time"
	"unsafe"
)

// A record's payload is a run of items: a tag, a 32-bit length and the fields.
// Numbers are varints and strings are length-prefixed. A reader ignores fields
// after the last that it knows, so a field can be added at an item's end.
const (
	tagEvent    = 'E'
	tagDocument = 'D'
	tagNote     = 'N'
	tagSample   = 'S'

	itemHeadSize = 5
)

// ErrRecordTooLarge means that a record is longer than [Journal.MaxRecord].
var ErrRecordTooLarge = errors.New("over the journal's limit")

var errShortItem = errors.New("item ends before its fields do")

// A Record is what one call to [Journal.Append] writes: all of it survives a
// crash or none does. The zero Record is empty, and Reset keeps its memory.
type Record struct {
	payload []byte
}

// Reset empties the record.
func (r *Record) Reset() { r.payload = r.payload[:0] }

// Empty reports whether nothing has been added.
func (r *Record) Empty() bool { return len(r.payload) == 0 }

// AddEvent adds an event for the ledger.
func (r *Record) AddEvent(e *Event) {
	b, start := r.open(tagEvent)
	r.close(appendEvent(b, e), start)
}

// MarshalBinary writes the event as the journal does.
func (e *Event) MarshalBinary() ([]byte, error) { return appendEvent(make([]byte, 0, 192), e), nil }

// AppendBinary is MarshalBinary onto the end of b.
func (e *Event) AppendBinary(b []byte) ([]byte, error) { return appendEvent(b, e), nil }

// UnmarshalBinary reads what MarshalBinary wrote.
func (e *Event) UnmarshalBinary(b []byte) (err error) {
	*e, err = item{body: bytes.Clone(b)}.event()
	return err
}

func appendEvent(b []byte, e *Event) []byte {
	b = appendInt(b, e.Time.UnixMicro())
	b = appendString(b, e.Org)
	b = appendString(b, e.Meter)
	b = appendInt(b, e.Quantity)
	b = appendString(b, e.Route)
	b = appendString(b, e.Key)
	b = appendInt(b, int64(e.Status))
	b = appendString(b, e.Request)
	b = appendString(b, e.Metadata)
	return appendTerms(b, &e.Terms)
}

// AddDocument adds a document version for the ledger.
func (r *Record) AddDocument(d Document) {
	b, start := r.open(tagDocument)
	b = appendString(b, d.Scope)
	b = appendString(b, d.Kind)
	b = appendString(b, d.ID)
	b = appendInt(b, d.Version)
	r.close(appendString(b, d.Body), start)
}

// AddNote adds bytes that stay on this node, for [Journal.Notes] to hand back
// after a restart.
func (r *Record) AddNote(note []byte) {
	b, start := r.open(tagNote)
	r.close(append(b, note...), start)
}

// AddNumbers adds a note that is one byte and then varints.
func (r *Record) AddNumbers(first byte, numbers ...int64) {
	b, start := r.open(tagNote)
	b = append(b, first)
	for _, n := range numbers {
		b = appendInt(b, n)
	}
	r.close(b, start)
}

func (r *Record) open(tag byte) (b []byte, start int) {
	return append(r.payload, tag, 0, 0, 0, 0), len(r.payload)
}

func (r *Record) close(b []byte, start int) {
	binary.LittleEndian.PutUint32(b[start+1:], uint32(len(b)-start-itemHeadSize))
	r.payload = b
}

func appendString(b []byte, s string) []byte {
	return append(appendInt(b, int64(len(s))), s...)
}

// An item is one tagged part of a record.
type item struct {
	tag    byte
	offset int // within the payload
	body   []byte
}

func eachItem(payload []byte, visit func(item) error) error {
	for offset := 0; offset < len(payload); {
		rest := payload[offset:]
		if len(rest) < itemHeadSize {
			return errShortItem
		}
		size := int(binary.LittleEndian.Uint32(rest[1:]))
		if size > len(rest)-itemHeadSize {
			return errShortItem
		}
		if tag := rest[0]; tag != tagEvent && tag != tagDocument && tag != tagNote && tag != tagSample {
			return fmt.Errorf("unknown item %q", tag)
		}
		if err := visit(item{rest[0], offset, rest[itemHeadSize:][:size]}); err != nil {
			return err
		}
		offset += itemHeadSize + size
	}
	return nil
}

func (it item) event() (Event, error) {
	f := newFields(it.body)
	e := Event{
		Time:     time.UnixMicro(f.int()).UTC(),
		Org:      f.string(),
		Meter:    f.string(),
		Quantity: f.int(),
		Route:    f.string(),
		Key:      f.string(),
		Status:   int(f.int()),
		Request:  f.string(),
		Metadata: f.string(),
		Terms:    f.terms(),
	}
	return e, f.err
}

func (it item) document() (Document, error) {
	f := newFields(it.body)
	d := Document{Scope: f.string(), Kind: f.string(), ID: f.string(), Version: f.int(), Body: f.string()}
	return d, f.err
}

// fields reads an item. Its strings are parts of the item's bytes, which must
// never change.
type fields struct {
	text string
	at   int
	err  error
}

func newFields(b []byte) fields { return fields{text: unsafe.String(unsafe.SliceData(b), len(b))} }

func (f *fields) int() int64 {
	rest := f.text[f.at:]
	v, n := binary.Varint(unsafe.Slice(unsafe.StringData(rest), len(rest)))
	if n <= 0 {
		f.err = errShortItem
		return 0
	}
	f.at += n
	return v
}

func (f *fields) string() string {
	n := f.int()
	if n < 0 || n > int64(len(f.text)-f.at) {
		f.err = errShortItem
		return ""
	}
	f.at += int(n)
	return f.text[f.at-int(n) : f.at]
}
