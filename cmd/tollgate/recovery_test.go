package main

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emersion/go-smtp"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
)

func smallDeployment(t *testing.T, m mode) *deployment {
	d := newDeployment(t, m, succeed)
	d.editCatalog("limit: 1000, per: lifetime, over: bill", "limit: 10, per: lifetime, over: bill")
	return d
}

// bill has the org use more, and checks all that Stripe then has.
func (p *process) bill(key string, calls int, overage int64) {
	p.t.Helper()
	Equal(p.t, "statuses", p.calls(calls, key), map[int]int{200: calls})
	Equal(p.t, "pending", ask[billing.Round](p, "POST /v1/billing/report", "").UnitsPending, 0)
	Equal(p.t, "units in Stripe", p.stripe.Total("cus_acme", "api_overage"), overage)
}

func succeeds(t *testing.T, args ...string) {
	t.Helper()
	code, output := run(t, nil, args...)
	Equal(t, output, code, 0)
}

func (p *process) counted() [2]int {
	q := ask[struct{ Quotas []struct{ Used, Overage int } }](p, "GET /v1/orgs/acme/entitlements", "").Quotas[0]
	return [2]int{q.Used, q.Overage}
}

func (p *process) revokedKey() string {
	key := ask[struct{ ID, Key string }](p, "POST /v1/orgs/acme/keys", "{}")
	status, _, err := fetch("DELETE", "http://"+p.admin+"/v1/orgs/acme/keys/"+key.ID, p.token, "")
	Check(p.t, err)
	Equal(p.t, "the key is revoked", status < 300, true)
	return key.Key
}

// No node sees the loss here, so only the server's new identity gives it away.
func TestARedisThatRestartsFromAnOldSnapshotIsRepaired(t *testing.T) {
	t.Parallel()
	d := smallDeployment(t, fleet)
	dir := t.TempDir()
	addr, port, err := FreeAddr()
	Check(t, err)
	startRedis := func() *Process {
		server := Must(Start(Command{Args: []string{"redis-server", "--bind", "127.0.0.1", "--port", port, "--save", ""}, Dir: dir, Addr: addr}))(t)
		t.Cleanup(server.Kill)
		return server
	}
	server := startRedis()
	d.redis = "redis://" + addr
	client, _ := RedisClient(t, d.redis)
	mails, listener := make(inbox, 10), Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	t.Cleanup(func() { Check(t, listener.Close()) })
	go func() { // it ends when the listener is closed
		_ = smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return mails, nil })).Serve(listener)
	}()
	mailing := []string{"--smtp", "smtp://" + listener.Addr().String() + "?tls=off", "--mail-from", "billing@example.com"}
	n := d.serve(mailing...)
	key := n.signUp("metered")
	ask[struct{}](n, "PUT /v1/orgs/acme/contacts", `{"contacts": [{"email": "ana@acme.example", "role": "owner"}]}`)
	n.bill(key, 5, 0)
	Check(t, client.Save(t.Context()).Err())
	n.bill(key, 17, 12)
	awaitMail := func(subject string) (earlier int) {
		for ; ; earlier++ {
			Eventually(t, "a mail comes", func() bool { return len(mails) > 0 })
			if strings.Contains(<-mails, subject) {
				return earlier
			}
		}
	}
	awaitMail("100%")
	revoked := n.revokedKey()
	Check(t, n.Stop())
	server.Kill()

	startRedis()
	n = d.serve(mailing...)
	Equal(t, "used and overage", n.counted(), [2]int{22, 12})
	Equal(t, "the revoked key", n.call(revoked), 401)
	n.bill(key, 3, 15)

	Check(t, client.FlushAll(t.Context()).Err())
	Eventually(t, "the second repair ends", func() bool { return strings.Count(n.Output(), "the store is repaired") == 2 })
	Equal(t, "used and overage", n.counted(), [2]int{25, 15})
	n.bill(key, 1, 16)
	Equal(t, "meter events", len(d.stripe.Events()), 3)
	ask[struct{}](n, "PUT /v1/orgs/acme", `{"plan": "capped"}`)
	Equal(t, "mails sent again", awaitMail("capped"), 0)
}

func TestABackupMovesAnInstallationToAFleetAndBack(t *testing.T) {
	t.Parallel()
	d := smallDeployment(t, embedded)
	n := d.serve()
	key, revoked := n.signUp("metered"), n.revokedKey()
	n.bill(key, 15, 5)
	n.calls(2, key)
	n.Kill()
	first, second := filepath.Join(t.TempDir(), "first"), filepath.Join(t.TempDir(), "second")
	succeeds(t, "backup", first, "--data-dir", n.dataDir)

	d.redis, d.clickHouse = Redis(t), ClickHouse(t)
	restore := []string{"restore", first, "--config", d.config, "--redis", d.redis, "--clickhouse", d.clickHouse}
	succeeds(t, restore...)
	n = d.serve()
	Equal(t, "used and overage", n.counted(), [2]int{17, 7})
	n.bill(key, 3, 10)
	n.awaitUsage(20)
	_, output := run(t, nil, restore...)
	Contains(t, output, "the ledger is not empty")
	succeeds(t, "backup", second, "--clickhouse", d.clickHouse)
	Check(t, n.Stop())

	d.redis, d.clickHouse = "", ""
	n = d.prepare()
	_, output = run(t, nil, "restore", second, "--config", d.config, "--data-dir", n.dataDir)
	Contains(t, output, "Restored")
	Equal(t, "a warning", strings.Contains(output, "Warning"), false)
	n.start()
	Equal(t, "used and overage", n.counted(), [2]int{20, 10})
	Equal(t, "the revoked key", n.call(revoked), 401)
	n.bill(key, 1, 11)
	n.awaitUsage(21)

	right := string(Must(os.ReadFile(d.config))(t))
	for old, other := range map[string]string{"api_requests": "calls", "lifetime": "month"} {
		config := filepath.Join(t.TempDir(), "other.yaml")
		Check(t, os.WriteFile(config, []byte(strings.ReplaceAll(right, old, other)), 0o600))
		_, output := run(t, nil, "restore", second, "--config", config, "--data-dir", filepath.Join(t.TempDir(), "data"))
		Contains(t, output, "Warning: the backup has usage of api_requests")
	}

	whole := string(Must(os.ReadFile(second))(t))
	for text, complaint := range map[string]string{
		whole[:len(whole)-4]: "cut short or damaged",
		"version: 1\n":       "not a Tollgate backup",
		strings.Replace(whole, "backup 2", "backup 3", 1): "backup format 3 and this build knows up to 2",
	} {
		Check(t, os.WriteFile(first, []byte(text), 0o600))
		target := filepath.Join(t.TempDir(), "data")
		_, output := run(t, nil, "restore", first, "--config", d.config, "--data-dir", target)
		Contains(t, output, complaint)
		Fails(t, os.Remove(target), "no such file")
	}
	_, output = run(t, nil, "backup", second, "--data-dir", n.dataDir)
	Contains(t, output, "exists")
}
