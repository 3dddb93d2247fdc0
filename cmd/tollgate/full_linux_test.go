package main

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func (p *process) awaitUnready(cause string) {
	p.t.Helper()
	Eventually(p.t, "/readyz fails because "+cause, func() bool {
		status, text := p.open("/readyz")
		return status == http.StatusServiceUnavailable && strings.Contains(text, `"unready"`) && strings.Contains(text, cause)
	})
}

func (p *process) awaitReady() {
	p.t.Helper()
	Eventually(p.t, "it is ready", func() bool {
		_, text := p.open("/readyz")
		return strings.Contains(text, `"status":"ready"`)
	})
}

func TestAFullRedisIsNamed(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, fleet, succeed)
	server := Must(StartRedisNode(RedisSetup{Dir: t.TempDir()}))(t)
	t.Cleanup(server.Kill)
	d.redis = "redis://" + server.Addr
	n := d.serve()
	key := n.signUp("tiny")
	ask[struct{}](n, "PUT /v1/orgs/globex", `{"plan": "metered"}`)
	billed := ask[struct{ Key string }](n, "POST /v1/orgs/globex/keys", "{}").Key
	Equal(t, "a billed call", n.call(billed), http.StatusOK)
	Check(t, server.Client.ConfigSet(t.Context(), "maxmemory", "1").Err())
	Equal(t, "a billed call, whose count must wait", n.call(billed), http.StatusOK)
	Equal(t, "a call", n.call(key), http.StatusServiceUnavailable)
	n.awaitUnready("Redis is out of memory")
	n.awaitLog("raise maxmemory")
	n.awaitLog("cannot count, since Redis is out of memory")
	Contains(t, n.doctor(1), "failed redis: the Redis at "+server.Addr+": Redis is out of memory", "failed node")

	// Emptied too, it is to be repaired, and cannot be.
	Check(t, server.Client.FlushAll(t.Context()).Err())
	n.awaitUnready("Redis is out of memory")
	Check(t, server.Client.ConfigSet(t.Context(), "maxmemory", "0").Err())
	n.awaitReady()
}

// A limit on the size of files stands for the disk: SQLite can write to none of them.
func TestAnEmbeddedNodesFullDiskIsNamedAndItCanBeBackedUp(t *testing.T) {
	t.Parallel()
	d := smallDeployment(t, embedded)
	n := d.serve("--journal-limit", "8MiB")
	key := n.signUp("metered")
	n.bill(key, 15, 5)
	var usual unix.Rlimit
	Check(t, unix.Prlimit(n.PID(), unix.RLIMIT_FSIZE, nil, &usual))
	fill := func() {
		Check(t, unix.Prlimit(n.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 16 << 10, Max: usual.Max}, nil))
	}
	fill()
	Equal(t, "billed calls flow into the journal", n.calls(2, key), map[int]int{200: 2})
	n.awaitUnready("SQLite's disk is full")
	n.awaitLog("cannot count, since SQLite's disk is full")
	Contains(t, n.doctor(1), "failed node: it is unready, because SQLite's disk is full")
	backUp := func(want int) {
		t.Helper()
		dir, restored := t.TempDir(), d.prepare()
		succeeds(t, "backup", filepath.Join(dir, "backup"), "--data-dir", n.dataDir)
		Equal(t, "files beside the backup", len(Must(os.ReadDir(dir))(t)), 1)
		succeeds(t, "restore", filepath.Join(dir, "backup"), "--config", d.config, "--data-dir", restored.dataDir)
		Equal(t, "used and overage", restored.start().counted(), [2]int{want, want - 10})
		restored.awaitUsage(want)
		restored.Kill()
	}
	backUp(17)

	Check(t, unix.Prlimit(n.PID(), unix.RLIMIT_FSIZE, &usual, nil))
	n.awaitReady()
	n.awaitUsage(17)
	fill()
	Equal(t, "a call", n.call(key), 200)
	n.Kill()
	backUp(18)
}
