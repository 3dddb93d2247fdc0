package gateway_test

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
)

const twoUpstreams = `
version: 1
upstreams: {stuck: {urls: ["$API"]}, sound: {urls: ["$API"]}}
meters: {calls: {}}
routes:
  - {match: /stuck, upstream: stuck, charge: {calls: 1}}
  - {match: /sound, upstream: sound, charge: {calls: 1}}
plans:
  growth: {quotas: {calls: {limit: 100, per: month}}}
`

func TestAFloodOrAStuckUpstreamLeavesRoomForTheRest(t *testing.T) {
	arrived, release := make(chan struct{}), make(chan struct{})
	s := startSite(t, setup{catalog: twoUpstreams, connections: 20, api: func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/stuck" {
			arrived <- struct{}{}
			<-release
		}
	}})
	var hanging sync.WaitGroup
	free := sync.OnceFunc(func() {
		close(release)
		hanging.Wait()
	})
	t.Cleanup(free)
	// flood leaves an org's requests hanging until one is refused.
	flood := func(org string) (hung int, refusal answer) {
		s.key = s.signUp(org, "growth")
		for ; ; hung++ {
			request, answered := s.request(s.proxy, "GET /stuck", "", "X-API-Key", s.key), make(chan answer, 1)
			hanging.Go(func() { answered <- s.do(request) })
			select {
			case <-arrived:
			case refusal = <-answered:
				return hung, refusal.has("Retry-After", "1")
			}
		}
	}

	hung, refusal := flood("acme")
	refusal.isProblem(429, "too_many_in_flight")
	Equal(t, "one org's requests in flight", hung, 10)
	acme := s.key
	Check(t, s.gateway.Reload(t.Context(), s.catalog(twoUpstreams)))
	hung, _ = flood("globex")
	Equal(t, "the next org's", hung, 5)
	hung, refusal = flood("initech")
	refusal.isProblem(503, "overloaded")
	Equal(t, "the last that the upstream gets", hung, 1)
	s.call("GET /sound").is(200)

	free()
	s.key = acme
	Eventually(t, "none is in flight", func() bool {
		return strings.Contains(s.admin("GET /metrics", "").body, "\ntollgate_requests_in_flight 0\n")
	})
	s.call("GET /sound").is(200)
	s.charged("calls", 11)
}

// beginUpload sends the head of a large request and a little of its body.
func beginUpload(t *testing.T, base, path string) net.Conn {
	conn := Must(net.Dial("tcp", strings.TrimPrefix(base, "http://")))(t)
	t.Cleanup(func() { _ = conn.Close() })
	Must(fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer %s\r\nExpect: 100-continue\r\nContent-Length: 100000\r\n\r\n{", path, token))(t)
	return conn
}

func TestOnlySoManyLargeWebhooksAreHeldAndSmallOnesPass(t *testing.T) {
	s := startSite(t, setup{catalog: plans, stripe: &stripetest.Config{}})
	var slow []net.Conn
	for range 64 {
		slow = append(slow, beginUpload(t, s.proxy, "/_tollgate/stripe"))
	}
	post := func(size int) answer {
		return s.do(s.request(s.proxy, "POST /_tollgate/stripe", strings.Repeat(" ", size)))
	}
	Eventually(t, "all are being read", func() bool {
		slow = append(slow, beginUpload(t, s.proxy, "/_tollgate/stripe")) // in case a probe took one's place
		return post(70_000).status == 503
	})
	Contains(t, post(100).is(400).body, "ignature")
	for _, conn := range slow {
		Check(t, conn.Close())
	}
	Eventually(t, "there is room again", func() bool { return post(70_000).status == 400 })
}

func TestLargeBatchesOfEventsTakeTurnsAndSmallOnesPass(t *testing.T) {
	s := newSite(t, "growth", ok)
	// The control listener asks for a body only once it reads it.
	asked := make(chan net.Conn, 17)
	for range cap(asked) {
		conn := beginUpload(t, s.control, "/v1/events")
		go func() {
			if line, _ := bufio.NewReader(conn).ReadString('\n'); strings.Contains(line, " 100 ") {
				asked <- conn
			}
		}()
	}
	Eventually(t, "16 are being read", func() bool { return len(asked) >= 16 })
	s.admin("POST /v1/events", `{"specversion": "1.0", "source": "s", "id": "1", "type": "calls", "subject": "acme"}`).is(200)
	Equal(t, "bodies being read", len(asked), 16)
	Check(t, (<-asked).Close())
	Eventually(t, "the last has its turn", func() bool { return len(asked) == 16 })
}
