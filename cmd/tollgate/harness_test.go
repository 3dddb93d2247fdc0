package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
)

// These tests run the command as real processes: the test binary, started
// again with this variable, is tollgate. It has the race detector if they do.
const asTollgate = "RUN_AS_TOLLGATE"

func TestMain(m *testing.M) {
	if os.Getenv(asTollgate) != "" {
		main()
		return
	}
	ForgetSettings()
	os.Exit(Main(m))
}

const (
	testToken     = "the-admin-token"
	testStripeKey = "sk_test_nodes"
	// Lifetime windows keep these tests, which run on the real clock, right across midnight.
	testPlans = `version: 1
upstreams: {api: {urls: ["$API"]}}
modules: [public_api]
meters: {api_requests: {kind: counter}}
routes: [{match: /v1/, upstream: api, module: public_api, charge: {api_requests: 1}}]
plans:
  tiny: {modules: [public_api], quotas: {api_requests: {limit: 3, per: lifetime}}}
  medium: {modules: [public_api], quotas: {api_requests: {limit: 2000, per: lifetime}}}
  capped:
    modules: [public_api]
    rate: {limit: 1000000, per: 1s}
    quotas: {api_requests: {limit: 10000, per: lifetime}}
  metered: {modules: [public_api], quotas: {api_requests: {limit: 1000, per: lifetime, over: bill, stripe_meter: api_overage}}}
`
)

// A mode is where a node keeps its counters and its ledger.
type mode string

const (
	embedded mode = "embedded"
	fleet    mode = "fleet"
)

// These names in a data directory are stored, so the tests spell them out.
const (
	lockFile     = "lock"
	tokenFile    = "admin-token"
	databaseFile = "tollgate.db"
	journalDir   = "journal"
)

var testClient = &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 64}}

// A deployment is a catalog, an API, a Stripe stand-in and, in a fleet, the stores.
type deployment struct {
	t                 *testing.T
	config            string
	redis, clickHouse string
	stripe            *stripetest.Server
	stripeURL         string
}

func newDeployment(t *testing.T, m mode, api http.HandlerFunc) *deployment {
	d := &deployment{t: t, config: filepath.Join(t.TempDir(), "tollgate.yaml"), stripe: stripetest.New(stripetest.Config{Key: testStripeKey, Now: time.Now, Unlimited: true})}
	d.stripe.AddCustomer("cus_acme")
	d.stripe.AddMeter("api_overage")
	upstream, stripe := httptest.NewServer(api), httptest.NewServer(d.stripe)
	t.Cleanup(upstream.Close)
	t.Cleanup(stripe.Close)
	d.stripeURL = stripe.URL
	Check(t, os.WriteFile(d.config, []byte(strings.ReplaceAll(testPlans, "$API", upstream.URL)), 0o600))
	if m == fleet {
		d.redis, d.clickHouse = Redis(t), ClickHouse(t)
	}
	return d
}

func eachMode(t *testing.T, test func(*testing.T, mode)) {
	for _, m := range []mode{fleet, embedded} {
		t.Run(string(m), func(t *testing.T) { test(t, m) })
	}
}

func succeed(http.ResponseWriter, *http.Request) {}

func (d *deployment) editCatalog(old, replacement string) {
	text := string(Must(os.ReadFile(d.config))(d.t))
	Contains(d.t, text, old)
	Check(d.t, os.WriteFile(d.config, []byte(strings.Replace(text, old, replacement, 1)), 0o600))
}

// A process is one running node.
type process struct {
	*Process
	*deployment
	dataDir, listen, admin, token string
	flags                         []string
}

func (d *deployment) prepare(flags ...string) *process {
	p := &process{deployment: d, dataDir: filepath.Join(d.t.TempDir(), "data"), token: testToken, flags: flags}
	var listenErr, adminErr error
	p.listen, _, listenErr = FreeAddr()
	p.admin, _, adminErr = FreeAddr()
	Check(d.t, errors.Join(listenErr, adminErr))
	return p
}

func (d *deployment) serve(flags ...string) *process { return d.prepare(flags...).start() }

func (p *process) args() []string {
	return slices.Concat([]string{
		"serve", "--config", p.config, "--listen", p.listen, "--admin-listen", p.admin, "--data-dir", p.dataDir,
		"--redis=" + p.redis, "--clickhouse=" + p.clickHouse, "--stripe-url", p.stripeURL,
	}, p.flags)
}

// start also starts a stopped node again, on its own directory and ports.
func (p *process) start() *process {
	running := Must(Start(Command{
		Args: append([]string{Must(os.Executable())(p.t)}, p.args()...), Dir: p.t.TempDir(), Addr: p.listen,
		Env: []string{asTollgate + "=1", "TOLLGATE_ADMIN_TOKEN=" + p.token, "STRIPE_SECRET_KEY=" + testStripeKey},
	}))(p.t)
	p.Process = running
	p.t.Cleanup(func() {
		running.Kill()
		if output := running.Output(); p.t.Failed() || strings.Contains(output, "DATA RACE") {
			p.t.Errorf("the node on %s said:\n%s", p.listen, output)
		}
	})
	p.awaitLog("msg=serving")
	return p
}

func (p *process) awaitLog(text string) {
	p.t.Helper()
	Eventually(p.t, "the node logs "+text, func() bool { return strings.Contains(p.Output(), text) })
}

func fetch(method, url, bearer, body string) (status int, text string, err error) {
	request, err := http.NewRequestWithContext(context.Background(), method, url, strings.NewReader(body))
	if err != nil {
		return 0, "", err
	}
	request.Header.Set("Authorization", "Bearer "+bearer)
	response, err := testClient.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	b, err := io.ReadAll(response.Body)
	return response.StatusCode, string(b), err
}

// call returns 0 when there is no whole answer.
func (p *process) call(key string) int {
	status, _, err := fetch("GET", "http://"+p.listen+"/v1/things", key, "")
	if err != nil {
		return 0
	}
	return status
}

func (p *process) calls(n int, key string) (statuses map[int]int) {
	statuses = map[int]int{}
	for range n {
		statuses[p.call(key)]++
	}
	return statuses
}

func ask[T any](p *process, call, body string) (value T) {
	p.t.Helper()
	method, path, _ := strings.Cut(call, " ")
	status, text, err := fetch(method, "http://"+p.admin+path, p.token, body)
	if err != nil || status >= 300 {
		p.t.Fatalf("%s: %d %s %v", call, status, text, err)
	}
	Check(p.t, json.Unmarshal([]byte(text), &value))
	return value
}

func (p *process) signUp(plan string) (key string) {
	ask[struct{}](p, "PUT /v1/orgs/acme", fmt.Sprintf(`{"plan": %q, "stripe_customer": "cus_acme"}`, plan))
	return ask[struct{ Key string }](p, "POST /v1/orgs/acme/keys", "{}").Key
}

func (p *process) usage() int {
	return ask[struct{ Total int }](p, "GET /v1/usage?org=acme&meter=api_requests&from=2020-01-01", "").Total
}

func (p *process) awaitUsage(want int) {
	p.t.Helper()
	Eventually(p.t, "the ledger catches up", func() bool { return p.usage() >= want })
	Equal(p.t, "usage", p.usage(), want)
}

// run is for a command that ends by itself.
func run(t *testing.T, env []string, args ...string) (exitCode int, output string) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, Must(os.Executable())(t), args...)
	cmd.Dir, cmd.Env = t.TempDir(), slices.Concat(os.Environ(), []string{asTollgate + "=1", "GORACE=atexit_sleep_ms=0"}, env)
	b, _ := cmd.CombinedOutput() // the exit code says how it went
	return cmd.ProcessState.ExitCode(), string(b)
}
