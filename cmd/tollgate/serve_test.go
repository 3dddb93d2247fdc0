package main

import (
	"crypto/x509"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestSIGTERMFinishesRequestsAndLeavesNothingBehind(t *testing.T) {
	eachMode(t, func(t *testing.T, m mode) {
		arrived, release := make(chan struct{}, 9), make(chan struct{})
		n := newDeployment(t, m, func(http.ResponseWriter, *http.Request) {
			arrived <- struct{}{}
			<-release
		}).serve()
		key := n.signUp("tiny")
		status := make(chan int)
		go func() { status <- n.call(key) }()
		<-arrived

		Check(t, n.Signal(syscall.SIGTERM))
		Eventually(t, "/readyz fails", func() bool {
			code, text, _ := fetch("GET", "http://"+n.admin+"/readyz", "", "")
			return code == http.StatusServiceUnavailable && strings.Contains(text, "draining")
		})
		close(release)
		Equal(t, "the request in flight", <-status, 200)
		Check(t, n.Wait())
		Equal(t, "segments left", Must(filepath.Glob(filepath.Join(n.dataDir, journalDir, "*")))(t), nil)

		Equal(t, "usage", n.start().usage(), 1)
		Equal(t, "statuses", n.calls(4, key), map[int]int{200: 2, 429: 2})
	})
}

func TestSIGHUPReloadsAGoodCatalogAndRefusesABadOne(t *testing.T) {
	n := newDeployment(t, embedded, succeed).serve()
	key := n.signUp("tiny")
	n.editCatalog("limit: 3,", "limit: 5,")
	n.editCatalog("module: public_api", "module: pubic_api")
	Check(t, n.Signal(syscall.SIGHUP))
	n.awaitLog("reload refused")
	Contains(t, n.Output(), "tollgate.yaml:5:", "did you mean")
	Equal(t, "statuses", n.calls(4, key), map[int]int{200: 3, 429: 1})

	n.editCatalog("module: pubic_api", "module: public_api")
	Check(t, n.Signal(syscall.SIGHUP))
	n.awaitLog("catalog reloaded")
	Equal(t, "statuses", n.calls(4, key), map[int]int{200: 2, 429: 2})
}

func TestAChangeReachesEveryNode(t *testing.T) {
	d := newDeployment(t, fleet, succeed)
	a, b := d.serve(), d.serve()
	key := a.signUp("tiny")
	Equal(t, "statuses", b.calls(4, key), map[int]int{200: 3, 429: 1})
	a.signUp("medium")
	Eventually(t, "the upgrade is in force", func() bool { return b.call(key) == 200 })
}

func TestWithoutATokenOneIsMadeAndKept(t *testing.T) {
	n := newDeployment(t, embedded, succeed).prepare()
	path := filepath.Join(n.dataDir, tokenFile)
	for run := range 2 {
		kept := n.token
		n.token = ""
		n.start()
		status, _, err := fetch("GET", "http://"+n.admin+"/v1/orgs", "", "")
		Check(t, err)
		Equal(t, "status without a token", status, 401)

		n.token = strings.TrimSpace(string(Must(os.ReadFile(path))(t)))
		Equal(t, "the token is the one from before", n.token == kept, run == 1)
		key := n.signUp("tiny")
		Equal(t, "status", n.call(key), 200)
		Check(t, n.Stop())
		for _, secret := range []string{n.token, key, testStripeKey} {
			Equal(t, "a secret is in the log", strings.Contains(n.Output(), secret), false)
		}
	}
	Equal(t, "permissions", Must(os.Stat(path))(t).Mode().Perm(), 0o600)
}

func TestCustomersCanBeServedOverTLS(t *testing.T) {
	issuer := httptest.NewTLSServer(nil) // for its certificate, and a client that trusts it
	issuer.Close()
	pair, file := issuer.TLS.Certificates[0], filepath.Join(t.TempDir(), "both.pem")
	Check(t, os.WriteFile(file, slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(pair.PrivateKey))(t)}),
	), 0o600))
	n := newDeployment(t, embedded, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Seen-As", r.Header.Get("X-Forwarded-Proto"))
	}).serve("--tls-cert", file, "--tls-key", file)

	request := Must(http.NewRequestWithContext(t.Context(), "GET", "https://"+n.listen+"/v1/x", nil))(t)
	request.Header.Set("X-API-Key", n.signUp("tiny"))
	response, err := issuer.Client().Do(request)
	Check(t, err)
	defer response.Body.Close()
	Equal(t, "protocol", response.Header.Get("Seen-As"), "https")
}

func TestABadStartSaysWhatAndHowToMendIt(t *testing.T) {
	d := newDeployment(t, embedded, succeed)
	running, stopped := d.serve(), d.serve()
	Check(t, stopped.Stop())
	redis, broken := Redis(t), filepath.Join(t.TempDir(), "broken.yaml")
	Check(t, os.WriteFile(broken, []byte("version: 1\nplanz: {}\n"), 0o600))
	const nowhere = "clickhouse://user:hunter2@127.0.0.1:1/db"

	for _, bad := range []struct {
		flags, env, says []string
	}{
		{flags: []string{"--data-dir", running.dataDir}, says: []string{running.dataDir, "in use by another Tollgate"}},
		{flags: []string{"--data-dir", stopped.dataDir, "--redis", redis, "--clickhouse", nowhere}, says: []string{"belongs to an embedded node"}},
		{flags: []string{"--data-dir", broken}, says: []string{"--data-dir", "name a directory"}},
		{flags: []string{"--listen", running.listen}, says: []string{"--listen", "in use", "choose another"}},
		{flags: []string{"--listen", "8080"}, says: []string{"--listen", "HOST:PORT"}},
		{flags: []string{"--redis", redis}, says: []string{"--redis and --clickhouse go together"}},
		{flags: []string{"--redis", "redis://:hunter2@127.0.0.1:1", "--clickhouse", nowhere}, says: []string{"Redis at 127.0.0.1:1", "check --redis"}},
		{flags: []string{"--redis", "redis://:hunter2%@x", "--clickhouse", nowhere}, says: []string{"Redis URL", "redis://host:6379"}},
		{flags: []string{"--redis", redis, "--clickhouse", nowhere}, says: []string{"ClickHouse at 127.0.0.1:1", "check --clickhouse"}},
		{flags: []string{"--redis", redis, "--clickhouse", "http://user:hunter2@127.0.0.1:1/db"}, says: []string{"ClickHouse at 127.0.0.1:1"}},
		{flags: []string{"--redis", redis, "--clickhouse", "clickhouse://user:hunter2%@x"}, says: []string{"ClickHouse URL", "clickhouse://host:9000"}},
		{flags: []string{"--config", broken}, says: []string{broken + ":2:", `did you mean "plans"?`}},
		{flags: []string{"--config", "missing.yaml"}, says: []string{"missing.yaml"}},
		{flags: []string{"--journal-limit", "4"}, says: []string{"--journal-limit", "at least 1MiB"}},
		{flags: []string{"--journal-limit", "lots"}, says: []string{"--journal-limit", "512MiB"}},
		{flags: []string{"--keep-events", "12m"}, says: []string{"at least 1d"}},
		{flags: []string{"--keep-events", "90"}, says: []string{"--keep-events", "a number and a unit"}},
		{flags: []string{"--lisen", ":1"}, says: []string{"--lisen", `did you mean "--listen"?`}},
		{flags: []string{"--stripe-url", "127.0.0.1:1"}, says: []string{"--stripe-url", "http://"}},
		{flags: []string{"--tls-cert", broken, "--tls-key", broken}, says: []string{"--tls-cert", "PEM"}},
		{flags: []string{"--smtp", "smtp://me:hunter2@127.0.0.1:1", "--mail-from", "a@example.com"}, says: []string{"--smtp", "TOLLGATE_SMTP_PASSWORD"}},
		{flags: []string{"--smtp", "smtp://127.0.0.1:1", "--mail-from", "a@example.com", "--mail-templates", filepath.Dir(broken)}, says: []string{broken, "no notice has"}},
		{env: []string{"TOLLGATE_WEBHOOK_SECRET=hunter2"}, says: []string{"TOLLGATE_WEBHOOK_SECRET", "base64"}},
		{env: []string{"TOLLGATE_REPORT_EVERY=often"}, says: []string{"--report-every", "TOLLGATE_REPORT_EVERY", "duration"}},
		{env: []string{"TOLLGATE_ADMIN_TOKEN_FILE=missing"}, says: []string{"TOLLGATE_ADMIN_TOKEN_FILE", "missing"}},
		{env: []string{"STRIPE_SECRET_KEY=hunter2", "STRIPE_SECRET_KEY_FILE=" + broken}, says: []string{"both set"}},
	} {
		p := d.prepare(bad.flags...)
		code, output := run(t, bad.env, p.args()...)
		if code <= 0 || strings.Contains(output, "hunter2") {
			t.Fatalf("%v %v: exit code %d, or a secret in: %s", bad.flags, bad.env, code, output)
		}
		Contains(t, output, bad.says...)
		for _, left := range Must(filepath.Glob(p.dataDir + "/*"))(t) {
			Equal(t, "what a failed start left", filepath.Base(left), lockFile)
		}
	}
}

func TestACommandThatMissesItsNodeSaysWhereToLook(t *testing.T) {
	n := newDeployment(t, embedded, succeed).serve()
	for addr, says := range map[string]string{n.listen: "names the customer listener", "127.0.0.1:1": "start the node with tollgate serve"} {
		_, output := run(t, []string{"TOLLGATE_ADMIN_TOKEN=" + testToken}, "org", "list", "--admin-url", "http://"+addr)
		Contains(t, output, says)
	}
}

func TestValidateListsEveryMistake(t *testing.T) {
	d := newDeployment(t, embedded, succeed)
	code, output := run(t, []string{"TOLLGATE_CONFIG=" + d.config}, "validate")
	Equal(t, "exit code", code, 0)
	Contains(t, output, "is valid")

	d.editCatalog("upstream: api", "upstream: apy")
	d.editCatalog("limit: 3,", "limit: -3,")
	code, output = run(t, nil, "validate", "--config", d.config)
	Equal(t, "exit code", code, 1)
	lines := strings.Split(strings.TrimSpace(output), "\n")
	if len(lines) != 2 || !strings.HasPrefix(lines[0], d.config+":5: ") || !strings.HasPrefix(lines[1], d.config+":7: ") {
		t.Fatalf("want a line for each of two mistakes:\n%s", output)
	}
}

func TestASpentRateStaysSpentThroughARestart(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, embedded, succeed)
	d.editCatalog("rate: {limit: 1000000, per: 1s}", "rate: {limit: 5, per: 1d}")
	n := d.serve()
	key := n.signUp("capped")
	Equal(t, "at first", n.calls(2, key), map[int]int{200: 2})
	n.Kill()
	Equal(t, "after kill -9", n.start().calls(3, key), map[int]int{200: 3})
	n.Kill()
	Equal(t, "once it is spent", n.start().calls(5, key), map[int]int{429: 5})
	Check(t, n.Stop())
	Equal(t, "after a clean stop", n.start().calls(5, key), map[int]int{429: 5})
}
