package wire_test

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"testing"
	"testing/iotest"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/wire"
)

type message struct {
	Status     int
	Body, Rest string
}

func readReply(source io.Reader) (m message, err error) {
	var (
		in    wire.Reader
		reply wire.Reply
		body  wire.Body
	)
	in.Reset(source)
	if err := reply.Read(&in); err != nil {
		return message{}, err
	}
	m.Status = reply.Status
	take := func(into *string) error {
		for !body.Done() {
			data, err := body.Take(&in)
			if *into += string(data); err == nil && len(data) == 0 && !body.Done() {
				err = in.Fill()
			}
			if errors.Is(err, io.EOF) && body.EndsAtClose() {
				break
			} else if err != nil {
				return err
			}
		}
		return nil
	}
	if body.Expect(&reply.Head); m.Status < 200 || m.Status == 204 || m.Status == 304 {
		body.ExpectNothing()
	}
	if err := take(&m.Body); err != nil {
		return message{}, err
	}
	body.ExpectUntilClose()
	return m, take(&m.Rest)
}

// A reply reads the same however it is split, and where net/http accepts it too,
// both find the same body and the same end.
func FuzzReply(f *testing.F) {
	f.Add([]byte("HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close, a\r\n\r\nokHTTP"))
	f.Add([]byte("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2;a=b\r\nok\r\nA\r\n0123456789\r\n0\r\nX-Cost: 1\r\n\r\nnext"))
	f.Add([]byte("HTTP/1.0 404\r\nA: b\r\n\r\nuntil the end"))
	f.Add([]byte("HTTP/1.1 304 Not Modified\r\nContent-Length: 5\r\nContent-Length: 5\r\n\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		got, err := readReply(bytes.NewReader(data))
		trickled, trickledErr := readReply(iotest.OneByteReader(bytes.NewReader(data)))
		Equal(t, "accepted byte by byte", trickledErr == nil, err == nil)
		Equal(t, "read byte by byte", trickled, got)
		in := bufio.NewReader(bytes.NewReader(data))
		response, theirErr := http.ReadResponse(in, nil)
		if err != nil || theirErr != nil {
			return
		}
		defer response.Body.Close()
		if body, err := io.ReadAll(response.Body); err == nil {
			Equal(t, "reply", got, message{response.StatusCode, string(body), string(Must(io.ReadAll(in))(t))})
		}
	})
}
