package drills

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
)

const (
	adminToken  = "the-admin-token"
	stripeKey   = "sk_test_drills"
	stripeMeter = "api_overage"
	// segmentSize is small, so that faults meet segments that roll over.
	segmentSize = 32 << 10

	catalog = `version: 1
upstreams: {api: {urls: [%q], timeout: 5m}}
meters: {api_requests: {kind: counter}}
routes: [{match: /v1/, upstream: api, charge: {api_requests: 1}}]
plans:
  capped: {quotas: {api_requests: {limit: %d, per: month}}}
  metered: {quotas: {api_requests: {limit: %d, per: month, over: bill, stripe_meter: %s}}}
`
)

var (
	midMonth = Time("2026-06-15T12:00:00Z")
	monthEnd = Time("2026-07-01T00:00:00Z")
)

// A drill is a fleet of three, its clients, its upstream and its Stripe.
type drill struct {
	t      *testing.T
	random *rand.Rand
	leeway leeway
	config string
	nodes  []*node
	ledger clickhouse.Conn
	ahead  atomic.Int64 // of real time, in nanoseconds

	*traffic
	stripe   *stripetest.Server
	onReport atomic.Pointer[func(sender *node, count func())]
}

// A node is one gateway, through all its restarts.
type node struct {
	*Process
	d                         *drill
	dir, listen, admin        string
	redis, clickHouse, stripe string
	skew                      time.Duration
}

// newDrill starts no node yet, so that a drill can put links in their way.
func newDrill(t *testing.T, redis, clickHouse string) *drill {
	dependOnSources(t)
	d := &drill{t: t, random: rand.New(rand.NewPCG(*seed, 0)), config: filepath.Join(t.TempDir(), "tollgate.yaml"), traffic: newTraffic(t)}
	d.leeway.destroyed, d.leeway.over = map[string]bool{}, map[string]int64{}
	d.ledger = ClickHouseConn(t, clickHouse)
	Check(t, os.WriteFile(d.config, fmt.Appendf(nil, catalog, d.upstreamURL, hardLimit, allowance, stripeMeter), 0o600))
	for range 3 {
		n := &node{d: d, dir: t.TempDir(), listen: freeAddr(t), admin: freeAddr(t), redis: redis, clickHouse: clickHouse}
		stripe := httptest.NewServer(http.HandlerFunc(n.callStripe))
		t.Cleanup(stripe.Close)
		n.stripe, d.nodes = stripe.URL, append(d.nodes, n)
	}
	d.setClocks(midMonth)

	d.stripe = stripetest.New(stripetest.Config{Key: stripeKey, Now: d.now, Unlimited: true})
	d.stripe.AddCustomer("cus_" + metered)
	d.stripe.AddMeter(stripeMeter)
	return d
}

// callStripe serves a node's own address for Stripe, which tells a drill who is calling.
func (n *node) callStripe(w http.ResponseWriter, r *http.Request) {
	if onReport := n.d.onReport.Load(); onReport != nil && r.URL.Path == "/v1/billing/meter_events" && n.d.onReport.CompareAndSwap(onReport, nil) {
		(*onReport)(n, func() { n.d.stripe.ServeHTTP(httptest.NewRecorder(), r) })
		panic(http.ErrAbortHandler)
	}
	n.d.stripe.ServeHTTP(w, r)
}

// interruptReport calls fault in place of answering the next meter event, and
// returns the node that sent it. Stripe counts the event if fault calls count.
func (d *drill) interruptReport(fault func(sender *node, count func())) *node {
	var sender atomic.Pointer[node]
	d.onReport.Store(new(func(n *node, count func()) {
		fault(n, count)
		sender.Store(n)
	}))
	Eventually(d.t, "a report is under way", func() bool { return sender.Load() != nil })
	return sender.Load()
}

func freeAddr(t *testing.T) string {
	addr, _, err := FreeAddr()
	Check(t, err)
	return addr
}

func (d *drill) now() time.Time { return time.Now().Add(time.Duration(d.ahead.Load())).UTC() }

// setClocks sets Stripe's clock, and each node's to that plus its skew. They run on from there.
func (d *drill) setClocks(to time.Time) {
	ahead := time.Until(to)
	d.ahead.Store(int64(ahead))
	for _, n := range d.nodes {
		draft := filepath.Join(n.dir, "clock.draft")
		Check(d.t, os.WriteFile(draft, []byte((ahead+n.skew).String()), 0o600))
		Check(d.t, os.Rename(draft, filepath.Join(n.dir, "clock")))
	}
}

func (d *drill) anyNode() *node { return d.nodes[d.random.IntN(len(d.nodes))] }

// links puts a link between each node and the store that address picks.
func (d *drill) links(address func(*node) *string) (links []*Link) {
	for _, n := range d.nodes {
		link := NewLink(d.t, *address(n))
		*address(n), links = link.URL, append(links, link)
	}
	return links
}

func toRedis(n *node) *string      { return &n.redis }
func toClickHouse(n *node) *string { return &n.clickHouse }

// launch returns once the node listens, which is before it has recovered.
func (n *node) launch() {
	t := n.d.t
	running := Must(Start(Command{
		Args: []string{
			tollgate, "serve", "--config", n.d.config, "--listen", n.listen, "--admin-listen", n.admin, "--data-dir", "data",
			"--redis", n.redis, "--clickhouse", n.clickHouse, "--stripe-url", n.stripe, "--report-every", "1s",
		},
		Env: []string{
			"TOLLGATE_ADMIN_TOKEN=" + adminToken, "STRIPE_SECRET_KEY=" + stripeKey,
			"DRILL_CLOCK_FILE=clock", fmt.Sprint("DRILL_SEGMENT_SIZE=", segmentSize),
		},
		Dir: n.dir, Addr: n.listen,
	}))(t)
	n.Process = running
	t.Cleanup(func() {
		running.Kill()
		if output := running.Output(); strings.Contains(output, "panic") || (t.Failed() && running == n.Process) {
			t.Errorf("the node on %s said:\n%s", n.listen, output)
		}
	})
}

func (n *node) start() {
	n.launch()
	n.awaitLog("msg=serving", 1)
}

func (n *node) awaitLog(text string, times int) {
	n.d.t.Helper()
	Eventually(n.d.t, "the node logs "+text, func() bool { return n.logged(text) >= times })
}

func (n *node) logged(text string) int { return strings.Count(n.Output(), text) }

// control makes one call of the control API, and reads the answer into result.
func (n *node) control(call, body string, result any) error {
	method, path, _ := strings.Cut(call, " ")
	request, err := http.NewRequestWithContext(context.Background(), method, "http://"+n.admin+path, strings.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+adminToken)
	response, err := n.d.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}
	if response.StatusCode >= 300 {
		return fmt.Errorf("%s: %s %s", call, response.Status, text)
	}
	return json.Unmarshal(text, result)
}

// ask repeats a call until it succeeds, since the store may be on its way back.
func ask[T any](n *node, call, body string) (result T) {
	n.d.t.Helper()
	var last string
	Eventually(n.d.t, call+" succeeds", func() bool {
		err := n.control(call, body, &result)
		if err != nil && err.Error() != last {
			last = err.Error()
			n.d.t.Log(last)
		}
		return err == nil
	})
	return result
}
