package gateway_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	inChunks   = "Transfer-Encoding: chunked"
	firstChunk = "3\r\nabc\r\n"
)

// A rawClient sends what net/http would not.
type rawClient struct {
	*net.TCPConn
	t  *testing.T
	in *bufio.Reader
}

// sendHead sends "METHOD /path" with acme's key and these header lines.
func (s *site) sendHead(call string, fields ...string) *rawClient {
	conn := Must(net.Dial("tcp", strings.TrimPrefix(s.proxy, "http://")))(s.t)
	s.t.Cleanup(func() { _ = conn.Close() })
	Check(s.t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	c := &rawClient{conn.(*net.TCPConn), s.t, bufio.NewReader(conn)}
	return c.send(strings.Join(append([]string{call + " HTTP/1.1", "Host: h", "X-API-Key: " + s.key}, fields...), "\r\n") + "\r\n\r\n")
}

func (c *rawClient) send(text string) *rawClient {
	Must(io.WriteString(c, text))(c.t)
	return c
}

func (c *rawClient) stopSending() *rawClient {
	Check(c.t, c.CloseWrite())
	return c
}

func (c *rawClient) answer() answer {
	c.t.Helper()
	response, err := http.ReadResponse(c.in, nil)
	Check(c.t, err)
	defer response.Body.Close()
	return answer{c.t, response.StatusCode, response.Header, string(Must(io.ReadAll(response.Body))(c.t))}
}

// readUpTo passes over the reply up to the line that has this text.
func (c *rawClient) readUpTo(text string) *rawClient {
	for line := ""; !strings.Contains(line, text); {
		line = Must(c.in.ReadString('\n'))(c.t)
	}
	return c
}

// settled waits for requests whose clients have left.
func (s *site) settled() {
	s.t.Helper()
	Eventually(s.t, "nothing is in flight", func() bool {
		return strings.Contains(s.do(s.request(s.control, "GET /metrics", "")).body, "tollgate_requests_in_flight 0\n")
	})
}

func (s *site) callsWithStatus(status int) int64 {
	return decode[rollup.UsageReport](s.admin(fmt.Sprint("GET /v1/usage?org=acme&meter=calls&status=", status), "").is(200)).Total
}

func readBody(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }

func TestBodiesThatNeverEndCannotPassALimit(t *testing.T) {
	var jobsByAPI sync.Map // each store's site has its own
	jobsAt := func(host string) *atomic.Int64 {
		jobs, _ := jobsByAPI.LoadOrStore(host, new(atomic.Int64))
		return jobs.(*atomic.Int64)
	}
	api := func(w http.ResponseWriter, r *http.Request) {
		jobsAt(r.Host).Add(1)
		readBody(w, r)
	}
	onEachStore(t, setup{catalog: strings.Replace(plans, "limit: 100,", "limit: 5,", 1), api: api}, func(t *testing.T, s *site) {
		s.key = s.signUp("acme", "growth")
		jobs := jobsAt(strings.TrimPrefix(s.api, "http://"))
		for i := range int64(30) {
			c := s.sendHead("POST /v1/jobs", inChunks).send(firstChunk)
			if i >= 5 {
				c.answer().isProblem(429, "quota_exceeded")
				continue
			}
			Eventually(t, "the job starts", func() bool { return jobs.Load() == i+1 })
			Check(t, c.Close())
			s.settled()
		}
		Equal(t, "jobs", jobs.Load(), 5)
		s.charged("calls", 5)
	})
}

func TestEveryWayToBreakABodyCostsTheReservation(t *testing.T) {
	for name, catalog := range map[string]string{"enforced": plans, "shadow": plans + allInShadow} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, "growth", readBody)
			s.use(catalog)
			const call = "POST /v1/translate"
			for _, c := range []*rawClient{
				s.sendHead(call, inChunks).stopSending(),
				s.sendHead(call, inChunks).send(firstChunk + "zz\r\n"),
				s.sendHead(call, inChunks).send(firstChunk + "0\r\nbad trailer\r\n\r\n"),
				s.sendHead(call, "Content-Length: 100000").send("abc").stopSending(),
				s.sendHead(call, inChunks, "Expect: 100-continue").readUpTo("100 Continue").readUpTo("\r\n").stopSending(),
			} {
				c.answer().isProblem(400, "bad_request")
			}
			s.charged("calls", 5)
			s.charged("chars", 500)
			Equal(t, "calls with status 499", s.callsWithStatus(499), 5)
		})
	}
}

func TestABrokenRequestThatWasNotAdmittedOrNotSentIsFree(t *testing.T) {
	s := newSite(t, "starter", readBody)
	s.sendHead("POST /v1/x", "Content-Length: 10").send("abc").stopSending().answer().isProblem(400, "bad_request")
	s.sendHead("POST /v1/gone", inChunks).stopSending().answer().isProblem(502, "upstream_unavailable")
	s.sendHead("GET /status", inChunks).stopSending().answer().isProblem(400, "bad_request")
	s.use(plans + allInShadow)
	s.sendHead("POST /v1/translate", inChunks).stopSending().answer().isProblem(400, "bad_request")
	s.charged("calls", 0)
}

// impatient reads the body for as long as the query says, and then answers with
// the query's status, or for 0 closes the connection.
func impatient(w http.ResponseWriter, r *http.Request) {
	conn, in, err := http.NewResponseController(w).Hijack()
	if err != nil {
		panic(err)
	}
	defer conn.Close()
	wait, _ := time.ParseDuration(r.URL.Query().Get("wait")) // 0 without one
	_ = conn.SetReadDeadline(time.Now().Add(wait))
	_, _ = io.Copy(io.Discard, in)
	if status := r.URL.Query().Get("status"); status != "0" {
		fmt.Fprintf(conn, "HTTP/1.1 %s No\r\nX-Chars: %s\r\nContent-Length: 0\r\nConnection: close\r\n\r\n", status, r.URL.Query().Get("cost"))
		_ = conn.SetReadDeadline(time.Time{})
		_, _ = io.Copy(io.Discard, in) // or the close could reset the reply away
	}
}

func TestAnUpstreamThatGivesUpOnAStalledBodyIsPaidFor(t *testing.T) {
	s := newSite(t, "growth", impatient)
	stall := func(query string) *rawClient {
		return s.sendHead("POST /v1/translate?wait=1s&"+query, inChunks).send(firstChunk)
	}
	trickling := stall("status=400")
	go func() {
		for err := error(nil); err == nil; time.Sleep(20 * time.Millisecond) {
			_, err = io.WriteString(trickling, "1\r\na\r\n")
		}
	}()
	for c, status := range map[*rawClient]int{
		stall("status=400&cost=1"): 400, stall("status=408&cost=150"): 408, stall("status=504"): 504, stall("status=0"): 400, trickling: 400,
		stall("status=401"): 401, stall("status=413"): 413, // refusals of its own, and free
	} {
		c.answer().is(status)
	}
	s.charged("calls", 5)
	s.charged("chars", 550)
	Equal(t, "calls with status 499", s.callsWithStatus(499), 5)
}

func TestWhatTheUpstreamFailsOfAWholeRequestIsFree(t *testing.T) {
	s := newSite(t, "growth", impatient)
	for status, want := range map[string]int{"400": 400, "408": 408, "500": 500, "0": 502} {
		s.sendHead("POST /v1/x?wait=500ms&status="+status, inChunks).send(firstChunk + "0\r\n\r\n").answer().is(want)
	}
	s.sendHead("POST /v1/slow?wait=1s&status=0", inChunks).send(firstChunk+"0\r\n\r\n").answer().isProblem(504, "upstream_timeout")
	s.charged("calls", 0)
}

func TestLeavingBeforeTheReplyChangesNoCharge(t *testing.T) {
	arrived, proceed := make(chan struct{}), make(chan struct{})
	s := newSite(t, "growth", func(w http.ResponseWriter, r *http.Request) {
		arrived <- struct{}{}
		<-proceed
		switch w.Header().Set("X-Chars", "7"); {
		case r.Header.Get("Upgrade") != "":
			w.Header().Set("Connection", "Upgrade")
			w.Header().Set("Upgrade", "websocket")
			w.WriteHeader(http.StatusSwitchingProtocols)
		case r.URL.RawQuery == "fail":
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	for _, head := range [][]string{{"POST /v1/translate"}, {"POST /v1/translate?fail"}, {"GET /v1/live", "Connection: Upgrade", "Upgrade: websocket"}} {
		c := s.sendHead(head[0], head[1:]...)
		<-arrived
		Check(t, c.Close())
	}
	close(proceed)
	s.settled()
	s.charged("calls", 2)
	s.charged("chars", 7)
}

// longStream sends one event. Once next is closed it sends as many MiB as the query says, and its cost.
func longStream(next <-chan struct{}) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).EnableFullDuplex()
		fmt.Fprintln(w, "data: first")
		w.(http.Flusher).Flush()
		<-next
		size, piece := 0, make([]byte, 1<<20)
		_, _ = fmt.Sscan(r.URL.RawQuery, &size) // 0 without one
		for range size {
			_, _ = w.Write(piece)
		}
		w.Header().Set(http.TrailerPrefix+"X-Chars", "50000")
	}
}

func TestAClientThatLeavesAStreamPaysItsTrueCost(t *testing.T) {
	for name, c := range map[string]struct {
		catalog, query string
		fields         []string
		want           int64
	}{
		"a silent stream":         {plans, "0", nil, 50_000},
		"a busy stream":           {plans, "20", nil, 50_000},
		"with its body unended":   {plans, "20", []string{inChunks}, 50_000},
		"in shadow":               {plans + allInShadow, "20", nil, 50_000},
		"past the limit in bytes": {plans, "300", nil, 100},
	} {
		t.Run(name, func(t *testing.T) {
			next := make(chan struct{})
			s := newSite(t, "growth", longStream(next))
			s.use(c.catalog)
			client := s.sendHead("POST /v1/translate?"+c.query, c.fields...).readUpTo("data: first")
			if c.query == "0" { // the gateway closes its side once it has noticed
				Must(io.ReadAll(client.stopSending()))(t)
			}
			Check(t, client.Close())
			close(next)
			s.settled()
			s.charged("chars", c.want)
			s.charged("calls", 1)
		})
	}
}

func TestAStreamWhoseCostIsKnownEndsWhenItsClientLeaves(t *testing.T) {
	s := newSite(t, "growth", eventStream(nil))
	Check(t, s.sendHead("GET /v1/x").readUpTo("data: first").Close())
	s.settled()
	s.charged("calls", 1)
}
