package control

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

type listening struct {
	t       *testing.T
	address string
	log     *Log
}

// listenWith serves four connections, and so two calls.
func listenWith(t *testing.T, handler http.HandlerFunc) listening {
	listener, log := Must(net.Listen("tcp", "127.0.0.1:0"))(t), NewLog(t)
	s := NewServer(handler, log.Logger)
	s.maxConnections, s.stall = 4, 500*time.Millisecond
	go func() { _ = s.Serve(listener) }() // until Shutdown
	t.Cleanup(func() { Check(t, s.Shutdown(context.Background())) })
	return listening{t, listener.Addr().String(), log}
}

func (l listening) send(text string) net.Conn {
	conn := Must(net.Dial("tcp", l.address))(l.t)
	l.t.Cleanup(func() { _ = conn.Close() })
	Check(l.t, conn.SetDeadline(time.Now().Add(5*time.Second+time.Minute)))
	Must(io.WriteString(conn, text))(l.t)
	return conn
}

func (l listening) get(path string, headers ...string) net.Conn {
	return l.send("GET " + path + " HTTP/1.1\r\nHost: h\r\nConnection: close\r\n" + strings.Join(headers, "") + "\r\n")
}

func (l listening) answer(conn net.Conn) string { return string(Must(io.ReadAll(conn))(l.t)) }

func TestCallsPastTheLimitAreRefusedAndProbesAreNot(t *testing.T) {
	arrived, release := make(chan struct{}), make(chan struct{})
	l := listenWith(t, func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/v1/slow" {
			arrived <- struct{}{}
			<-release
		}
	})
	calls := []net.Conn{l.get("/v1/slow"), l.get("/v1/slow")}
	<-arrived
	<-arrived
	silent := l.send("")
	l.send("GET /")
	Contains(t, l.answer(l.get("/v1/orgs")), " 503 ", "Retry-After: 1", `"overloaded"`)
	Equal(t, "what the connection that made way got", l.answer(silent), "")
	Contains(t, l.answer(l.get("/readyz")), " 200 ")
	close(release)
	for _, call := range calls {
		Contains(t, l.answer(call), " 200 ")
	}
	Contains(t, l.answer(l.get("/v1/orgs")), " 200 ")
}

func TestAnOversizeHeadGets431(t *testing.T) {
	l := listenWith(t, func(http.ResponseWriter, *http.Request) {})
	Contains(t, l.answer(l.get("/", "A: "+strings.Repeat("x", 60<<10)+"\r\n")), " 200 ")
	Contains(t, l.answer(l.get("/", "A: "+strings.Repeat("x", 80<<10)+"\r\n")), " 431 ")
}

func TestAClientThatStopsReadingIsCutOff(t *testing.T) {
	failed := make(chan error)
	l := listenWith(t, func(w http.ResponseWriter, _ *http.Request) {
		var err error
		for page := bytes.Repeat([]byte("x"), 1<<20); err == nil; {
			_, err = w.Write(page)
		}
		failed <- err
	})
	l.get("/v1/events")
	Fails(t, <-failed, "timeout")
}

func TestAPanicCostsOneCall(t *testing.T) {
	l := listenWith(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Disposition", "attachment")
		if r.URL.Path == "/late" {
			_, _ = w.Write(make([]byte, 1<<14))
		}
		if r.URL.Path != "/sound" {
			panic("oops")
		}
	})
	early, late := l.answer(l.get("/early")), l.answer(l.get("/late"))
	Contains(t, early, " 500 ", `"internal_error"`)
	Equal(t, "the problem is a download", strings.Contains(early, "attachment"), false)
	Contains(t, late, "chunked")
	Equal(t, "a part looks whole", strings.HasSuffix(late, "0\r\n\r\n"), false)
	Equal(t, "panics logged", strings.Count(l.log.String(), "panic=oops"), 2)
	Contains(t, l.answer(l.get("/sound")), " 200 ")
}
