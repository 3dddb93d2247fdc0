package gateway_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// One process, so that it runs as the test's user and can write to its directory.
const nginxConfig = `
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events {}
http {
	types { text/html html; }
	access_log off;
	client_body_temp_path body;
	proxy_temp_path proxy;
	fastcgi_temp_path fastcgi;
	uwsgi_temp_path uwsgi;
	scgi_temp_path scgi;
	%s
}`

// newNginxSite runs the recipe in the docs, changed only in its addresses, and
// sends the site's calls through it.
func newNginxSite(t *testing.T, plan string, api http.HandlerFunc) *site {
	s := newSite(t, plan, api)
	s.use(plans + trustLoopback)
	_, recipe, _ := strings.Cut(string(Must(os.ReadFile("../docs/reference/adopting.md"))(t)), "```nginx\n")
	recipe, _, _ = strings.Cut(recipe, "```")
	Contains(t, recipe, "listen 80;", "server 127.0.0.1:8080;", "proxy_pass http://127.0.0.1:9000;")
	addr, _, err := FreeAddr()
	Check(t, err)
	recipe = strings.NewReplacer(
		"listen 80;", "listen "+addr+";", "127.0.0.1:8080", strings.TrimPrefix(s.proxy, "http://"), "http://127.0.0.1:9000", s.api,
	).Replace(recipe)

	dir := t.TempDir()
	config := filepath.Join(dir, "nginx.conf")
	Check(t, os.WriteFile(config, fmt.Appendf(nil, nginxConfig, recipe), 0o600))
	nginx := Must(Start(Command{Args: []string{"nginx", "-p", dir, "-c", config}, Dir: dir, Addr: addr}))(t)
	t.Cleanup(func() {
		nginx.Kill()
		if t.Failed() {
			t.Log(nginx.Output())
		}
	})
	s.proxy = "http://" + addr
	return s
}

func TestBehindNginxTheUpstreamLearnsTheOrgAndNeverTheKey(t *testing.T) {
	s := newNginxSite(t, "growth", showIdentity)
	s.call("GET /v1/x?q=1").reached("acme;growth;;").
		has("RateLimit-Policy", `"calls";q=100;w=2419200`).has("RateLimit", `"calls";r=99;t=172800`).has("Retry-After", "")
	s.do(s.request(s.proxy, "POST /v1/translate", strings.Repeat("text ", 20_000), "X-API-Key", s.key)).reached("acme;growth;;")
	s.call("GET /v1/x", "Authorization", "bearer  "+s.key).reached("acme;growth;;")
	Equal(t, "beside the API's own token", s.call("GET /v1/x", "Authorization", "Bearer users", "X-API-Key", s.key).body, "acme;growth;;[Bearer users] []")
	s.charged("calls", 4)
	s.charged("chars", 100)
}

func TestBehindNginxForgedHeadersChangeNothing(t *testing.T) {
	s := newNginxSite(t, "growth", showIdentity)
	forged := []string{
		"X-Tollgate-Org", "globex", "X-Tollgate-Plan", "enterprise", "X-Tollgate-Shadow", "forged",
		"X-Forwarded-Method", "GET", "X-Forwarded-Uri", "/status", "X-Forwarded-Host", "elsewhere",
	}
	s.call("POST /v1/translate", forged...).reached("acme;growth;;")
	s.call("GET /status", forged...).reached(";;;")
	s.do(s.request(s.proxy, "GET /v1/x", "", forged...)).isProblem(401, "invalid_key")
	s.call("GET /_tollgate/auth/nginx", forged...).is(404)
	s.call("GET /_tollgate/auth", forged...).isProblem(404, "no_route")
	s.charged("calls", 1)
	s.charged("chars", 100)
}

func TestBehindNginxRefusalsKeepTheirStatusBodyAndHeaders(t *testing.T) {
	s := newNginxSite(t, "starter", showIdentity)
	s.call("GET /v1/page.html", "Authorization", "").isProblem(401, "invalid_key").has("WWW-Authenticate", "Bearer")
	s.call("GET /v1/export").isProblem(402, "billing_required", "The growth plan includes it")
	s.do(s.request(s.proxy, "POST /v1/translate", "text", "X-API-Key", s.key)).isProblem(403, "module_disabled", `"reason":"not_in_plan"`)
	s.call("GET /v2/x").isProblem(404, "no_route")
	s.call("GET /status/../v1/x").isProblem(400, "bad_request", `\"..\"`)
	for range 3 {
		s.call("GET /v1/x").is(200)
	}
	s.call("GET /v1/x").isProblem(429, "quota_exceeded", `"violated-policies":["calls"]`).has("Retry-After", "172800").
		has("RateLimit-Policy", `"rate";q=10;w=60, "calls";q=3;w=2419200`).has("RateLimit", `"rate";r=2;t=18, "calls";r=0;t=172800`).
		has("X-Tollgate-Problem", "")
	s.charged("calls", 3)

	s.use(plans + "proxy: {trusted_proxies: [127.0.0.1/32], shadow: true}")
	s.call("GET /v1/x").reached("acme;starter;quota_exceeded;").has("RateLimit", "").has("X-Tollgate-Shadow", "")
	s.wouldRefuse("", "2027-02-27|acme|/v1/|quota_exceeded|1")
}

func TestBehindNginxAFailingUpstreamIsChargedOnce(t *testing.T) {
	s := newNginxSite(t, "growth", func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.RawQuery {
		case "error":
			w.WriteHeader(500)
		case "forbid":
			http.Error(w, "the API's own", http.StatusForbidden)
		default:
			panic(http.ErrAbortHandler)
		}
	})
	s.call("GET /v1/x?error").is(500)
	Contains(t, s.call("GET /v1/x?forbid").is(403).body, "the API's own")
	s.call("GET /v1/x?crash").is(502)
	s.charged("calls", 3)
}
