package relay_test

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	patience = 30 * time.Second // for what should happen at once; no measure of speed
	brief    = 150 * time.Millisecond
	okReply  = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
	plainGet = "GET / HTTP/1.1\r\nHost: h\r\nX-Request-Id: r\r\n\r\n"
	chunked  = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
)

// A gateway is a relay with the least handler that forwards. Options change its
// fields before it starts.
type gateway struct {
	declared             catalog.Upstream
	config               relay.Config
	trusted              []netip.Prefix
	toUpstream, toClient []byte
	head, idle, stall    time.Duration
	wrapListener         func(net.Listener) net.Listener

	address  string
	server   *relay.Server
	upstream *relay.Upstream
	log      *Log
	outcomes chan error // of the first exchanges
}

func startGateway(t testing.TB, upstreamURL string, options ...func(*gateway)) *gateway {
	g := &gateway{log: NewLog(t), outcomes: make(chan error, 16), head: time.Hour, idle: time.Hour, stall: time.Hour}
	g.declared = catalog.Upstream{Name: "api", URLs: []*url.URL{Must(url.Parse(upstreamURL))(t)}, Timeout: time.Hour}
	g.config = relay.Config{
		Handle: g.forward,
		Refuse: func(x *relay.Exchange, status int, code, detail string) {
			x.Reply(status, "text/plain", nil, []byte(code+": "+detail))
		},
		Secret: func(value []byte) bool { return bytes.HasPrefix(value, []byte("tg_")) },
		Log:    g.log.Logger,
	}
	for _, option := range options {
		option(g)
	}
	g.upstream, g.server = relay.NewUpstream(&g.declared, g.log.Logger), relay.NewServer(g.config)
	g.server.SetClientLimits(g.head, g.idle, g.stall)
	listener, served := listen(t), make(chan error)
	if g.address = listener.Addr().String(); g.wrapListener != nil {
		listener = g.wrapListener(listener)
	}
	go func() { served <- g.server.Serve(listener) }()
	t.Cleanup(func() {
		_ = g.server.Shutdown(t.Context()) // which has ended
		g.upstream.Close()
		Check(t, <-served)
	})
	return g
}

func (g *gateway) forward(x *relay.Exchange) {
	err := x.Forward(g.upstream, g.toUpstream, g.trusted)
	switch {
	case err == nil:
		err = x.Relay(g.toClient, nil)
	case errors.Is(err, relay.ErrUnavailable):
		x.Reply(http.StatusBadGateway, "", nil, nil)
	case errors.Is(err, relay.ErrTimeout):
		x.Reply(http.StatusGatewayTimeout, "", nil, nil)
	case errors.Is(err, relay.ErrClientBody):
		x.Reply(http.StatusBadRequest, "", nil, nil)
	}
	select {
	case g.outcomes <- err:
	default:
	}
}

func (g *gateway) shutDown(ctx context.Context) <-chan error {
	done := make(chan error, 1)
	go func() { done <- g.server.Shutdown(ctx) }()
	return done
}

func receive[T any](t testing.TB, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		t.Fatal("gave up waiting")
	}
	return value
}

func listen(t testing.TB) net.Listener {
	listener := Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))(t)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

func serveHTTP(t testing.TB, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

// A peer is a client or an upstream that the test plays byte by byte.
type peer struct {
	net.Conn
	t  testing.TB
	in *bufio.Reader
}

func newPeer(t testing.TB, conn net.Conn) *peer {
	t.Cleanup(func() { _ = conn.Close() })
	Check(t, conn.SetDeadline(time.Now().Add(patience)))
	return &peer{Conn: conn, t: t, in: bufio.NewReader(conn)}
}

func (g *gateway) dial(t testing.TB) *peer {
	return newPeer(t, Must(new(net.Dialer).DialContext(t.Context(), "tcp", g.address))(t))
}

func (p *peer) send(text string) *peer {
	p.t.Helper()
	Must(io.WriteString(p, text))(p.t)
	return p
}

func (p *peer) hangUp() { Check(p.t, p.Close()) }

func (p *peer) head() string {
	p.t.Helper()
	var head strings.Builder
	for line := ""; line != "\r\n"; head.WriteString(line) {
		line = Must(p.in.ReadString('\n'))(p.t)
	}
	return head.String()
}

func (p *peer) expect(want string) {
	p.t.Helper()
	got := make([]byte, len(want))
	n, err := io.ReadFull(p.in, got)
	Equal(p.t, "bytes", string(got[:n]), want)
	Check(p.t, err)
}

// rest reads until the other side closes in good order.
func (p *peer) rest() string {
	p.t.Helper()
	return string(Must(io.ReadAll(p.in))(p.t))
}

type reply struct {
	status int
	body   string
	closes bool
}

func (p *peer) reply() reply {
	p.t.Helper()
	response, err := http.ReadResponse(p.in, nil)
	Check(p.t, err)
	defer func() { _ = response.Body.Close() }()
	return reply{response.StatusCode, string(Must(io.ReadAll(response.Body))(p.t)), response.Close}
}

// An origin is an upstream whose connections the test accepts by hand.
type origin struct {
	t        testing.TB
	url      string
	accepted chan net.Conn
}

func startOrigin(t testing.TB) *origin {
	listener := listen(t)
	o := &origin{t: t, url: "http://" + listener.Addr().String(), accepted: make(chan net.Conn, 1024)}
	var accepting sync.WaitGroup
	accepting.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			o.accepted <- conn
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		accepting.Wait()
	})
	return o
}

func (o *origin) accept() *peer {
	o.t.Helper()
	return newPeer(o.t, receive(o.t, o.accepted))
}

// A scene is one request that has reached the upstream.
type scene struct {
	*gateway
	origin      *origin
	client, api *peer
	requestHead string
}

func play(t testing.TB, request string, options ...func(*gateway)) *scene {
	t.Helper()
	s := &scene{origin: startOrigin(t)}
	s.gateway = startGateway(t, s.origin.url, options...)
	s.client = s.dial(t).send(request)
	s.api = s.origin.accept()
	s.requestHead = s.api.head()
	return s
}

// answer has the upstream say "ok", and checks that the client hears it.
func (s *scene) answer() {
	s.api.t.Helper()
	s.api.send(okReply)
	Equal(s.api.t, "body", s.client.reply().body, "ok")
}

func lines(text ...string) string { return strings.Join(text, "\r\n") + "\r\n\r\n" }

func lacks(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Fatalf("%q should not be in:\n%s", part, text)
		}
	}
}

func preserveHost(g *gateway) { g.declared.PreserveHost = true }

func briefTimeout(g *gateway) { g.declared.Timeout = 4 * brief }
