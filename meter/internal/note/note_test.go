package note_test

import (
	"errors"
	"math"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/internal/note"
)

func TestANoteReadsBackAndNoPartOfOneDoes(t *testing.T) {
	head := note.Head{1, -1, math.MaxInt64, math.MinInt64, 0}
	text := note.AppendText(note.AppendNumbers(note.Start(nil, 'X', head), 300), "acme")
	tag, got, r := note.Open(text)
	Equal(t, "read", []any{tag, got, r.Number(), string(r.Text()), len(r.Rest)}, []any{byte('X'), head, int64(300), "acme", 0})
	Check(t, r.Err)

	for length := range len(text) {
		_, _, r := note.Open(text[:length])
		r.Number()
		Equal(t, "the text of a part", len(r.Text()), 0)
		Equal(t, "it is unreadable", errors.Is(r.Err, note.ErrUnreadable), true)
	}
}

func TestAReaderGivesOnlyZerosAfterABadLength(t *testing.T) {
	for _, length := range []int64{-1, 2, math.MaxInt64} {
		r := &note.Reader{Rest: note.AppendNumbers(nil, length, 7)}
		Equal(t, "text and number", []int64{int64(len(r.Text())), r.Number()}, []int64{0, 0})
		Fails(t, r.Err, "unreadable")
	}
}

// Released journals have this layout.
func TestTheLayoutIsATagAndVarints(t *testing.T) {
	Equal(t, "note", string(note.AppendText(note.Start(nil, 'C', note.Head{1, -1, 64}), "ab")), "C\x02\x01\x80\x01\x00\x00\x04ab")
}
