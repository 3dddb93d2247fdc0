package gateway_test

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/billing/reconcile"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/billing/stripetest/stripemock"
	"github.com/tollgate-gw/tollgate/gateway"
	"github.com/tollgate-gw/tollgate/gateway/node"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	stripeKey          = "sk_test_site"
	formerStripeSecret = "whsec_former"
	token              = "the-admin-token"
	webhookSecret      = "whsec_dGhlLXNlY3JldC10aGF0LXNpZ25zLXdlYmhvb2tz"
	plans              = `
version: 1
upstreams:
  api: {urls: ["$API"]}
  slow: {urls: ["$API"], timeout: 50ms}
  gone: {urls: ["http://127.0.0.1:1"]}
modules: [public_api, translation]
meters:
  calls: {}
  chars: {deny: {status: 413, code: too_much_text}}
  exports: {}
  seats: {kind: gauge}
routes:
  - {match: /v1/, upstream: api, module: public_api, charge: {calls: 1}}
  - {match: /v1/search, upstream: api, charge: {calls: 1}, statuses: [2xx, 404]}
  - {match: /v1/export, upstream: api, charge: {exports: 1}}
  - {match: /v1/slow, upstream: slow, charge: {calls: 1}}
  - {match: /v1/gone, upstream: gone, charge: {calls: 1}}
  - match: POST /v1/translate
    upstream: api
    module: translation
    charge: {calls: 1, chars: {reserve: 100, response_header: X-Chars}}
  - {match: GET /status, upstream: api, public: true}
plans:
  starter:
    modules: [public_api]
    rate: {limit: 10, per: 1m, burst: 5}
    quotas: {calls: {limit: 3, per: month}, seats: {limit: 3}}
  growth:
    modules: [public_api, translation]
    quotas: {calls: {limit: 100, per: month}, chars: {limit: 1000, per: month}, exports: {limit: unlimited}}
`
)

// Closing any test server cuts the connections of the default client.
var httpClient = &http.Client{Transport: http.DefaultTransport.(*http.Transport).Clone()}

func TestMain(m *testing.M) { os.Exit(Main(m)) }

// A setup says what a site is made of.
type setup struct {
	catalog string           // its text, with $API for the upstream's address
	api     http.HandlerFunc // ok by default
	fleet   bool             // Redis and ClickHouse in place of SQLite
	// stripe starts the stand-in, on the site's clock. Its Key is stripeKey by default.
	stripe      *stripetest.Config
	observer    follow.Observer
	wrapStore   func(meter.Store) meter.Store
	mail        notice.MailConfig
	connections int  // the proxy's default if 0
	mayLag      bool // control calls do not wait for the ledger any longer than a real node's
}

// A world is what the nodes of one site share.
type world struct {
	t              *testing.T
	setup          setup
	clock          *Clock
	api, stripeURL string
	stores         node.Stores
	stripe         *stripetest.Server
	key            string // acme's
}

// A site is one whole gateway on real sockets, with a clock that tests move.
type site struct {
	*world
	proxy, control string
	store          meter.Store
	ledger         rollup.Ledger
	gateway        *gateway.Proxy
	journal        *rollup.Journal
	shipper        *rollup.Shipper
	engine         *meter.Engine
	stop           func() // the test's end calls it too

	// These are nil without Stripe.
	account    *billing.Stripe
	reporter   *billing.Reporter
	follower   *follow.Follower
	finance    *finance.Records
	reconciler *reconcile.Reconciler
	shop       *shop.Shop
}

// newSite has the usual catalog, no Stripe, and the org acme.
func newSite(t *testing.T, plan string, api http.HandlerFunc) *site {
	s := startSite(t, setup{catalog: plans, api: api})
	s.key = s.signUp("acme", plan)
	return s
}

// onEachStore runs a test on a fleet's stores and on the embedded ones.
func onEachStore(t *testing.T, with setup, test func(*testing.T, *site)) {
	t.Parallel()
	for name, fleet := range map[string]bool{"fleet": true, "embedded": false} {
		with := with
		with.fleet = fleet
		t.Run(name, func(t *testing.T) { test(t, startSite(t, with)) })
	}
}

// startSite starts one node, with no orgs.
func startSite(t *testing.T, with setup) *site {
	t.Parallel()
	if with.api == nil {
		with.api = ok
	}
	upstream := httptest.NewServer(with.api)
	t.Cleanup(upstream.Close)
	w := &world{t: t, setup: with, clock: NewClock("2027-02-27T00:00:00Z"), api: upstream.URL}
	if with.fleet {
		w.stores = node.Stores{Redis: Redis(t), ClickHouse: ClickHouse(t)}
	} else {
		w.stores.DataDir = node.DataDir(t.TempDir())
	}
	if with.stripe != nil {
		config := *with.stripe
		config.Key, config.Now, config.Unlimited = cmp.Or(config.Key, stripeKey), w.clock.Now, true
		w.setup.stripe, w.stripe = &config, stripetest.New(config)
		stripemock.Watch(t, w.stripe)
		server := httptest.NewServer(w.stripe)
		t.Cleanup(server.Close)
		w.stripeURL = server.URL
		w.stripe.SetURL(server.URL)
	}
	return w.startNode()
}

// startNode adds a node to a fleet, or takes the place of one that was stopped.
// Overage is reported only when a test asks, or a period ends.
func (w *world) startNode() *site {
	t, s := w.t, &site{world: w}
	var running atomic.Pointer[node.Node]
	cfg := node.Config{
		Stores: w.stores, Catalog: s.catalog(w.setup.catalog), Listen: "127.0.0.1:0", AdminListen: "127.0.0.1:0", AdminToken: token,
		MaxConnections: w.setup.connections, SegmentSize: 1 << 20, WebhookSecret: webhookSecret, Mail: w.setup.mail,
		DrainTimeout: 30 * time.Second, Now: w.clock.Now, Log: NewLog(t).Logger,
	}
	if w.setup.fleet {
		cfg.DataDir = node.DataDir(t.TempDir())
	}
	if w.stripe != nil {
		cfg.StripeKey, cfg.StripeURL, cfg.StripeSecrets = w.setup.stripe.Key, w.stripeURL, []string{formerStripeSecret, stripetest.DefaultWebhookSecret}
	}
	if w.setup.observer != nil {
		cfg.Hooks.Follower = func(f *follow.Follower) { f.Observe("test", w.setup.observer) }
	}
	cfg.Hooks.Store = w.setup.wrapStore
	// A control call waits only so long for the shipper, which a busy machine could outlast.
	cfg.Hooks.Control = func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			running.Load().Traffic.Flush()
			if err := running.Load().Shipper.Flush(r.Context()); err != nil {
				t.Error(err)
			}
			next.ServeHTTP(w, r)
		})
	}
	if w.setup.mayLag {
		cfg.Hooks.Control = nil
	}
	n := Must(node.Start(t.Context(), cfg))(t)
	running.Store(n)
	s.stop = sync.OnceFunc(func() {
		Check(t, n.Stop())
		Check(t, n.Unfinished()) // as when a request has kept a reservation
	})
	t.Cleanup(s.stop)
	s.proxy, s.control = "http://"+n.Addr(), "http://"+n.AdminAddr()
	s.store, s.ledger, s.journal, s.shipper, s.engine, s.gateway = n.Store, n.Ledger, n.Journal, n.Shipper, n.Engine, n.Proxy
	s.account, s.reporter, s.follower, s.finance, s.reconciler, s.shop = n.Stripe, n.Reporter, n.Follower, n.Finance, n.Reconciler, n.Shop
	return s
}

// hearStripe delivers the webhooks that wait, and waits for all that they lead to.
func (s *site) hearStripe() {
	s.t.Helper()
	Check(s.t, s.stripe.SendWebhooks(s.t.Context(), s.proxy+"/_tollgate/stripe"))
	s.catchUp()
}

// catchUp waits until the follower and its observers have done all that is due.
func (s *site) catchUp() {
	s.t.Helper()
	Eventually(s.t, "the follower has caught up", func() bool { return Must(s.follower.Idle(s.t.Context()))(s.t) })
	Eventually(s.t, "periods are closed", func() bool { return Must(s.reconciler.Idle(s.t.Context()))(s.t) })
	Eventually(s.t, "the shop has caught up", func() bool { return Must(s.shop.Idle(s.t.Context()))(s.t) })
}

func ok(http.ResponseWriter, *http.Request) {}

func (s *site) catalog(text string) *catalog.Catalog {
	return Must(catalog.Parse("plans.yaml", []byte(strings.ReplaceAll(text, "$API", s.api))))(s.t)
}

func (s *site) signUp(org, plan string) (key string) {
	s.admin("PUT /v1/orgs/"+org, `{"plan": "`+plan+`"}`).is(200)
	return decode[struct{ Key string }](s.admin("POST /v1/orgs/"+org+"/keys", "{}").is(201)).Key
}

type answer struct {
	t      *testing.T
	status int
	header http.Header
	body   string
}

// request builds "METHOD /path" with headers given as name, value.
func (s *site) request(base, call, body string, headers ...string) *http.Request {
	method, path, _ := strings.Cut(call, " ")
	r := Must(http.NewRequestWithContext(s.t.Context(), method, base+path, strings.NewReader(body)))(s.t)
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	return r
}

func (s *site) do(r *http.Request) answer {
	s.t.Helper()
	response, err := httpClient.Do(r)
	Check(s.t, err)
	defer response.Body.Close()
	a := answer{s.t, response.StatusCode, response.Header, string(Must(io.ReadAll(response.Body))(s.t))}
	Check(s.t, s.matchesOpenAPI(r, a))
	return a
}

func (s *site) call(call string, headers ...string) answer {
	s.t.Helper()
	return s.do(s.request(s.proxy, call, "", append([]string{"Authorization", "Bearer " + s.key}, headers...)...))
}

func (s *site) admin(call, body string) answer {
	s.t.Helper()
	return s.do(s.request(s.control, call, body, "Authorization", "Bearer "+token))
}

// charged checks acme's usage in the ledger and on its counter.
func (s *site) charged(name string, want int64) {
	s.t.Helper()
	Equal(s.t, name+" in the ledger", s.inLedger(name), want)
	for _, q := range decode[meter.OrgStatus](s.admin("GET /v1/orgs/acme/entitlements", "").is(200)).Quotas {
		if q.Meter == name {
			Equal(s.t, name+" on the counter", q.Used, want)
			return
		}
	}
	s.t.Fatalf("acme has no quota of %s", name)
}

func (s *site) inLedger(name string) int64 {
	return decode[rollup.UsageReport](s.admin("GET /v1/usage?org=acme&meter="+name, "").is(200)).Total
}

func (a answer) is(status int) answer {
	a.t.Helper()
	if a.status != status {
		a.t.Fatalf("status %d, want %d: %s", a.status, status, a.body)
	}
	return a
}

func (a answer) isProblem(status int, code string, says ...string) answer {
	a.t.Helper()
	a.is(status).has("Content-Type", "application/problem+json")
	type problem struct {
		Status int
		Code   string
	}
	Equal(a.t, "problem", decode[problem](a), problem{status, code})
	Contains(a.t, a.body, says...)
	return a
}

func (a answer) has(header, want string) answer {
	a.t.Helper()
	Equal(a.t, header, strings.Join(a.header.Values(header), " | "), want)
	return a
}

func decode[T any](a answer) (value T) {
	a.t.Helper()
	Check(a.t, json.Unmarshal([]byte(a.body), &value))
	return value
}
