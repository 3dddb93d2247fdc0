package relay_test

import (
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

var typicalGet = []byte(lines("GET /v1/things/1?full=1 HTTP/1.1", "Host: api.test", "User-Agent: bench/1", "Accept: */*", "Authorization: Bearer tg_0123456789"))

func serveFast(t testing.TB, handler fasthttp.RequestHandler) string {
	listener := listen(t)
	go func() { _ = (&fasthttp.Server{Handler: handler}).Serve(listener) }()
	return listener.Addr().String()
}

func sayOK(ctx *fasthttp.RequestCtx) { ctx.SetBodyString("ok") }

func typicalFields(g *gateway) {
	g.toUpstream = []byte("X-Tollgate-Org: acme\r\nX-Tollgate-Plan: growth\r\n")
	g.toClient = []byte("RateLimit-Policy: \"rate\";q=100;w=1\r\nRateLimit: \"rate\";r=99;t=1\r\n")
}

// repeatable returns a call that makes one request and allocates nothing itself.
func repeatable(client *peer) func() {
	Check(client.t, client.SetDeadline(time.Time{}))
	buffer := make([]byte, 4096)
	return func() {
		n, err := client.Write(typicalGet)
		if err == nil {
			n, err = client.Read(buffer)
		}
		if err != nil || string(buffer[n-2:n]) != "ok" {
			client.t.Fatalf("%v: %q", err, buffer[:n])
		}
	}
}

type countingListener struct {
	net.Listener
	reads, writes, deadlines atomic.Int64
}

type countingConn struct {
	net.Conn
	counts *countingListener
}

func (l *countingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return countingConn{conn, l}, err
}

func (c countingConn) Read(p []byte) (int, error) {
	defer c.counts.reads.Add(1)
	return c.Conn.Read(p)
}

func (c countingConn) Write(p []byte) (int, error) {
	c.counts.writes.Add(1)
	return c.Conn.Write(p)
}

func (c countingConn) SetReadDeadline(at time.Time) error {
	c.counts.deadlines.Add(1)
	return c.Conn.SetReadDeadline(at)
}

func (c countingConn) SetWriteDeadline(at time.Time) error {
	c.counts.deadlines.Add(1)
	return c.Conn.SetWriteDeadline(at)
}

func TestSmallRequestCostsOneReadAndOneWrite(t *testing.T) {
	var counts countingListener
	g := startGateway(t, "http://"+serveFast(t, sayOK), typicalFields, func(g *gateway) {
		g.wrapListener = func(l net.Listener) net.Listener { counts.Listener = l; return &counts }
	})
	request := repeatable(g.dial(t))
	for range 100 {
		request()
	}
	Equal(t, "reads, writes, deadlines", []int64{counts.reads.Load(), counts.writes.Load(), counts.deadlines.Load()}, []int64{100, 100, 2})
}

func TestSmallBodyGoesOutWithItsHead(t *testing.T) {
	s := play(t, post(1000)+strings.Repeat("x", 1000))
	Equal(t, "body bytes in the head's read", s.api.in.Buffered(), 1000)
}

// BenchmarkSmallGet times a round trip over loopback, with the client and the
// upstream in this process, beside the least proxy that fasthttp allows.
func BenchmarkSmallGet(b *testing.B) {
	api := serveFast(b, sayOK)
	upstream := &fasthttp.HostClient{Addr: api}
	bare := &gateway{address: serveFast(b, func(ctx *fasthttp.RequestCtx) { _ = upstream.Do(&ctx.Request, &ctx.Response) })}
	run := func(g *gateway) func(*testing.B) {
		return func(b *testing.B) {
			b.ReportAllocs()
			request := repeatable(g.dial(b))
			for b.Loop() {
				request()
			}
		}
	}
	b.Run("relay", run(startGateway(b, "http://"+api, typicalFields)))
	b.Run("bare_fasthttp", run(bare))
}
