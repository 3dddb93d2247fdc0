package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

// command runs tollgate against this node, and wants this exit code.
func (p *process) command(want int, args ...string) string {
	p.t.Helper()
	code, output := run(p.t, []string{"TOLLGATE_ADMIN_TOKEN=" + p.token}, append(args, "--admin-url", "http://"+p.admin)...)
	if code != want {
		p.t.Fatalf("%q ended with %d, want %d: %s", args, code, want, output)
	}
	return output
}

func scripted[T any](p *process, args ...string) (value T) {
	p.t.Helper()
	Check(p.t, json.Unmarshal([]byte(p.command(0, append(args, "--json")...)), &value))
	return value
}

// squeezed lets a test read a table's row whatever the columns' widths.
func squeezed(table string) string { return strings.Join(strings.Fields(table), " ") }

func TestOrgCommandsChangeOnlyWhatTheyAreGiven(t *testing.T) {
	p := newDeployment(t, embedded, succeed).serve()
	Equal(t, "no orgs", p.command(0, "org", "list", "--json"), "[]\n")
	p.command(0, "org", "put", "acme", "--plan", "tiny", "--stripe-customer", "cus_acme", "--labels", "vip, region=eu")
	p.command(0, "org", "put", "acme", "--plan", "medium", "--reason", "grew")
	Contains(t, squeezed(p.command(0, "org", "list")), "ORG PLAN STRIPE CUSTOMER", "acme medium cus_acme", "region=eu, vip")
	Equal(t, "reason", ask[struct{ Items []struct{ Reason string } }](p, "GET /v1/audit?org=acme", "").Items[0].Reason, "grew")

	code, output := run(t, []string{"TOLLGATE_ADMIN_TOKEN=" + p.token, "TOLLGATE_ADMIN_URL=http://" + p.admin, "TOLLGATE_PLAN=tiny"},
		"org", "put", "acme", "--stripe-customer=", "--labels=")
	Equal(t, output, code, 0)
	Contains(t, squeezed(p.command(0, "org", "show", "acme")), "Plan medium", "Stripe customer -", "Labels -", "public_api=on", "api_requests lifetime 0 2000")
	shown := scripted[struct {
		Org          string
		Entitlements client.Entitlements
	}](p, "org", "show", "acme")
	Equal(t, "org and access", shown.Org+" "+shown.Entitlements.Access, "acme full")

	Contains(t, p.command(1, "org", "put", "acme", "--plan", "tinny"), `did you mean "tiny"?`)
	Contains(t, p.command(1, "org", "show", "nobody"), "404 unknown_org")
}

func TestKeyCommandsMakeAndRevokeAKey(t *testing.T) {
	p := newDeployment(t, embedded, succeed).serve()
	p.command(0, "org", "put", "acme", "--plan", "medium")
	Contains(t, squeezed(p.command(0, "key", "create", "acme")), "Expires - Key tg_")
	key := scripted[client.Key](p, "key", "create", "acme", "--for", "30d", "--name", "ci\x1b[2J\n\t\u009b\u202e東京")
	Equal(t, "lifetime", key.ExpiresAt.Sub(key.CreatedAt).Round(time.Hour), 30*24*time.Hour)
	Equal(t, "a call", p.call(key.Key), 200)
	Contains(t, p.command(0, "key", "list", "acme"), `ci\x1b[2J\n\t\u009b\u202e東京`)

	Contains(t, p.command(0, "key", "revoke", "acme", key.ID, "--reason", "leaked"), "Revoked "+key.ID)
	Equal(t, "a call afterwards", p.call(key.Key), 401)
	for _, bad := range []string{"0s", "0d", "-1h", "999999d", "soon", ""} {
		Contains(t, p.command(2, "key", "create", "acme", "--for="+bad), "--for")
	}
	Contains(t, p.command(1, "key", "create", "acme", "--expires-at", "0001-01-01T00:00:00Z"), "in the future")
	Equal(t, "keys", len(scripted[[]client.Key](p, "key", "list", "acme")), 2)
}

func TestCommandsFindTheirToken(t *testing.T) {
	p := newDeployment(t, embedded, succeed).prepare()
	p.token = ""
	p.start()
	list := func(dataDir string, env ...string) (int, string) {
		return run(t, env, "org", "list", "--admin-url", "http://"+p.admin, "--data-dir", dataDir)
	}
	code, output := list(p.dataDir)
	Equal(t, output, code, 0)
	code, output = list(t.TempDir(), "TOLLGATE_ADMIN_TOKEN_FILE="+filepath.Join(p.dataDir, tokenFile))
	Equal(t, output, code, 0)
	_, output = list(p.dataDir, "TOLLGATE_ADMIN_TOKEN=wrong")
	Contains(t, output, "401 invalid_token")

	empty := t.TempDir()
	_, output = list(empty)
	Contains(t, output, "set TOLLGATE_ADMIN_TOKEN")
	Equal(t, "files made", len(Must(os.ReadDir(empty))(t)), 0)
}
