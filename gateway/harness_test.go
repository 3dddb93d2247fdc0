package gateway_test

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/gateway"
	"github.com/tollgate-gw/tollgate/gateway/control"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	metersqlite "github.com/tollgate-gw/tollgate/meter/sqlite"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

const (
	token         = "the-admin-token"
	webhookSecret = "whsec_dGhlLXNlY3JldC10aGF0LXNpZ25zLXdlYmhvb2tz"
	plans         = `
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

// A site is one whole gateway on real sockets, with a clock that tests move.
type site struct {
	t                   *testing.T
	clock               *Clock
	api, proxy, control string
	gateway             *gateway.Proxy
	journal             *rollup.Journal
	key                 string // acme's
}

func newSite(t *testing.T, plan string, api http.HandlerFunc) *site {
	t.Parallel()
	upstream := httptest.NewServer(api)
	t.Cleanup(upstream.Close)
	s := &site{t: t, clock: NewClock("2027-02-27T00:00:00Z"), api: upstream.URL}
	ctx, log, metrics := t.Context(), NewLog(t).Logger, prometheus.NewRegistry()

	db := Must(sqlite.OpenDB(ctx, filepath.Join(t.TempDir(), "db")))(t)
	ledger := Must(sqlite.NewLedger(ctx, db))(t)
	s.journal = Must(rollup.OpenJournal(rollup.JournalConfig{Dir: t.TempDir(), SegmentSize: 1 << 20, Log: log}))(t)
	shipper := rollup.NewShipper(rollup.ShipperConfig{Journal: s.journal, Ledger: ledger, Now: s.clock.Now, Log: log, Metrics: metrics})
	engine := Must(meter.Start(ctx, meter.Config{
		Catalog: s.catalog(plans), Store: Must(metersqlite.NewStore(ctx, db, s.clock.Now))(t), Journal: s.journal,
		Now: s.clock.Now, Log: log, Metrics: metrics,
	}))(t)
	notifier := Must(notice.New(notice.Config{Engine: engine, WebhookSecret: webhookSecret, Now: s.clock.Now, Log: log, Metrics: metrics}))(t)
	tended := make(chan struct{})
	go func() {
		defer close(tended)
		notifier.Run(ctx)
	}()
	traffic := rollup.NewTraffic(s.journal, s.clock.Now)
	s.gateway = gateway.NewProxy(gateway.Config{Engine: engine, Traffic: traffic, Now: s.clock.Now, Log: log, Metrics: metrics})
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	served := make(chan error, 1)
	go func() { served <- s.gateway.Serve(listener) }()
	handler := Must(control.NewHandler(control.Config{
		Token: token, Engine: engine, Ledger: ledger, Journal: s.journal, Shipper: shipper, FlushShadow: s.gateway.FlushShadow,
		Draining: func() bool { return false }, Metrics: metrics, Now: s.clock.Now, Log: log,
	}))(t)
	// In place of a shipper in the background, which a test would have to wait for.
	admin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		traffic.Flush()
		if err := shipper.Flush(r.Context()); err != nil {
			t.Error(err)
		}
		handler.ServeHTTP(w, r)
	}))
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
		defer cancel()
		admin.Close()
		<-tended
		// Close fails if any request has kept a reservation.
		Check(t, errors.Join(s.gateway.Shutdown(ctx), <-served, engine.Close(ctx), s.journal.Close(), db.Close()))
	})
	s.proxy, s.control = "http://"+listener.Addr().String(), admin.URL
	s.key = s.signUp("acme", plan)
	return s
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
	response, err := http.DefaultClient.Do(r)
	Check(s.t, err)
	defer response.Body.Close()
	return answer{s.t, response.StatusCode, response.Header, string(Must(io.ReadAll(response.Body))(s.t))}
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
