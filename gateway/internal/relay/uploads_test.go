package relay_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
)

var chunkedPost = lines("POST / HTTP/1.1", "Host: h", "Transfer-Encoding: chunked")

func post(length int, fields ...string) string {
	return lines(append([]string{"POST / HTTP/1.1", "Host: h", "Content-Length: " + strconv.Itoa(length)}, fields...)...)
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) { return len(p), nil }

func TestBodiesOfEverySizeArriveOnOneConnection(t *testing.T) {
	g := startGateway(t, serveHTTP(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
	}))
	client := g.dial(t)
	for _, size := range []int{0, 1, 2, 8 << 10, 16 << 10, 16<<10 + 1, 100_000, 5 << 20} {
		body := strings.Repeat("0123456", size/7+1)[:size]
		requests := []string{post(size) + body}
		if size > 0 {
			requests = append(requests, fmt.Sprintf("%s%x\r\n%s\r\n0\r\n\r\n", chunkedPost, size, body))
		}
		for _, request := range requests {
			got := client.send(request).reply()
			Equal(t, fmt.Sprint("echo of ", size), got == reply{status: 200, body: body}, true)
		}
	}
}

func TestMultipartIsNotRewritten(t *testing.T) {
	body := "preamble\r\n--b\r\ncontent-disposition: form-data; name=z\r\n\r\n1\r\n--b\r\nContent-Disposition: form-data; name=a\r\n\r\n2\r\n--b--\r\n"
	play(t, post(len(body), "Content-Type: multipart/form-data; boundary=b")+body).api.expect(body)
}

func TestGibibyteEachWayTakesConstantMemory(t *testing.T) {
	const size = 1 << 30
	s := play(t, post(size)+"x")
	pour := func(from, to *peer, count int64) {
		for _, p := range []*peer{from, to} {
			Check(t, p.SetDeadline(time.Now().Add(10*patience)))
		}
		go func() { _, _ = io.CopyN(struct{ io.Writer }{from}, zeros{}, count) }()
		Must(io.CopyN(io.Discard, to.in, count))(t)
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	s.api.expect("x")
	pour(s.client, s.api, size-1)
	s.api.send(lines("HTTP/1.1 200 OK", "Content-Length: "+strconv.Itoa(size)))
	s.client.head()
	pour(s.api, s.client, size)
	Check(t, receive(t, s.outcomes))
	runtime.ReadMemStats(&after)
	Equal(t, "under 8 MiB allocated in all", after.TotalAlloc-before.TotalAlloc < 8<<20, true)
}

func TestRequestTrailersPassUnderTheRulesForHeaders(t *testing.T) {
	s := play(t, lines("POST / HTTP/1.1", "Host: h", "Trailer: x-sum", "Transfer-Encoding: chunked")+
		"2;ext=1\r\nhi\r\n0\r\nx-sum: 7\r\nX-Tollgate-Org: forged\r\nX-API-Key: tg_1\r\n\r\n")
	Contains(t, s.requestHead, "Trailer: x-sum\r\nTransfer-Encoding: chunked\r\n")
	s.api.expect("2\r\nhi\r\n0\r\nx-sum: 7\r\n\r\n")
	s.answer()
}

func TestExpectIsAskedBeforeTheBody(t *testing.T) {
	refuseKeyless := func(g *gateway) {
		g.config.Expect = func(x *relay.Exchange) {
			if x.Key() == nil {
				x.Reply(401, "", nil, nil)
			}
		}
	}
	o := startOrigin(t)
	g := startGateway(t, o.url, refuseKeyless)
	refused := g.dial(t).send(post(2, "Expect: 100-continue")).rest()
	Contains(t, refused, "HTTP/1.1 401 ", "Connection: close")
	lacks(t, refused, "100 Continue", "HTTP/1.1 417")

	client := g.dial(t).send(post(2, "Expect: 100-continue", "X-API-Key: tg_1"))
	client.expect(lines("HTTP/1.1 100 Continue"))
	client.send("hi")
	api := o.accept()
	lacks(t, api.head(), "Expect", "tg_1")
	api.expect("hi")
	api.send(okReply)
	Equal(t, "status", client.reply().status, 200)
}

func TestEarlyReplyReachesAClientThatIsStillSending(t *testing.T) {
	for name, keepSending := range map[string]bool{"paused": false, "sending": true} {
		t.Run(name, func(t *testing.T) {
			s := play(t, post(1<<40)+"x")
			if keepSending {
				go func() { _, _ = io.Copy(s.client, zeros{}) }()
			}
			s.api.send(lines("HTTP/1.1 413 Too Large", "Content-Length: 3") + "big").hangUp()
			Equal(t, "413, and the connection closes", s.client.reply() == reply{413, "big", true}, true)
		})
	}
}

func TestBodiesFlowBothWaysAtOnce(t *testing.T) {
	s := play(t, chunkedPost)
	s.api.send(chunked)
	s.client.head()
	for _, chunk := range []string{"1\r\na\r\n", "2\r\nbc\r\n", "0\r\n\r\n"} {
		s.client.send(chunk)
		s.api.expect(chunk)
		s.api.send(chunk)
		s.client.expect(chunk)
	}
	Check(t, receive(t, s.outcomes))
}

func TestBrokenBodyNeverLooksWhole(t *testing.T) {
	for name, c := range map[string]struct{ sent, upstreamGets string }{
		"short":         {post(1<<20) + "abc", "abc"},
		"no last chunk": {chunkedPost + "3\r\nabc\r\n", "3\r\nabc\r\n"},
		"bad chunk":     {chunkedPost + "3\r\nabc\r\nzz\r\n0\r\n\r\n", "3\r\nabc\r\n"},
	} {
		t.Run(name, func(t *testing.T) {
			s := play(t, c.sent)
			Check(t, s.client.Conn.(*net.TCPConn).CloseWrite())
			Equal(t, "the upstream gets", s.api.rest(), c.upstreamGets)
			Equal(t, "400, and the connection closes", s.client.reply() == reply{400, "", true}, true)
		})
	}
	t.Run("small", func(t *testing.T) {
		o := startOrigin(t)
		g := startGateway(t, o.url)
		g.dial(t).send(post(10) + "abc").hangUp()
		Equal(t, "is ErrClientBody", errors.Is(receive(t, g.outcomes), relay.ErrClientBody), true)
		Equal(t, "upstream connections", len(o.accepted), 0)
	})
}

func TestTimeoutStartsWhenTheUploadEnds(t *testing.T) {
	s := play(t, chunkedPost, briefTimeout)
	time.Sleep(s.declared.Timeout + brief)
	s.client.send("0\r\n\r\n")
	s.api.expect("0\r\n\r\n")
	Equal(t, "status", s.client.reply().status, 504)
}

func TestUpstreamThatStopsReadingTimesOut(t *testing.T) {
	s := play(t, post(1<<40)+"x", briefTimeout)
	go func() { _, _ = io.Copy(s.client, zeros{}) }()
	Equal(t, "status", s.client.reply().status, 504)
}
