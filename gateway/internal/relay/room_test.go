package relay_test

import (
	"io"
	"net"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
)

func oneConnection(g *gateway) { g.config.MaxConnections = 1 }

func refuseAll(g *gateway) {
	g.config.Handle = func(x *relay.Exchange) { x.Reply(401, "", nil, nil) }
}

func TestAConnectionPastTheLimitIsRefusedAndDisturbsNoRequest(t *testing.T) {
	t.Parallel()
	s := play(t, plainGet, oneConnection)
	Contains(t, s.dial(t).send(plainGet).rest(), "HTTP/1.1 503 ", "overloaded")
	Equal(t, "one that says nothing", s.dial(t).rest(), "")
	Contains(t, s.dial(t).send(plainGet).rest(), "HTTP/1.1 503 ")
	s.answer()
}

func TestIdleAndSlowConnectionsMakeWay(t *testing.T) {
	for name, sent := range map[string]string{
		"silent": "", "idle": plainGet, "slow head": "GET / HTTP/1.1\r\nHo", "slow unwanted body": post(1000) + "x",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := startGateway(t, startOrigin(t).url, oneConnection, refuseAll)
			holder := g.dial(t).send(sent)
			Eventually(t, "a new connection is served", func() bool {
				time.Sleep(brief)
				return g.dial(t).send(plainGet).reply().status == 401
			})
			holder.rest()
		})
	}
}

func TestABodyThatIsNotForwardedCannotTrickleForEver(t *testing.T) {
	for name, handler := range map[string]func(*gateway){
		"skipped": refuseAll,
		"read": func(g *gateway) {
			g.config.Handle = func(x *relay.Exchange) {
				if _, err := x.ReadBody(1 << 20); err != nil {
					x.Reply(400, "", nil, nil)
				}
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			client := startGateway(t, startOrigin(t).url, handler, func(g *gateway) { g.head = 4 * brief }).dial(t).send(post(100_000) + "x")
			go func() {
				for err := error(nil); err == nil; _, err = io.WriteString(client, "x") {
					time.Sleep(brief / 10)
				}
			}()
			Contains(t, client.rest(), "HTTP/1.1 40")
		})
	}
}

// A trapListener's connections panic on reading a word, as a fault in the parser would.
type trapListener struct{ net.Listener }

func (l trapListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return trapConn{conn}, err
}

type trapConn struct{ net.Conn }

func (c trapConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if strings.Contains(string(p[:n]), "trap") {
		panic("trapped")
	}
	return n, err
}

func TestAPanicOutsideTheHandlerCostsOneRequest(t *testing.T) {
	s := play(t, post(1<<20)+"x", func(g *gateway) {
		g.wrapListener = func(l net.Listener) net.Listener { return trapListener{l} }
	})
	Equal(t, "status of an upload", s.client.send("trap").reply().status, 502)
	Equal(t, "answer to a head", s.dial(t).send("trap").rest(), "")
	Equal(t, "panics logged", strings.Count(s.log.String(), "panic=trapped"), 2)

	s.client = s.dial(t).send(plainGet)
	s.api = s.origin.accept()
	s.api.head()
	s.answer()
}
