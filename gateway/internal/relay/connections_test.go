package relay_test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestOnlySafeRequestsAreResentAndOnlyOnce(t *testing.T) {
	for _, c := range []struct {
		name, request, partialReply string
		resent                      bool
	}{
		{"GET", plainGet, "", true},
		{"OPTIONS", lines("OPTIONS / HTTP/1.1", "Host: h"), "", true},
		{"GET with a body", lines("GET / HTTP/1.1", "Host: h", "Content-Length: 1") + "x", "", false},
		{"GET after a reply byte", plainGet, "H", false},
		{"PUT", lines("PUT / HTTP/1.1", "Host: h"), "", false},
		{"POST", post(0), "", false},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := play(t, plainGet)
			s.answer()
			s.client.send(c.request)
			first := s.api.head()
			s.api.send(c.partialReply).hangUp()
			if c.resent {
				again := s.origin.accept()
				Equal(t, "second try", again.head(), first)
				again.hangUp()
			}
			Equal(t, "status", s.client.reply().status, 502)
			Equal(t, "further tries", len(s.origin.accepted), 0)
		})
	}
}

func TestNothingIsResentAfterATimeout(t *testing.T) {
	s := play(t, plainGet, briefTimeout)
	s.answer()
	Equal(t, "status", s.client.send(plainGet).reply().status, 504)
	Equal(t, "requests", strings.Count(s.api.rest(), "GET "), 1)
	Equal(t, "further tries", len(s.origin.accepted), 0)
}

func TestSpoiltConnectionIsNotReused(t *testing.T) {
	for name, spoil := range map[string]func(s *scene){
		"closed while idle": func(s *scene) { s.answer(); s.api.hangUp() },
		"spoke while idle":  func(s *scene) { s.answer(); s.api.send(okReply) },
		"sent too much":     func(s *scene) { s.api.send(okReply + okReply); s.client.reply() },
		"said close":        func(s *scene) { s.api.send(lines("HTTP/1.1 204 OK", "Connection: close")); s.client.reply() },
		"spoke HTTP/1.0":    func(s *scene) { s.api.send(lines("HTTP/1.0 204 OK")); s.client.reply() },
	} {
		t.Run(name, func(t *testing.T) {
			s := play(t, plainGet)
			spoil(s)
			s.client.send(post(0))
			s.api = s.origin.accept()
			Contains(t, s.api.head(), "POST / ")
			s.answer()
		})
	}
}

func TestConnectionsAreNotCappedAt512(t *testing.T) {
	o := startOrigin(t)
	g := startGateway(t, o.url)
	var held []*scene
	for range 600 {
		held = append(held, &scene{client: g.dial(t).send(plainGet), api: o.accept()})
	}
	for _, s := range held {
		s.answer()
	}
}

func TestRefusedDialMovesOnForAnyMethod(t *testing.T) {
	dead := listen(t)
	o := startOrigin(t)
	g := startGateway(t, "http://"+dead.Addr().String(), func(g *gateway) {
		g.declared.URLs = append(g.declared.URLs, Must(url.Parse(o.url))(t))
	})
	Check(t, dead.Close())
	g.dial(t).send(post(2) + "hi")
	api := o.accept()
	Contains(t, api.head(), "Host: "+strings.TrimPrefix(o.url, "http://"))
	api.expect("hi")
	Equal(t, "healthy", g.upstream.Healthy(), 1)
}

func TestAHungDialCostsTheNextAddressNoneOfItsTime(t *testing.T) {
	silent := listen(t) // never shakes hands
	s := play(t, plainGet, briefTimeout, func(g *gateway) {
		g.declared.URLs = append(g.declared.URLs, Must(url.Parse("https://"+silent.Addr().String()))(t))
	})
	s.answer()
	s.client.send(plainGet)
	Contains(t, s.api.head(), "GET / ")
}

func TestIPv6Upstream(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "[::1]:0")
	host := "::1"
	if err != nil { // without IPv6, a mapped address still takes the bracketed form
		listener, host = listen(t), "::ffff:127.0.0.1"
	}
	api := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = fmt.Fprint(w, r.Host) }))
	Check(t, api.Listener.Close())
	api.Listener = listener
	api.Start()
	t.Cleanup(api.Close)
	address := net.JoinHostPort(host, fmt.Sprint(listener.Addr().(*net.TCPAddr).Port))
	Equal(t, "host", startGateway(t, "http://"+address).dial(t).send(plainGet).reply().body, address)
}

func TestTLSOnBothSides(t *testing.T) {
	api := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprint(w, r.Header.Get("X-Forwarded-Proto"), " from ", r.RemoteAddr)
	}))
	t.Cleanup(api.Close)
	roots := x509.NewCertPool()
	roots.AddCert(api.Certificate())
	g := startGateway(t, api.URL, func(g *gateway) {
		g.declared.RootCAs = roots
		g.config.TLS = &tls.Config{Certificates: api.TLS.Certificates, NextProtos: []string{"h2"}}
	})
	client := newPeer(t, tls.Client(g.dial(t).Conn, &tls.Config{RootCAs: roots, ServerName: "example.com", NextProtos: []string{"h2", "http/1.1"}}))
	first := client.send(plainGet).reply().body
	Contains(t, first, "https from ")
	Equal(t, "a second request, on the same connection", client.send(post(0)).reply().body, first)

	doubting := startGateway(t, api.URL)
	Equal(t, "status without the root", doubting.dial(t).send(plainGet).reply().status, 502)
	Fails(t, receive(t, doubting.outcomes), "certificate")
}

func TestOnlyWholeRequestsCountAgainstAnAddress(t *testing.T) {
	o := startOrigin(t)
	g := startGateway(t, o.url)
	healthyAfterThreeFailures := func(request string) int {
		for range 3 {
			client, api := g.dial(t).send(request), o.accept()
			api.head()
			api.hangUp()
			Equal(t, "status", client.reply().status, 502)
		}
		return g.upstream.Healthy()
	}
	Equal(t, "after unfinished uploads", healthyAfterThreeFailures(chunkedPost), 1)
	Equal(t, "after whole requests", healthyAfterThreeFailures(plainGet), 0)
}

func TestClosedUpstreamFinishesItsWork(t *testing.T) {
	s := play(t, plainGet)
	s.upstream.Close()
	s.answer()
	Equal(t, "the connection is not kept", s.api.rest(), "")
	s.client.send(plainGet)
	s.api = s.origin.accept()
	s.answer()
}
