package relay

import (
	"bufio"
	"bytes"
	"net/http"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

// fasthttp finds where a request ends, and wire says what is sent on. On any
// head that is accepted they agree, with each other and with net/http.
func FuzzRequestHead(f *testing.F) {
	f.Add([]byte("POST /a?b HTTP/1.1\r\nHost: h\r\nContent-Length: 5\r\nContent_Length: 6\r\n\r\n"))
	f.Add([]byte("PUT http://h:1/a HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\nTrailer: A\r\n\r\n0\r\n\r\n"))
	f.Add([]byte("GET * HTTP/1.0\r\nConnection: keep-alive, upgrade\r\nUpgrade: websocket\r\n\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var (
			parsed fasthttp.RequestHeader
			x      Exchange
		)
		parsed.DisableNormalizing()
		ours, theirs := bufio.NewReaderSize(bytes.NewReader(data), wire.MaxHead), bufio.NewReaderSize(bytes.NewReader(data), wire.MaxHead)
		if parsed.Read(ours) != nil || x.readRequest(&parsed) != nil {
			return
		}
		length := max(0, x.request.Length)
		if x.request.Chunked {
			length = -1
		}
		testbed.Equal(t, "chunked to fasthttp", parsed.ContentLength() == -1, x.request.Chunked)
		testbed.Equal(t, "length to fasthttp", int64(max(0, parsed.ContentLength())), max(0, length))
		for _, part := range [][]byte{x.method, x.path, x.query} {
			testbed.Equal(t, "the request line could be split anew", bytes.ContainsAny(part, " \t\r\n\x00"), false)
		}
		if request, err := http.ReadRequest(theirs); err == nil && len(data) < wire.MaxHead {
			testbed.Equal(t, "length to net/http", request.ContentLength, length)
			testbed.Equal(t, "bytes after the head", ours.Buffered(), theirs.Buffered())
		}
	})
}
