package relay_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
)

var (
	upgrade   = lines("GET / HTTP/1.1", "Host: h", "Connection: keep-alive, Upgrade", "Upgrade: WebSocket")
	switching = lines("HTTP/1.1 101 Switching Protocols", "Connection: upgrade", "Upgrade: websocket")
)

func TestEveryReadIsFlushed(t *testing.T) {
	for name, c := range map[string]struct {
		head       string
		sent, want []string
	}{
		"sized":           {lines("HTTP/1.1 200 OK", "Content-Length: 3"), []string{"a", "bc"}, []string{"a", "bc"}},
		"close-delimited": {lines("HTTP/1.0 200 OK"), []string{"a", "bc"}, []string{"1\r\na\r\n", "2\r\nbc\r\n"}},
		"chunked":         {chunked, []string{"1;x=y\r\na\r\n3\r", "\nbc", "d\r\n0\r\n\r\n"}, []string{"1\r\na\r\n", "2\r\nbc\r\n", "1\r\nd\r\n0\r\n\r\n"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := play(t, plainGet)
			s.api.send(c.head)
			s.client.head()
			for i := range c.sent {
				s.api.send(c.sent[i])
				s.client.expect(c.want[i])
			}
		})
	}
}

func TestCloseDelimitedReplyKeepsTheClientsConnection(t *testing.T) {
	s := play(t, plainGet)
	s.api.send(lines("HTTP/1.1 200 OK") + "all").hangUp()
	Equal(t, "whole and kept", s.client.reply() == reply{status: 200, body: "all"}, true)
}

func TestTrailersAreReadBeforeTheEndIsSent(t *testing.T) {
	seen, proceed := make(chan string, 1), make(chan error)
	start := func() *scene {
		s := play(t, plainGet, afterForward(func(x *relay.Exchange) {
			_, early := x.ReplyField("x-chars")
			_ = x.Relay(nil, func() error {
				chars, _ := x.ReplyField("x-chars")
				model, _ := x.ReplyField("X-MODEL")
				seen <- fmt.Sprintf("%d %t %t %s %s", x.Status(), x.MayHaveTrailers(), early, model, chars)
				return <-proceed
			})
		}))
		s.api.send(lines("HTTP/1.1 201 Created", "X-Model: m", "Trailer: X-Chars", "Transfer-Encoding: chunked") + "2\r\nok\r\n")
		Contains(t, s.client.head(), "Trailer: X-Chars")
		s.client.expect("2\r\nok\r\n")
		s.api.send("0\r\nX-Chars: 42\r\nContent-Length: 1\r\n\r\n")
		Equal(t, "beforeEnd sees", receive(t, seen), "201 true false m 42")
		return s
	}
	s := start()
	proceed <- nil
	s.client.expect("0\r\nX-Chars: 42\r\n\r\n")

	s = start()
	proceed <- errors.New("cannot record")
	Equal(t, "after an error the client gets", s.client.rest(), "")
}

func TestCutReplyNeverLooksWhole(t *testing.T) {
	for name, c := range map[string]struct{ request, sent string }{
		"sized":           {plainGet, lines("HTTP/1.1 200 OK", "Content-Length: 9") + "abc"},
		"chunked":         {plainGet, chunked + "3\r\nabc\r\n"},
		"bad chunk":       {plainGet, chunked + "3\r\nabcd\r\n0\r\n\r\n"},
		"bad chunk size":  {plainGet, chunked + "-3\r\nabc\r\n0\r\n\r\n"},
		"bad trailer":     {plainGet, chunked + "0\r\nA b: c\r\n\r\n"},
		"HTTP/1.0 client": {lines("GET / HTTP/1.0"), chunked + "3\r\nabc\r\n"},
	} {
		t.Run(name, func(t *testing.T) {
			outcome := make(chan error, 1)
			s := play(t, c.request, afterForward(func(x *relay.Exchange) {
				outcome <- x.Relay(nil, func() error { return errors.New("beforeEnd was called") })
			}))
			s.api.send(c.sent).hangUp()
			Fails(t, receive(t, outcome), "read the upstream's reply")
			response, err := http.ReadResponse(s.client.in, nil)
			if err == nil {
				_, err = io.ReadAll(response.Body)
				_ = response.Body.Close()
			}
			Fails(t, err)
			lacks(t, err.Error(), "timeout")
		})
	}
}

func TestStreamOutlivesTimeoutAndEndsWhenIdle(t *testing.T) {
	s := play(t, plainGet, briefTimeout, func(g *gateway) { g.declared.IdleTimeout = time.Second })
	s.api.send(chunked)
	s.client.head()
	for range 8 {
		time.Sleep(brief)
		s.api.send("1\r\na\r\n")
		s.client.expect("1\r\na\r\n")
	}
	Equal(t, "after silence the client gets", s.client.rest(), "")
	Fails(t, receive(t, s.outcomes), "idle timeout")
}

func TestClientLeavingEndsASilentStream(t *testing.T) {
	s := play(t, plainGet)
	s.api.send(chunked)
	s.client.head()
	s.client.hangUp()
	Equal(t, "the upstream hears", s.api.rest(), "")
	Fails(t, receive(t, s.outcomes), "client has gone")
}

// The upstream does the work either way, so the handler must learn its status.
func TestClientLeavingDoesNotAbortForward(t *testing.T) {
	status := make(chan int, 1)
	s := play(t, plainGet, afterForward(func(x *relay.Exchange) { status <- x.Status() }))
	s.client.hangUp()
	time.Sleep(4 * brief) // past the first look at the client's socket
	s.api.send(lines("HTTP/1.1 103 Early Hints") + okReply)
	Equal(t, "status", receive(t, status), 200)
}

func TestWebSocketEchoes(t *testing.T) {
	g := startGateway(t, serveHTTP(t, func(w http.ResponseWriter, r *http.Request) {
		conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{Subprotocols: []string{"chat"}})
		if err == nil {
			conn.SetReadLimit(-1)
			stream := websocket.NetConn(r.Context(), conn, websocket.MessageText)
			_, _ = io.Copy(stream, stream)
			_ = stream.Close()
		}
	}), func(g *gateway) { g.toClient = []byte("RateLimit: ours\r\n") })
	conn, response, err := websocket.Dial(t.Context(), "ws://"+g.address, &websocket.DialOptions{Subprotocols: []string{"chat"}}) //nolint:bodyclose // Dial owns it
	Check(t, err)
	Equal(t, "our field", response.Header.Get("RateLimit"), "ours")
	Equal(t, "subprotocol", conn.Subprotocol(), "chat")
	stream := websocket.NetConn(t.Context(), conn, websocket.MessageText)
	client := newPeer(t, stream)
	for _, message := range []string{"hi", strings.Repeat("long", 25_000)} {
		client.send(message).expect(message)
	}
	Check(t, conn.Close(websocket.StatusNormalClosure, ""))
	Check(t, receive(t, g.outcomes))
}

func TestWebSocketKeepsBytesSentWithTheHandshake(t *testing.T) {
	s := play(t, upgrade+"early")
	s.api.send(switching + "hello")
	Contains(t, s.client.head(), "HTTP/1.1 101 ", "Connection: Upgrade\r\nUpgrade: websocket\r\n")
	s.client.expect("hello")
	s.api.expect("early")
	s.client.hangUp()
	Equal(t, "the upstream hears", s.api.rest(), "")
	Check(t, receive(t, s.outcomes))
}

func TestWebSocketIsIdleOnlyWhenBothSidesAre(t *testing.T) {
	s := play(t, upgrade, func(g *gateway) { g.declared.IdleTimeout, g.stall = time.Second, brief/2 })
	s.api.send(switching)
	s.client.head()
	for range 8 {
		time.Sleep(brief)
		s.client.send("ping")
		s.api.expect("ping")
	}
	Equal(t, "after silence the client gets", s.client.rest(), "")
	Fails(t, receive(t, s.outcomes), "idle timeout")
}

func TestDeclinedUpgradeOpensNoTunnel(t *testing.T) {
	s := play(t, upgrade+lines("GET /next HTTP/1.1", "Host: h", "X-Tollgate-Org: forged"))
	s.answer()
	next := s.api.head()
	Contains(t, next, "GET /next ")
	lacks(t, next, "forged")
}

func TestOnlyWebSocketIsUpgraded(t *testing.T) {
	s := play(t, lines("GET / HTTP/1.1", "Host: h", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: x"))
	lacks(t, s.requestHead, "Upgrade", "HTTP2")

	s = play(t, strings.Replace(upgrade, "WebSocket", "h2c, websocket", 1))
	lacks(t, s.requestHead, "h2c")
	s.api.send(strings.Replace(switching, "websocket", "h2c", 1))
	Equal(t, "status", s.client.reply().status, 502)
}

// The pieces are sent from where they were read, and the kernel takes only a part of some.
func TestLargeRepliesArriveWholeInEveryFraming(t *testing.T) {
	var text strings.Builder
	for i := 0; text.Len() < 8<<20; i++ {
		text.WriteString(strconv.Itoa(i))
	}
	api := serveHTTP(t, func(w http.ResponseWriter, r *http.Request) {
		size, _ := strconv.Atoi(r.FormValue("size"))
		if r.FormValue("sized") == "true" {
			w.Header().Set("Content-Length", strconv.Itoa(size))
		}
		_, _ = io.WriteString(w, text.String()[:size])
	})
	signer := httptest.NewTLSServer(nil)
	t.Cleanup(signer.Close)
	secure := startGateway(t, api, func(g *gateway) { g.config.TLS = &tls.Config{Certificates: signer.TLS.Certificates} })
	trust := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "example.com"}
	trust.RootCAs.AddCert(signer.Certificate())
	for name, client := range map[string]*peer{"plain": startGateway(t, api).dial(t), "TLS": newPeer(t, tls.Client(secure.dial(t).Conn, trust))} {
		for _, size := range []int{8 << 20, 32 << 10, 64 << 10, 128<<10 + 1, 1} {
			for _, sized := range []bool{true, false} {
				got := client.send(lines(fmt.Sprintf("GET /?size=%d&sized=%t HTTP/1.1", size, sized), "Host: a")).reply()
				Equal(t, fmt.Sprintf("%s, %d bytes, sized %t: whole", name, size, sized), got == reply{status: 200, body: text.String()[:size]}, true)
			}
		}
	}
}
