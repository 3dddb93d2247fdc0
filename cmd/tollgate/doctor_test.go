package main

import (
	"crypto/sha256"
	"database/sql"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

// doctor gives a line for each finding, with this node's flags.
func (p *process) doctor(want int, env ...string) (lines string) {
	p.t.Helper()
	code, output := run(p.t, env, append([]string{"doctor", "--json"}, p.args()[1:]...)...)
	if code != want || strings.Contains(output, "hunter2") || strings.Contains(output, testStripeKey) {
		p.t.Fatalf("exit code %d, want %d and no secret: %s", code, want, output)
	}
	var findings []finding
	Check(p.t, json.Unmarshal([]byte(output), &findings))
	return findingLines(p.t, findings)
}

func findingLines(t *testing.T, findings []finding) (lines string) {
	for _, f := range findings {
		Equal(t, "there is a mend in "+f.Detail, f.Status == sound || strings.Contains(f.Detail, "; "), true)
		lines += fmt.Sprintf("%s %s: %s\n", f.Status, f.Check, f.Detail)
	}
	return lines
}

func fingerprints(t *testing.T, dir string) map[string][32]byte {
	sums := map[string][32]byte{}
	Check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			sums[path] = sha256.Sum256(Must(os.ReadFile(path))(t))
		}
		return err
	}))
	return sums
}

func TestDoctorReadsADataDirectoryAndChangesNothing(t *testing.T) {
	t.Parallel()
	p := newDeployment(t, embedded, succeed).prepare()
	Contains(t, p.doctor(0), "ok catalog", "is not there yet", "takes connections", "set STRIPE_SECRET_KEY")
	Equal(t, "it made the directory", exists(p.dataDir), false)

	Equal(t, "a call", p.start().call(p.signUp("tiny")), 200)
	Contains(t, p.doctor(0), "ok journal: a running node", "ok sqlite")
	p.Kill()
	Contains(t, p.doctor(0), "warning journal", "tollgate journal ship", "ok sqlite")
	Check(t, p.start().Stop())
	before := fingerprints(t, p.dataDir)
	Contains(t, p.doctor(0), "nothing is left to ship", "ok sqlite")
	Equal(t, "files", fingerprints(t, p.dataDir), before)

	db := Must(sqlite.OpenDB(t.Context(), filepath.Join(p.dataDir, databaseFile)))(t)
	Check(t, db.Write(t.Context(), func(tx *sql.Tx) error {
		_, err := tx.ExecContext(t.Context(), "UPDATE schema_versions SET version = 99 WHERE part = 'ledger'")
		return err
	}))
	Check(t, db.Close())
	p.editCatalog("upstream: api", "upstream: apy")
	Contains(t, p.doctor(1, "TOLLGATE_ADMIN_TOKEN_FILE=missing"), "failed sqlite", "run the newer Tollgate", "failed catalog: "+p.config+":5:", "failed secrets")
	p.dataDir = filepath.Join(p.config, "data")
	Contains(t, p.doctor(1), "failed data-dir")
}

func TestDoctorReadsAFleetsStoresAndChangesNothing(t *testing.T) {
	t.Parallel()
	p := newDeployment(t, fleet, succeed).prepare()
	server := Must(StartRedisNode(RedisSetup{Dir: t.TempDir(), Password: "hunter2"}, "maxmemory 64mb", "maxmemory-policy allkeys-lru"))(t)
	t.Cleanup(server.Kill)
	p.redis = "redis://:hunter2@" + server.Addr
	for range 2 {
		Contains(t, p.doctor(0), "ok redis", "set maxmemory-policy noeviction", "set appendonly yes", "the next start creates", "the same TOLLGATE_ADMIN_TOKEN")
	}
	Equal(t, "keys", Must(server.Client.DBSize(t.Context()).Result())(t), 0)
	Check(t, p.start().Stop())
	Contains(t, p.doctor(0), "has this build's tables")

	Check(t, server.Client.Set(t.Context(), "tollgate:format", 99, 0).Err())
	Check(t, ClickHouseConn(t, p.clickHouse).Exec(t.Context(), "INSERT INTO schema_versions SELECT toUInt32(99)"))
	Equal(t, "newer formats", strings.Count(p.doctor(1), "run the newer Tollgate"), 2)
	p.redis, p.clickHouse = "redis://:hunter22@"+server.Addr, "http://me:hunter2@"+p.listen+"/db"
	Contains(t, p.doctor(1), "check --redis", "check --clickhouse")
	p.redis, p.clickHouse = "", ""
	Contains(t, p.doctor(1), "belongs to a fleet")
}

func TestDoctorHoldsStripeAgainstTheCatalog(t *testing.T) {
	t.Parallel()
	p := newDeployment(t, embedded, succeed).prepare()
	const key = "STRIPE_SECRET_KEY=" + testStripeKey
	p.editCatalog("medium: {", `medium: {stripe_prices: [{key: medium_m, amount: "20", per: month}], `)
	p.editCatalog("api_overage", `over, unit_price: "0.01"`)
	Contains(t, p.doctor(1, key), "the key is accepted", "the meter over is not in Stripe", "the price medium_m is not in Stripe", "warning stripe: STRIPE_WEBHOOK_SECRET is not set")
	Equal(t, "writes", p.posts(), 0)
	p.sync(0, "--apply")
	Contains(t, p.doctor(0, key, "STRIPE_WEBHOOK_SECRET=whsec_hunter2"), "the price medium_m agrees", "the meter over agrees")
	p.editCatalog(`"20"`, `"25"`)
	Contains(t, p.doctor(1, key, "STRIPE_WEBHOOK_SECRET=hunter2"), "20.00 usd in Stripe and 25.00 usd", "does not start with whsec_")
	Contains(t, p.doctor(1, "STRIPE_SECRET_KEY=sk_test_hunter2"), "is not accepted; copy it again")
	Contains(t, p.doctor(1, "STRIPE_SECRET_KEY=pk_test_hunter2"), "starts with sk_ or rk_")

	restricted := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/v1/invoices" {
			http.Error(w, `{"error": {"type": "invalid_request_error", "message": "Not for `+testStripeKey+`."}}`, http.StatusForbidden)
			return
		}
		p.stripe.ServeHTTP(w, r)
	}))
	defer restricted.Close()
	p.stripeURL = restricted.URL
	Contains(t, p.doctor(1, key), "may not read invoices;")
	p.stripe.SetDown(true)
	Contains(t, p.doctor(1, key), "status 503", "try again")
}

func TestDoctorTriesEachAddressOfAnUpstream(t *testing.T) {
	t.Parallel()
	api := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/well" {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	defer api.Close()
	gone, _, err := FreeAddr()
	Check(t, err)
	issuer := filepath.Join(t.TempDir(), "ca.pem")
	Check(t, os.WriteFile(issuer, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: api.Certificate().Raw}), 0o600))
	for upstream, says := range map[string][]string{
		`urls: [$API]`:                      {"failed", "ca_file"},
		`urls: [$GONE]`:                     {"failed", "start the API"},
		`urls: [$GONE, $API], ca_file: $CA`: {"warning", "takes connections"},
		`urls: [$API], ca_file: $CA, health: {path: /well}`: {"ok", "passes its health check"},
		`urls: [$API], ca_file: $CA, health: {path: /ill}`:  {"failed", "GET /ill answers 503"},
	} {
		text := strings.NewReplacer("$API", `"`+api.URL+`"`, "$GONE", `"http://`+gone+`"`, "$CA", issuer).Replace(strings.Replace(testPlans, `urls: ["$API"]`, upstream, 1))
		var e exam
		(&doctor{catalog: Must(catalog.Parse("", []byte(text)))(t)}).checkUpstreams(t.Context(), &e)
		Equal(t, upstream, string(e.findings[0].Status), says[0])
		Contains(t, findingLines(t, e.findings), says[1])
	}
}

func TestDoctorSeesACertificateRunOut(t *testing.T) {
	issued := NewAuthority(t)
	flags := &serveCommand{TLSCert: issued.Cert, TLSKey: issued.Key}
	end := Must((&certificate{certFile: issued.Cert, keyFile: issued.Key}).read())(t).Leaf.NotAfter
	for left, want := range map[time.Duration]verdict{15 * oneDay: sound, oneDay: warning, -time.Second: failure} {
		var e exam
		(&doctor{flags: flags, now: end.Add(-left)}).checkCertificate(t.Context(), &e)
		Equal(t, left.String(), e.findings[0].Status, want)
	}
}
