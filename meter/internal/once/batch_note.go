package once

import (
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/meter/internal/note"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// The head of a batch has when it came, in Unix microseconds, and the length of its
	// attempt. Then come the attempt and, for each event that is still to be counted,
	// whether its mark is kept, its length, its digest and the event.
	tagBatch = 'B'
	// tagCounted is followed by "attempt org", for a batch's events of one org.
	tagCounted = 'P'
	// tagCountedPart has the length of the attempt in its head, and then the attempt and the digests of some events.
	tagCountedPart = 'Q'
)

func (b *batch) note() []byte {
	text := note.Start(make([]byte, 0, 128*len(b.events)), tagBatch, note.Head{b.received.UnixMicro(), int64(len(b.attempt))})
	text = append(text, b.attempt...)
	var event []byte
	for i, m := range b.marks {
		if b.isCounted(i) {
			continue
		}
		var keep int64
		if m.Keep {
			keep = 1
		}
		event, _ = b.events[i].AppendBinary(event[:0]) // it cannot fail
		text = append(append(note.AppendNumbers(text, keep, int64(len(event))), m.Digest[:]...), event...)
	}
	return text
}

func readBatch(head note.Head, r *note.Reader) (*batch, error) {
	b := &batch{received: time.UnixMicro(head[0]), attempt: string(r.Bytes(head[1]))}
	for len(r.Rest) > 0 {
		var event rollup.Event
		m, length := memo.Mark{Keep: r.Number() == 1}, r.Number()
		copy(m.Digest[:], r.Bytes(int64(len(m.Digest))))
		if err := event.UnmarshalBinary(r.Bytes(length)); err != nil {
			return nil, err
		}
		b.events, b.marks = append(b.events, event), append(b.marks, m)
	}
	return b, r.Err
}

// countedNote says that some events of one org are counted, and whether they are its last.
func (b *batch) countedNote(events []marked, last bool) []byte {
	if last {
		return append(note.Start(nil, tagCounted, note.Head{}), b.attempt+" "+events[0].Org...)
	}
	text := append(note.Start(nil, tagCountedPart, note.Head{int64(len(b.attempt))}), b.attempt...)
	for _, e := range events {
		text = append(text, e.mark.Digest[:]...)
	}
	return text
}

// readCounted takes in a countedNote, for whichever of some batches it names.
func readCounted(batches map[string]*batch, tag byte, head note.Head, r *note.Reader) error {
	if tag == tagCounted {
		if attempt, org, _ := strings.Cut(string(r.Rest), " "); batches[attempt] != nil {
			batches[attempt].counted = nilmap.With(batches[attempt].counted, org, true)
		}
		return nil
	}
	for b := batches[string(r.Bytes(head[0]))]; b != nil && r.Err == nil && len(r.Rest) > 0; {
		var digest [12]byte
		copy(digest[:], r.Bytes(int64(len(digest))))
		b.parts = nilmap.With(b.parts, digest, true)
	}
	return r.Err
}
