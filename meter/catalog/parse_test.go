package catalog_test

import (
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/shopspring/decimal"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const (
	samplePath = "testdata/tollgate.yaml"
	offersPath = "testdata/offers.yaml"
	day        = 24 * time.Hour
)

// prelude takes lines 1 to 4, so a case's own text starts on line 5.
const prelude = `version: 1
upstreams: {api: {urls: ["http://127.0.0.1:9000"]}}
modules: [public_api, export]
meters: {calls: {}, seats: {kind: gauge}, logins: {free: true}}
`

func parse(text string) (*catalog.Catalog, error) { return catalog.Parse("t.yaml", []byte(text)) }

func withPlan(plan string) string     { return prelude + "plans: {pro: " + plan + "}" }
func withQuotas(quotas string) string { return withPlan("{quotas: {" + quotas + "}}") }
func withRoute(keys string) string {
	return prelude + "routes: [{match: /v1/, upstream: api, " + keys + "}]"
}

func sampleCatalog() *catalog.Catalog {
	month := []catalog.Per{catalog.Month}
	api := &catalog.Upstream{Name: "api", URLs: []*url.URL{{Scheme: "http", Host: "127.0.0.1:9000"}}, Timeout: 30 * time.Second, IdleTimeout: 10 * time.Minute, FinishTimeout: 5 * time.Minute}
	requests := &catalog.Meter{Name: "api_requests", Kind: catalog.Counter, Windows: month}
	chars := &catalog.Meter{Name: "translation_chars", Index: 4, Kind: catalog.Counter, Windows: month}
	gauge := func(limit int64) []catalog.Quota {
		return []catalog.Quota{{Limit: limit, Over: catalog.Block, Cap: catalog.Unlimited}}
	}
	return &catalog.Catalog{
		Upstreams: []*catalog.Upstream{api},
		Modules:   []string{"public_api", "translation"},
		Meters: []*catalog.Meter{
			requests,
			{Name: "logins", Index: 1, Kind: catalog.Counter, Free: true, Windows: month},
			{Name: "seats", Index: 2, Kind: catalog.Gauge},
			{Name: "storage_mb", Index: 3, Kind: catalog.Gauge, Deny: catalog.Deny{Status: 413, Code: "storage_quota_exceeded"}},
			chars,
		},
		Routes: []*catalog.Route{
			{Match: "/v1/", Upstream: api, Module: "public_api", Charges: []catalog.Charge{{Meter: requests, Quantity: 1}}},
			{Match: "POST /v1/translate", Upstream: api, Module: "translation", Charges: []catalog.Charge{
				{Meter: requests, Quantity: 1}, {Meter: chars, Quantity: 1000, ResponseHeader: "X-Chars"},
			}},
			{Match: "GET /status", Upstream: api, Public: true},
		},
		Plans: []*catalog.Plan{
			{Name: "starter", StripePrices: []catalog.Price{{Key: "price_starter_monthly"}}, Quotas: map[string][]catalog.Quota{"seats": gauge(3)}},
			{
				Name: "growth", StripePrices: []catalog.Price{{Key: "price_growth_monthly"}, {Key: "price_growth_yearly"}}, Modules: []string{"public_api"},
				Rate: &catalog.Rate{Limit: 100, Per: time.Second, Burst: 200},
				Quotas: map[string][]catalog.Quota{
					"api_requests": {{
						Limit: 100000, Per: catalog.Month, Over: catalog.Bill, Cap: catalog.Unlimited,
						StripeMeter: "api_overage", UnitPrice: decimal.NewNullDecimal(decimal.New(2, -3)),
					}},
					"seats": gauge(catalog.Unlimited), "storage_mb": gauge(50000),
				},
			},
		},
		Currency:  "usd",
		Roles:     defaultRoles,
		Lifecycle: defaultLifecycle("public_api", "translation"),
		Notices:   defaultNotices(),
	}
}

var defaultRoles = catalog.Roles{SeeBilling: []string{"owner", "admin"}, ChangeBilling: []string{"owner", "admin"}}

func defaultLifecycle(modules ...string) catalog.Lifecycle {
	return catalog.Lifecycle{
		PaymentGrace: 10 * day, MaxPause: 90 * day,
		ReadOnly: catalog.ReadOnly{Methods: []string{"GET", "HEAD", "OPTIONS"}, Modules: modules},
	}
}

func TestSample(t *testing.T) {
	Equal(t, "catalog", Must(catalog.Load(samplePath))(t), sampleCatalog())
}

func TestOnlyTheVersionIsRequired(t *testing.T) {
	for _, text := range []string{"version: 1", "version: 1\nupstreams:\nmodules:\nmeters:\nroutes:\nplans:\nproxy:\nlifecycle:\nadd_ons:\nroles:\ncodes:\n"} {
		Equal(t, text, Must(parse(text))(t), &catalog.Catalog{Currency: "usd", Roles: defaultRoles, Lifecycle: defaultLifecycle(), Notices: defaultNotices()})
	}
	c := Must(parse("version: 1\nmeters:\n  calls:\nplans:\n  free:\n  Free: {}\n"))(t)
	Equal(t, "kind", c.Meter("calls").Kind, catalog.Counter)
	Equal(t, "plans", []string{c.Plans[0].Name, c.Plans[1].Name}, []string{"free", "Free"})
}

func TestMeterKnowsTheWindowsOfEveryPlan(t *testing.T) {
	c := Must(parse(prelude + `plans:
  a: {quotas: {calls: [{limit: 9, per: week, over: bill, stripe_meter: m, cap: 0}, {limit: 0, per: day, over: warn}]}}
  b: {quotas: {calls: {limit: unlimited}}, rate: {limit: 5}}
  c: {quotas: {calls: {limit: 1, per: day}}}`))(t)
	Equal(t, "windows", c.Meter("calls").Windows, []catalog.Per{catalog.Day, catalog.Month, catalog.Week})
	Equal(t, "quotas", c.Plan("a").Quotas["calls"], []catalog.Quota{
		{Limit: 9, Per: catalog.Week, Over: catalog.Bill, StripeMeter: "m", Cap: 0},
		{Limit: 0, Per: catalog.Day, Over: catalog.Warn, Cap: catalog.Unlimited},
	})
	Equal(t, "rate", c.Plan("b").Rate, &catalog.Rate{Limit: 5, Per: time.Second, Burst: 5})
}

func TestProxyAndUpstreamSettings(t *testing.T) {
	server := httptest.NewTLSServer(http.NotFoundHandler())
	defer server.Close()
	dir := t.TempDir()
	Check(t, os.WriteFile(filepath.Join(dir, "ca.pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	c := Must(catalog.Parse(filepath.Join(dir, "t.yaml"), []byte(`version: 1
proxy: {trusted_proxies: [10.1.2.3/8, 192.0.2.7, ::1, fd00::2:0/112], legacy_rate_limit_headers: yes}
upstreams:
  api: {urls: "HTTPS://api.test/", idle_timeout: 1h, finish_timeout: 1m, paths: Exact, preserve_host: true, ca_file: ca.pem, health: {path: /up}}
routes:
  - {match: "post   /v1/{id}", upstream: api, statuses: [2xx,304,400-404]}`)))(t)

	Equal(t, "proxy", fmt.Sprint(c.Proxy), "{[10.0.0.0/8 192.0.2.7/32 ::1/128 fd00::2:0/112] true false}")
	Equal(t, "upstream", c.Upstreams[0], &catalog.Upstream{
		Name: "api", URLs: []*url.URL{{Scheme: "https", Host: "api.test"}}, Timeout: 30 * time.Second, IdleTimeout: time.Hour, PreserveHost: true,
		FinishTimeout: time.Minute, ExactPaths: true,
		RootCAs: server.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs,
		Health:  &catalog.HealthCheck{Path: "/up", Every: 5 * time.Second},
	})
	Equal(t, "pattern", c.Routes[0].Match, "POST /v1/{id}")
	Equal(t, "statuses", c.Routes[0].Statuses, []catalog.StatusRange{{Low: 200, High: 299}, {Low: 304, High: 304}, {Low: 400, High: 404}})
}

func TestLargeCatalog(t *testing.T) {
	text := []byte(prelude + "routes:\n")
	for i := range 500 {
		text = fmt.Appendf(text, "  - {match: \"GET /v1/r%d/{id}\", upstream: api, charge: {calls: 1}}\n", i)
	}
	text = append(text, "plans:\n"...)
	for i := range 500 {
		text = fmt.Appendf(text, "  p%d:\n    rate: {limit: 9}\n    quotas:\n      calls: {limit: %d, per: day}\n", i, i)
	}
	c := Must(parse(string(text)))(t)
	Equal(t, "routes", len(c.Routes), 500)
	Equal(t, "last limit", c.Plans[499].Quotas["calls"][0].Limit, 499)
}

func TestSuggest(t *testing.T) {
	plans := []string{"starter", "growth", "pro"}
	for word, want := range map[string]string{
		"grwoth": `did you mean "growth"?`, "PRO": `did you mean "pro"?`, "por": `did you mean "pro"?`,
		"enterprise": "use one of: starter, growth, pro", "": "use one of: starter, growth, pro",
	} {
		Equal(t, word, catalog.Suggest(word, plans), want)
	}
	Equal(t, "none", catalog.Suggest("pro", nil), "the catalog declares none")
	Equal(t, "many", catalog.Suggest("pro", strings.Split("abcdefghijklmn", "")), "use one of: a, b, c, d, e, f, g, h, i, j, k, l and 2 more")
}

// Whatever the bytes, the result is a catalog or lines that each name a place
// and a mend.
func FuzzParse(f *testing.F) {
	f.Add(Must(os.ReadFile(samplePath))(f))
	f.Add(Must(os.ReadFile(offersPath))(f))
	f.Add([]byte(withQuotas("calls: &a {limit: 1,000, per: day}, seats: {<<: *a}")))
	f.Add([]byte("? [a]\n: !!str &x |\n  b\n---\n- *x"))
	message := regexp.MustCompile(`^t\.yaml:[1-9]\d*: .+; .+$`)
	f.Fuzz(func(t *testing.T, data []byte) {
		// An invented ca_file would be opened.
		if strings.Contains(strings.ToLower(string(data)), "ca_file") {
			return
		}
		c, err := catalog.Parse("t.yaml", data)
		Equal(t, "has a catalog", c != nil, err == nil)
		if err != nil {
			for line := range strings.SplitSeq(err.Error(), "\n") {
				Equal(t, line, message.MatchString(line), true)
			}
		}
	})
}
