package gateway_test

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/coder/websocket"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestACostInAHeaderReplacesTheReservation(t *testing.T) {
	s := newSite(t, "growth", func(w http.ResponseWriter, r *http.Request) {
		if cost := r.Header.Get("Cost"); cost != "" {
			w.Header().Set("X-Chars", cost)
		}
	})
	s.call("POST /v1/translate", "Cost", "42").is(200).has("RateLimit", `"calls";r=99;t=172800, "chars";r=958;t=172800`)
	s.call("POST /v1/translate", "Cost", "0").is(200)
	s.charged("chars", 42)
	for _, unusable := range []string{"", "-5", "1.5", "many", "99999999999999999999", "1000000000001"} {
		s.call("POST /v1/translate", "Cost", unusable).is(200)
	}
	s.charged("chars", 642)

	s.call("POST /v1/translate", "Cost", "500").is(200)
	s.call("POST /v1/translate", "Cost", "1").isProblem(413, "too_much_text")
	s.charged("chars", 1142)
	s.charged("calls", 9)
}

// eventStream sends one event, and the rest and a trailer once next is closed.
func eventStream(next <-chan struct{}) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprintln(w, "data: first")
		w.(http.Flusher).Flush()
		select {
		case <-next:
			fmt.Fprintln(w, "data: last")
			w.Header().Set(http.TrailerPrefix+"X-Chars", "7")
		case <-r.Context().Done():
		}
	}
}

func (s *site) openStream() (body io.ReadCloser, rest *bufio.Reader) {
	response, err := httpClient.Do(s.request(s.proxy, "POST /v1/translate", "text", "X-API-Key", s.key))
	Check(s.t, err)
	rest = bufio.NewReader(response.Body)
	Equal(s.t, "first event", Must(rest.ReadString('\n'))(s.t), "data: first\n")
	return response.Body, rest
}

func TestAStreamOutlivesAReloadAndIsSettledByItsTrailer(t *testing.T) {
	next := make(chan struct{})
	s := newSite(t, "growth", eventStream(next))
	body, rest := s.openStream()
	defer body.Close()
	s.charged("calls", 1)
	s.charged("chars", 0)

	Check(t, s.gateway.Reload(t.Context(), s.catalog(strings.Replace(plans, "meters:", "meters:\n  added: {}", 1))))
	close(next)
	Equal(t, "the rest", string(Must(io.ReadAll(rest))(t)), "data: last\n")
	s.charged("chars", 7)
	s.charged("calls", 1)
}

func TestHangingUpOnAStreamThatDoesNotEndInTimeCostsTheReservation(t *testing.T) {
	s := newSite(t, "growth", eventStream(nil))
	s.use(strings.Replace(plans, `["$API"]}`, `["$API"], finish_timeout: 100ms}`, 1))
	body, _ := s.openStream()
	Check(t, body.Close())
	Eventually(t, "the stream is settled", func() bool { return s.inLedger("chars") > 0 })
	s.charged("chars", 100)
}

func TestAWebSocketIsChargedOnceAndOutlivesAReload(t *testing.T) {
	s := newSite(t, "growth", func(w http.ResponseWriter, r *http.Request) {
		if conn, err := websocket.Accept(w, r, nil); err == nil {
			stream := websocket.NetConn(r.Context(), conn, websocket.MessageText)
			_, _ = io.Copy(stream, stream) // ends when the client closes
		}
	})
	conn, _, err := websocket.Dial(t.Context(), s.proxy+"/v1/live", //nolint:bodyclose // the library owns the body
		&websocket.DialOptions{HTTPHeader: http.Header{"X-Api-Key": {s.key}}})
	Check(t, err)
	for _, message := range []string{"before", "after"} {
		Check(t, conn.Write(t.Context(), websocket.MessageText, []byte(message)))
		_, echo, err := conn.Read(t.Context())
		Check(t, err)
		Equal(t, "echo", string(echo), message)
		Check(t, s.gateway.Reload(t.Context(), s.catalog(plans)))
	}
	Check(t, conn.Close(websocket.StatusNormalClosure, ""))
	s.charged("calls", 1)
}
