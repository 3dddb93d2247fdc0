package wire_test

import (
	"errors"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

func TestABufferThatABodyHasGrownTakesNoLargerHead(t *testing.T) {
	var (
		in   wire.Reader
		body wire.Body
	)
	in.Reset(strings.NewReader(strings.Repeat("x", 1<<20)))
	largest := 0
	for body.ExpectUntilClose(); in.Fill() == nil; {
		largest = max(largest, len(Must(body.Take(&in))(t)))
	}
	Equal(t, "the largest piece", largest, 2*wire.MaxHead)

	read := func(size int) error {
		const start, end = "HTTP/1.1 200 OK\r\nA: ", "\r\n\r\n"
		in.Reset(strings.NewReader(start + strings.Repeat("x", size-len(start)-len(end)) + end))
		return new(wire.Reply).Read(&in)
	}
	Check(t, read(wire.MaxHead))
	Equal(t, "one byte more is refused", errors.Is(read(wire.MaxHead+1), wire.ErrTooLarge), true)
}
