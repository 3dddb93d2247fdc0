package relay_test

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/relay"
)

// reportBrokenOff has each exchange say whether its client broke it off.
func reportBrokenOff(to chan<- bool) func(*gateway) {
	return func(g *gateway) {
		g.config.Handle = func(x *relay.Exchange) {
			g.forward(x)
			to <- x.BrokenOff()
		}
	}
}

func TestABodyThatStallsPastOurLimitIsBrokenOff(t *testing.T) {
	brokenOff := make(chan bool, 1)
	s := play(t, chunkedPost, reportBrokenOff(brokenOff), func(g *gateway) { g.stall = brief })
	Equal(t, "status", s.client.reply().status, 400)
	Equal(t, "broken off", receive(t, brokenOff), true)
}

func TestA408ForABodyThatCameLateIsBrokenOff(t *testing.T) {
	brokenOff := make(chan bool, 1)
	s := play(t, chunkedPost, reportBrokenOff(brokenOff))
	time.Sleep(4 * brief)
	s.client.send("0\r\n\r\n")
	s.api.expect("0\r\n\r\n")
	s.api.send(lines("HTTP/1.1 408 Request Timeout", "Content-Length: 0"))
	Equal(t, "broken off", receive(t, brokenOff), true)
}

func TestAnUpstreamThatFailsAnUploadUnderWayIsNotTheClientsDoing(t *testing.T) {
	for name, fail := range map[string]func(api *peer){
		"400":           func(api *peer) { api.send(lines("HTTP/1.1 400 Bad Request", "Content-Length: 0")) },
		"503":           func(api *peer) { api.send(lines("HTTP/1.1 503 Busy", "Content-Length: 0")) },
		"closes":        (*peer).hangUp,
		"stops reading": func(*peer) {},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			brokenOff := make(chan bool, 1)
			s := play(t, post(1<<40)+"x", reportBrokenOff(brokenOff), func(g *gateway) { g.declared.Timeout = 3 * time.Second })
			go func() { _, _ = io.Copy(s.client, zeros{}) }()
			time.Sleep(4 * brief) // longer than a client may be silent
			fail(s.api)
			Equal(t, "broken off", receive(t, brokenOff), false)
		})
	}
}

func TestAnUploadThatAShutdownEndsIsNotBrokenOff(t *testing.T) {
	brokenOff := make(chan bool, 1)
	s := play(t, chunkedPost, reportBrokenOff(brokenOff))
	ended, end := context.WithCancel(t.Context())
	end()
	Fails(t, receive(t, s.shutDown(ended)))
	Equal(t, "broken off", receive(t, brokenOff), false)
}

func TestAClientThatIsSlowToReadInterimRepliesCannotCauseATimeout(t *testing.T) {
	s := play(t, plainGet, briefTimeout, func(g *gateway) {
		g.stall, g.wrapListener = 8*brief, func(l net.Listener) net.Listener { return narrowListener{l} }
	})
	hints := lines("HTTP/1.1 103 Early Hints", "Link: "+strings.Repeat("x", 32<<10))
	go func() { _, _ = io.WriteString(s.api, strings.Repeat(hints, 200)+okReply) }()
	Equal(t, "timed out", errors.Is(receive(t, s.outcomes), relay.ErrTimeout), false)
}

func TestAReplyIsReadToItsTrailerForAClientThatStopsReading(t *testing.T) {
	cost := make(chan string, 1)
	s := play(t, plainGet, func(g *gateway) { g.stall = brief }, afterForward(func(x *relay.Exchange) {
		_ = x.Relay(nil, func() error {
			chars, _ := x.ReplyField("X-Chars")
			cost <- string(chars)
			return nil
		})
	}))
	s.api.send(chunked + "2000000\r\n" + strings.Repeat("x", 32<<20) + "\r\n0\r\nX-Chars: 42\r\n\r\n")
	Equal(t, "cost", receive(t, cost), "42")
}
