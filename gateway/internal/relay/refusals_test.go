package relay_test

import (
	"io"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
)

func TestMalformedRequestsAreRefusedWithoutQuotingThem(t *testing.T) {
	o := startOrigin(t)
	g := startGateway(t, o.url)
	post := func(fields string) string { return lines("POST / HTTP/1.1", "Host: h", "X-API-Key: tg_secret", fields) }
	for name, request := range map[string]string{
		"folded":              post("A: b\r\n c"),
		"space in a name":     post("A b: c"),
		"space before colon":  post("Content-Length : 0"),
		"no colon":            post("tg_secret"),
		"bare LF":             post("A: b\nC: d"),
		"bare CR":             post("A: b\rC: d"),
		"two framings":        post("Content-Length: 5\r\nTransfer-Encoding: chunked") + "0\r\n\r\n",
		"two lengths":         post("Content-Length: 0\r\nContent-Length: 1") + "x",
		"signed length":       post("Content-Length: +1") + "x",
		"identity":            post("Transfer-Encoding: identity"),
		"gzip":                post("Transfer-Encoding: gzip, chunked"),
		"endless Connection":  post("Connection: " + strings.Repeat("a,", 100)),
		"folded and expects":  post("Expect: 100-continue\r\nContent-Length: 1\r\nA: b\r\n c"),
		"chunked in HTTP/1.0": lines("POST / HTTP/1.0", "Transfer-Encoding: chunked"),
		"no host":             lines("GET / HTTP/1.1"),
		"CONNECT":             lines("CONNECT h:443 HTTP/1.1", "Host: h"),
		"HTTP/2":              lines("GET / HTTP/2.0", "Host: h"),
		"not HTTP":            lines("tg_secret"),
	} {
		t.Run(name, func(t *testing.T) {
			all := g.dial(t).send(request + plainGet).rest()
			Contains(t, all, "HTTP/1.1 400 ", "bad_request: ", "Connection: close", "X-Request-Id: ")
			Equal(t, "replies", strings.Count(all, "\r\n\r\n"), 1)
			lacks(t, all+g.log.String(), "tg_secret")
		})
	}
	Equal(t, "upstream connections", len(o.accepted), 0)
}

func TestOversizeHeadersGet431(t *testing.T) {
	g := startGateway(t, startOrigin(t).url)
	for _, fields := range []string{"A: " + strings.Repeat("x", 100<<10), strings.Repeat("A: b\r\n", 2000) + "A: b"} {
		Contains(t, g.dial(t).send(lines("GET / HTTP/1.1", "Host: h", fields)).rest(), "HTTP/1.1 431 ", "headers_too_large")
	}
}

func TestMalformedRepliesGet502(t *testing.T) {
	for name, sent := range map[string]string{
		"not HTTP":     "SSH-2.0-x\r\n",
		"bad status":   lines("HTTP/1.1 20 OK"),
		"bare LF":      "HTTP/1.1 200 OK\nContent-Length: 0\n\n",
		"folded":       lines("HTTP/1.1 200 OK", "A: b", " c"),
		"two framings": lines("HTTP/1.1 200 OK", "Content-Length: 1", "Transfer-Encoding: chunked"),
		"two lengths":  lines("HTTP/1.1 200 OK", "Content-Length: 1", "Content-Length: 2"),
		"oversize":     "HTTP/1.1 200 OK\r\nA: " + strings.Repeat("x", 64<<10),
		"unasked 101":  switching,
	} {
		t.Run(name, func(t *testing.T) {
			s := play(t, plainGet)
			s.api.send(sent)
			Equal(t, "status", s.client.reply().status, 502)
		})
	}
}

func TestOwnReplyHonoursHEADAndSkipsTheBody(t *testing.T) {
	g := startGateway(t, startOrigin(t).url, func(g *gateway) {
		g.config.Handle = func(x *relay.Exchange) { x.Reply(429, "text/plain", []byte("Retry-After: 1\r\n"), []byte("no")) }
	})
	client := g.dial(t).send(lines("HEAD / HTTP/1.1", "Host: h", "X-Request-Id: r"))
	Contains(t, client.head(), "HTTP/1.1 429 Too Many Requests\r\nDate: ",
		" GMT\r\nContent-Type: text/plain\r\nContent-Length: 2\r\nRetry-After: 1\r\nX-Request-Id: r\r\n\r\n")
	for range 2 {
		got := client.send(post(100_000) + strings.Repeat("x", 100_000)).reply()
		Equal(t, "body", got.body, "no")
		Equal(t, "closes", got.closes, false)
	}
	// This client reads nothing until it has sent everything.
	got := client.send(post(16<<20) + strings.Repeat("x", 16<<20)).reply()
	Equal(t, "status", got.status, 429)
	Equal(t, "closes", got.closes, true)
}

func TestAbandonedReplyIsDiscardedWithItsConnection(t *testing.T) {
	for name, c := range map[string]struct {
		then   func(*relay.Exchange)
		status int
	}{
		"replaced":  {func(x *relay.Exchange) { x.Reply(503, "", nil, nil) }, 503},
		"forgotten": {func(*relay.Exchange) {}, 500},
		"panic":     {func(*relay.Exchange) { panic("oops") }, 500},
	} {
		t.Run(name, func(t *testing.T) {
			s := play(t, plainGet, afterForward(c.then))
			s.api.send(chunked)
			Equal(t, "status", s.client.reply().status, c.status)
			Equal(t, "the upstream hears", s.api.rest(), "")
			s.client.send(plainGet)
			Contains(t, s.origin.accept().head(), "GET / ")
		})
	}
}

func afterForward(then func(*relay.Exchange)) func(*gateway) {
	return func(g *gateway) {
		g.config.Handle = func(x *relay.Exchange) {
			if x.Forward(g.upstream, nil, nil) == nil {
				then(x)
			}
		}
	}
}

func TestPanicIsLoggedAndAnsweredEvenIfRefusePanics(t *testing.T) {
	g := startGateway(t, startOrigin(t).url, func(g *gateway) {
		g.config.Handle = func(*relay.Exchange) { panic("first") }
		g.config.Refuse = func(*relay.Exchange, int, string, string) { panic("second") }
	})
	Equal(t, "status", g.dial(t).send(plainGet).reply().status, 500)
	Contains(t, g.log.String(), "panic=first", "panic=second", "request_id=r")
}

func TestSlowClientsAreCutOff(t *testing.T) {
	t.Run("head", func(t *testing.T) {
		g := startGateway(t, startOrigin(t).url, func(g *gateway) { g.head = 4 * brief })
		silent := g.dial(t)
		Contains(t, g.dial(t).send("GET / HTTP/1.1\r\nHo").rest(), "HTTP/1.1 408 ", "request_timeout")
		Equal(t, "a connection that asked nothing", silent.rest(), "")
	})
	t.Run("idle", func(t *testing.T) {
		s := play(t, plainGet, func(g *gateway) { g.idle = brief })
		s.answer()
		Equal(t, "what follows", s.client.rest(), "")
	})
	t.Run("body", func(t *testing.T) {
		s := play(t, post(1<<20)+"x", func(g *gateway) { g.stall = brief })
		Equal(t, "status", s.client.reply().status, 400)
	})
	t.Run("reply", func(t *testing.T) {
		s := play(t, plainGet, func(g *gateway) { g.stall = brief })
		_, err := io.Copy(s.api.send(lines("HTTP/1.1 200 OK")), zeros{})
		Fails(t, err)
		Fails(t, receive(t, s.outcomes), "write to the client", "timeout")
	})
}
