package drills

import (
	"context"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// These come to at most 300 requests a second.
const (
	clientsPerNode = 4
	clientPace     = 40 * time.Millisecond
)

// A customer is an org and what its clients have seen so far.
type customer struct {
	org, key        string
	served, refused atomic.Int64
}

// traffic is both ends of every request: the clients and the upstream.
type traffic struct {
	client      *http.Client
	upstreamURL string
	stopLoad    func()
	metered     *customer
	capped      []*customer
	target      atomic.Pointer[customer] // the capped org under load
	sent        atomic.Int64
	gate        sync.RWMutex // while it is locked, the upstream holds back its answers to /v1/held
	held        atomic.Int64

	mu        sync.Mutex
	replies   map[string]reply
	forwarded map[string][]int
}

func newTraffic(t *testing.T) *traffic {
	tr := &traffic{
		client:  &http.Client{Timeout: 2 * time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 2 * clientsPerNode}},
		replies: map[string]reply{}, forwarded: map[string][]int{},
	}
	upstream := httptest.NewServer(http.HandlerFunc(tr.answer))
	t.Cleanup(upstream.Close)
	tr.upstreamURL = upstream.URL
	return tr
}

// answer fails one request in ten, and takes up to 8 ms so that some are always in flight.
func (tr *traffic) answer(w http.ResponseWriter, r *http.Request) {
	id, status := r.Header.Get("X-Request-Id"), http.StatusOK
	luck := crc32.ChecksumIEEE(fmt.Append(nil, *seed, id))
	if luck%10 == 0 {
		status = http.StatusInternalServerError
	}
	tr.mu.Lock()
	tr.forwarded[id] = append(tr.forwarded[id], status)
	tr.mu.Unlock()
	if r.URL.Path == "/v1/held" {
		tr.held.Add(1)
		tr.gate.RLock()
		defer tr.gate.RUnlock()
	}
	time.Sleep(time.Duration(luck%9) * time.Millisecond)
	w.WriteHeader(status)
}

// call is a POST, which neither the client nor the gateway may send twice.
func (tr *traffic) call(n *node, c *customer, path string) (id string, status int) {
	id = fmt.Sprintf("call-%07d", tr.sent.Add(1))
	request := Must(http.NewRequestWithContext(context.Background(), http.MethodPost, "http://"+n.listen+path, nil))(n.d.t)
	request.Header.Set("Authorization", "Bearer "+c.key)
	request.Header.Set("X-Request-Id", id)
	if response, err := tr.client.Do(request); err == nil {
		status = response.StatusCode
		_, _ = io.Copy(io.Discard, response.Body) // the status is what counts
		_ = response.Body.Close()
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.replies[id] = reply{c.org, status}
	switch status {
	case http.StatusOK:
		c.served.Add(1)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		c.refused.Add(1)
	}
	return id, status
}

// succeed calls until one request is served, and returns its id.
func (d *drill) succeed(n *node, c *customer) (id string) {
	d.t.Helper()
	Eventually(d.t, n.listen+" serves "+c.org, func() bool {
		var status int
		id, status = d.call(n, c, "/v1/things")
		return status == http.StatusOK
	})
	return id
}

// holdInFlight returns once a request through the node waits at the upstream.
func (d *drill) holdInFlight(n *node) (release func()) {
	var caller sync.WaitGroup
	before := d.held.Load()
	d.gate.Lock()
	release = sync.OnceFunc(func() {
		d.gate.Unlock()
		caller.Wait()
	})
	d.t.Cleanup(release)
	caller.Go(func() { d.call(n, d.metered, "/v1/held") })
	Eventually(d.t, "the upstream has the request", func() bool { return d.held.Load() > before })
	return release
}

// signUp returns once every node has served the new org, and so holds a lease of it.
func (d *drill) signUp(org, settings string) *customer {
	d.t.Helper()
	ask[struct{}](d.nodes[0], "PUT /v1/orgs/"+org, settings)
	c := &customer{org: org, key: ask[struct{ Key string }](d.nodes[0], "POST /v1/orgs/"+org+"/keys", "{}").Key}
	for _, n := range d.nodes {
		d.succeed(n, c)
	}
	return c
}

// start starts the nodes and the load. Each node has clients of its own, so one
// that hangs holds up no other's.
func (d *drill) start() {
	for _, n := range d.nodes {
		n.start()
	}
	d.metered = d.signUp(metered, `{"plan": "metered", "stripe_customer": "cus_metered"}`)
	ctx, cancel := context.WithCancel(d.t.Context())
	var clients sync.WaitGroup
	for i := range clientsPerNode * len(d.nodes) {
		clients.Go(func() {
			random := rand.New(rand.NewPCG(*seed, uint64(i)+1))
			for ctx.Err() == nil {
				pace := time.After(clientPace/2 + time.Duration(random.Int64N(int64(clientPace))))
				c := d.target.Load()
				if c == nil || random.IntN(3) == 0 {
					c = d.metered
				}
				d.call(d.nodes[i%len(d.nodes)], c, "/v1/things")
				<-pace
			}
		})
	}
	d.stopLoad = func() {
		cancel()
		clients.Wait()
	}
}

// newQuota turns the load on a new capped org, and returns when a seeded part of
// its quota is spent. That is the moment for a fault.
func (d *drill) newQuota() *customer {
	d.t.Helper()
	c := d.signUp(fmt.Sprint("capped-", len(d.capped)), `{"plan": "capped"}`)
	d.capped = append(d.capped, c)
	d.target.Store(c)
	part := d.random.Int64N(hardLimit * 3 / 4)
	Eventually(d.t, "the quota is partly spent", func() bool { return c.served.Load() >= part })
	return c
}

// pressOn lets the load run until it has met refusals for a while.
func (d *drill) pressOn() {
	d.t.Helper()
	c := d.target.Load()
	enough := c.refused.Load() + 6*clientsPerNode
	Eventually(d.t, "the load is refused", func() bool { return c.refused.Load() >= enough })
}
