package main

import (
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestNoSecretReachesALogAMetricAnExportOrTheJournal(t *testing.T) {
	const (
		redisPassword, clickHousePassword = "redis-hunter2", "s3cret/@word"
		signingKey                        = "dGhlLXNlY3JldC10aGF0LXNpZ25zLXdlYmhvb2tz"
	)
	secrets := []string{testToken, testStripeKey, "hunter2", "s3cret", signingKey}
	t.Setenv("TOLLGATE_WEBHOOK_SECRET", "whsec_"+signingKey)
	t.Setenv("STRIPE_WEBHOOK_SECRET", "whsec_hunter2")
	t.Setenv("TOLLGATE_SMTP_PASSWORD", "smtp-hunter2")
	redis := Must(StartRedisNode(RedisSetup{Dir: t.TempDir(), Password: redisPassword}))(t)
	t.Cleanup(redis.Kill)
	clickHouse, addr, err := StartClickHouse(t.TempDir(), "")
	Check(t, err)
	t.Cleanup(clickHouse.Kill)
	store := NewLink(t, "redis://:"+redisPassword+"@"+redis.Addr)
	ledger := NewLink(t, "clickhouse://"+url.UserPassword("guarded", clickHousePassword).String()+"@"+addr+"/books")
	refusing := NewLink(t, "http://"+addr) // stands for the webhook and the mail server
	refusing.Cut()

	d := newDeployment(t, embedded, func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/v1/broken" {
			panic(http.ErrAbortHandler)
		}
	})
	d.redis, d.clickHouse = store.URL, ledger.URL
	d.editCatalog("plans:", "notices: {webhook: '"+refusing.URL+"/?token=hunter2'}\nplans:")
	n := d.serve("--log-level", "debug", "--smtp", strings.Replace(refusing.URL, "http://", "smtp://me@", 1), "--mail-from", "billing@example.com")
	key := n.signUp("tiny")
	token := ask[struct{ Token string }](n, "POST /v1/tokens", `{"name": "ci", "scope": "operator"}`).Token
	secrets = append(secrets, key[len("tg_"):len(key)-4], token[:len(token)-4])
	ask[struct{}](n, "PUT /v1/orgs/acme/contacts", `{"contacts": [{"email": "ana@acme.example", "role": "owner"}]}`)

	shown := map[string]string{}
	show := func(method, address, bearer string) {
		_, text, err := fetch(method, "http://"+address, bearer, "")
		Check(t, err)
		shown[method+" "+address] += text
	}
	show("GET", n.listen+"/v1/broken?key="+key, key)
	show("GET", n.listen+"/v1/x", key+"x")
	show("GET", n.listen+"/_tollgate/usage", key)
	show("POST", n.listen+"/_tollgate/stripe", key)
	show("GET", n.admin+"/v1/orgs", key)
	Equal(t, "statuses", n.calls(4, key), map[int]int{200: 3, 429: 1})
	n.awaitUsage(3)
	Eventually(t, "a webhook and a mail have failed", func() bool {
		_, text := n.open("/metrics")
		failing := 0
		for line := range strings.Lines(text) {
			if strings.HasPrefix(line, "tollgate_notice_attempts_total{") && !strings.HasSuffix(line, " 0\n") {
				failing++
			}
		}
		return failing >= 2
	})

	// Every call that reads, in each format that it may have.
	paths := ask[struct {
		Paths map[string]struct{ Get *struct{} }
	}](n, "GET /openapi.json", "").Paths
	for path, calls := range paths {
		if calls.Get == nil {
			continue
		}
		for _, query := range []string{"", "?org=acme", "?format=csv", "?org=acme&format=csv"} {
			show("GET", n.admin+strings.Replace(path, "{org}", "acme", 1)+query, token)
		}
	}
	Contains(t, shown["GET "+n.admin+"/v1/events?org=acme&format=csv"], "api_requests")

	ledger.Cut()
	Equal(t, "status", n.call(key), 429)
	n.signUp("medium")
	store.Cut()
	for _, path := range []string{"/v1/usage", "/v1/orgs", "/readyz", "/metrics"} {
		show("GET", n.admin+path, n.token)
	}
	n.editCatalog("token=hunter2'", "token=hunter2 %zz', x: 1")
	Check(t, n.Signal(syscall.SIGHUP))
	n.awaitLog("reload refused")
	n.awaitLog("cannot ship to the ledger")
	n.Kill()

	shown["the log"] = n.Output()
	Check(t, filepath.WalkDir(n.dataDir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			shown[path] = string(Must(os.ReadFile(path))(t))
		}
		return err
	}))
	for where, text := range shown {
		for _, secret := range secrets {
			if i := strings.Index(text, secret); i >= 0 {
				t.Errorf("%s has a secret: %q", where, text[max(0, i-200):i+len(secret)])
			}
		}
	}
}
