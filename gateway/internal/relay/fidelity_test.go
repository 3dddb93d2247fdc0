package relay_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
)

const addedByGateway = "X-Forwarded-For: 127.0.0.1\r\nX-Forwarded-Proto: http\r\nX-Forwarded-Host: h\r\nX-Request-Id: r"

func TestTargetIsForwardedUntouched(t *testing.T) {
	for target, want := range map[string]string{
		"/a//b/c%2Fd;e?q=%zz&a+b&&": "/a//b/c%2Fd;e?q=%zz&a+b&&",
		"/a?":                       "/a?",
		"//a/b?u=http://c/d":        "//a/b?u=http://c/d",
		"http://h/a//b?c":           "/a//b?c",
		"http://h?c=/d":             "/?c=/d",
	} {
		s := play(t, lines("GET "+target+" HTTP/1.1", "Host: h"))
		line, _, _ := strings.Cut(s.requestHead, "\r\n")
		Equal(t, target, line, "GET "+want+" HTTP/1.1")
	}
}

func TestHandlerSeesTheRawRequest(t *testing.T) {
	g := startGateway(t, startOrigin(t).url, func(g *gateway) {
		g.config.Handle = func(x *relay.Exchange) {
			x.Reply(200, "", nil, fmt.Appendf(nil, "%s %s %s %s", x.Method(), x.Host(), x.Path(), x.Key()))
		}
	})
	client := g.dial(t)
	for request, want := range map[string]string{
		lines("PATCH /a//b/../c%2Fd?e HTTP/1.1", "Host: h:1"):                                    "PATCH h:1 /a//b/../c%2Fd ",
		lines("GET http://real/a HTTP/1.1", "Host: decoy", "authorization: bEARER  tg_1"):        "GET real /a tg_1",
		lines("GET / HTTP/1.1", "Host: h", "Authorization: Bearer theirs", "x-api-key: tg_2"):    "GET h / tg_2",
		lines("GET / HTTP/1.1", "Host: h", "Authorization: Bearertg_3", "Authorization: Bearer"): "GET h / ",
	} {
		Equal(t, request, client.send(request).reply().body, want)
	}
}

// Order, case, repeats and cookies survive, and nothing is invented.
func TestHeadersPassByteForByte(t *testing.T) {
	asked := "zebra: 1\r\nCookie: a=\"quoted\"; j={\"k\":[1, 2]}\r\nX-TWICE: a\r\nEmpty:\r\ncookie: b=2\r\nx-twice: b\r\nsnake_case: é"
	s := play(t, lines("POST / HTTP/1.1", "Host: h", asked, "X-Request-Id: r"), preserveHost)
	Equal(t, "request", s.requestHead, lines("POST / HTTP/1.1", "Host: h", asked, addedByGateway))

	answered := "HTTP/1.1 299 Fine By Me\r\nset-cookie: a=\"1\"\r\nETag: x\r\ncontent-length: 2\r\nSet-Cookie: b=2; Expires=Wed, 21 Oct 2026 07:28:00 GMT"
	s.api.send(lines(answered) + "ok")
	s.client.expect(lines(answered, "X-Request-Id: r") + "ok")
}

func TestHopByHopHeadersAreDroppedBothWays(t *testing.T) {
	s := play(t, lines("POST / HTTP/1.1", "Host: h", "X-Request-Id: r", "Content-Length: 2",
		"Connection: x-hop, Content-Length, Host, X-Request-Id, X-Tollgate-Org, X-Forwarded-For", "X-Hop: 1",
		"Keep-Alive: 5", "Proxy-Authorization: x", "Proxy-Connection: x", "TE: gzip, trailers", "Expect: much")+"hi",
		preserveHost, func(g *gateway) { g.toUpstream = []byte("X-Tollgate-Org: acme\r\n") })
	Equal(t, "request", s.requestHead,
		lines("POST / HTTP/1.1", "Host: h", "Content-Length: 2", "TE: trailers", "Connection: TE", addedByGateway, "X-Tollgate-Org: acme"))
	s.api.expect("hi")

	s.api.send(lines("HTTP/1.1 200 OK", "Connection: close, X-Hop, Content-Length", "x-hop: 1", "Keep-Alive: 5",
		"Upgrade: h2", "Proxy-Authenticate: x", "Content-Length: 0", "Content-Length: 0"))
	s.client.expect(lines("HTTP/1.1 200 OK", "Content-Length: 0", "X-Request-Id: r"))
}

func TestKeysAndOwnNamesNeverReachTheUpstream(t *testing.T) {
	s := play(t, lines("GET / HTTP/1.1", "Host: h", "Authorization: bearer tg_1", "X-API-Key: tg_2", "X_Api_Key: tg_3",
		"x-tollgate-org: forged", "X_Tollgate_Plan: forged", "X_Request_Id: forged", "X_Forwarded_For: forged",
		"Authorization: Bearer theirs", "X-API-Key: theirs"))
	lacks(t, s.requestHead, "tg_", "forged")
	Contains(t, s.requestHead, "Authorization: Bearer theirs\r\nX-API-Key: theirs\r\n", "Host: "+strings.TrimPrefix(s.origin.url, "http://"))
}

func TestOnlyTrustedPeersSayWhereARequestCameFrom(t *testing.T) {
	request := lines("GET / HTTP/1.1", "Host: h", "X-Request-Id: r", "X-Forwarded-For: 192.0.2.1", "X-Forwarded-Proto: https",
		"X-Forwarded-Port: 443", "Forwarded: for=a", "X-Real-IP: b", "x-forwarded-for: 192.0.2.2", "X_Forwarded_Host: forged")
	trusting := func(prefix string) func(*gateway) {
		return func(g *gateway) { g.trusted = []netip.Prefix{netip.MustParsePrefix(prefix)} }
	}
	Equal(t, "untrusted", play(t, request, preserveHost, trusting("10.0.0.0/8")).requestHead,
		lines("GET / HTTP/1.1", "Host: h", addedByGateway))
	Equal(t, "trusted", play(t, request, preserveHost, trusting("127.0.0.0/8")).requestHead,
		lines("GET / HTTP/1.1", "Host: h", "X-Forwarded-Proto: https", "X-Forwarded-Port: 443", "Forwarded: for=a", "X-Real-IP: b",
			"X-Forwarded-For: 192.0.2.1, 192.0.2.2, 127.0.0.1", "X-Forwarded-Host: h", "X-Request-Id: r"))
}

func TestOwnReplyFieldsDisplaceTheUpstreams(t *testing.T) {
	s := play(t, plainGet, func(g *gateway) { g.toClient = []byte("RateLimit: ours\r\n") })
	s.api.send(lines("HTTP/1.1 204", "ratelimit: theirs", "RateLimit-Policy: theirs", "X-Request-Id: theirs", "Connection: RateLimit"))
	s.client.expect(lines("HTTP/1.1 204 ", "RateLimit-Policy: theirs", "RateLimit: ours", "X-Request-Id: r"))
}

func TestUnusableRequestIDIsReplaced(t *testing.T) {
	idIn := func(head string) string {
		_, rest, _ := strings.Cut(head, "X-Request-Id: ")
		id, _, _ := strings.Cut(rest, "\r\n")
		return id
	}
	seen := map[string]bool{"": true}
	for _, given := range []string{"", "a b", "é", strings.Repeat("x", 129)} {
		s := play(t, lines("GET / HTTP/1.1", "Host: h", "X-Request-Id: "+given))
		id := idIn(s.requestHead)
		Equal(t, "the id is new", seen[id] || id == given, false)
		seen[id] = true
		s.api.send(okReply)
		Equal(t, "the reply's id", idIn(s.client.head()), id)
	}
}

func TestLargeHeadersPassBothWays(t *testing.T) {
	large := "X-Large: " + strings.Repeat("x", 60<<10)
	s := play(t, lines("GET / HTTP/1.1", "Host: h", large))
	Contains(t, s.requestHead, large)
	s.api.send(lines("HTTP/1.1 204 No Content", large))
	Contains(t, s.client.head(), large)
}

func TestBodilessRepliesKeepBothConnections(t *testing.T) {
	s := play(t, plainGet)
	s.answer()
	for _, c := range []struct{ method, sent, want string }{
		{"HEAD", "200 OK\r\nContent-Length: 99", "200 OK\r\nContent-Length: 99"},
		{"HEAD", "200 OK\r\nTransfer-Encoding: chunked", "200 OK"},
		{"GET", "304 Not Modified\r\nContent-Length: 99", "304 Not Modified\r\nContent-Length: 99"},
		{"GET", "204 No Content\r\nContent-Length: 0", "204 No Content"},
		{"GET", "204 No Content", "204 No Content"},
	} {
		s.client.send(strings.Replace(plainGet, "GET", c.method, 1))
		s.api.head()
		s.api.send(lines("HTTP/1.1 " + c.sent))
		s.client.expect(lines("HTTP/1.1 "+c.want, "X-Request-Id: r"))
	}
}

func TestInterimRepliesPass(t *testing.T) {
	s := play(t, plainGet)
	hints := lines("HTTP/1.1 103 Early Hints", "Link: </a.css>; rel=preload")
	s.api.send(lines("HTTP/1.1 100 Continue") + hints)
	s.client.expect(hints)
	s.answer()
}

func TestHTTP10ClientGetsNoChunksOrInterimReplies(t *testing.T) {
	request := lines("GET / HTTP/1.0", "Connection: keep-alive", "X-Request-Id: r")
	s := play(t, request, preserveHost)
	Contains(t, s.requestHead, "GET / HTTP/1.1\r\nHost: 127.0.0.1:")
	s.api.send(lines("HTTP/1.1 103 Early Hints") + okReply)
	s.client.expect(lines("HTTP/1.1 200 OK", "Content-Length: 2", "X-Request-Id: r", "Connection: keep-alive") + "ok")

	s.client.send(request)
	s.api.head()
	s.api.send(lines("HTTP/1.1 200 OK", "Trailer: X-Sum", "Transfer-Encoding: chunked") + "2\r\nok\r\n0\r\nX-Sum: 1\r\n\r\n")
	Equal(t, "reply", s.client.rest(), lines("HTTP/1.1 200 OK", "X-Request-Id: r", "Connection: close")+"ok")
}

func TestPipelinedRequestsAreAnsweredInOrder(t *testing.T) {
	s := play(t, plainGet+lines("POST /2 HTTP/1.1", "Host: h", "Content-Length: 2")+"hi"+
		lines("GET /3 HTTP/1.1", "Host: h", "Connection: close"))
	s.answer()
	Contains(t, s.api.head(), "POST /2 ")
	s.api.expect("hi")
	s.answer()
	Contains(t, s.api.head(), "GET /3 ")
	s.answer()
	Equal(t, "what follows", s.client.rest(), "")
}
