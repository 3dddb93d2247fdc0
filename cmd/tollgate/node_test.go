package main

import (
	"context"
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/redis"
)

const waitsForSilence = "waiting to see that its node is not running"

// thousandDeployment has a hard limit of 1,000 on the plan medium.
func thousandDeployment(t *testing.T) *deployment {
	d := newDeployment(t, fleet, succeed)
	d.editCatalog("limit: 2000", "limit: 1000")
	return d
}

func (p *process) nodes() []client.Node {
	return ask[struct{ Items []client.Node }](p, "GET /v1/nodes", "").Items
}

func (p *process) quota() client.Quota {
	return ask[client.Entitlements](p, "GET /v1/orgs/acme/entitlements", "").Quotas[0]
}

func (p *process) nodeCommand(wantCode int, args ...string) string {
	p.t.Helper()
	code, output := run(p.t, []string{"TOLLGATE_ADMIN_TOKEN=" + p.token, "TOLLGATE_ADMIN_URL=http://" + p.admin}, append([]string{"node"}, args...)...)
	Equal(p.t, output, code, wantCode)
	return output
}

func (p *process) awaitMetric(line string) {
	p.t.Helper()
	Eventually(p.t, line, func() bool {
		_, metrics, _ := fetch("GET", "http://"+p.admin+"/metrics", "", "")
		return strings.Contains(metrics, "\n"+line+"\n")
	})
}

// copied is a node that is not started yet, on a copy of p's data directory.
func (p *process) copied() *process {
	c := p.prepare()
	Eventually(p.t, "the directory is copied", func() bool { // a file can go meanwhile
		return os.RemoveAll(c.dataDir) == nil && os.CopyFS(c.dataDir, os.DirFS(p.dataDir)) == nil
	})
	return c
}

// refusal is what a node says that must not start. It must have left its journal alone.
func (p *process) refusal() string {
	p.t.Helper()
	journal := func() (files map[string]string) {
		files = map[string]string{}
		for _, path := range Must(filepath.Glob(filepath.Join(p.dataDir, journalDir, "*.*")))(p.t) {
			files[path] = string(Must(os.ReadFile(path))(p.t))
		}
		return files
	}
	before := journal()
	code, output := run(p.t, []string{"TOLLGATE_ADMIN_TOKEN=" + p.token}, p.args()...)
	Equal(p.t, output, code, 1)
	Equal(p.t, "the journal is as it was", maps.Equal(journal(), before), true)
	return output
}

func TestADeadNodesLeasesAreShownAndComeBackWhenItIsRetired(t *testing.T) {
	t.Parallel()
	d := thousandDeployment(t)
	dead, live := d.serve(), d.serve()
	key, id := live.signUp("medium"), dead.nodes()[0].ID
	Contains(t, live.nodeCommand(1, "retire", id), "the node is running")
	Contains(t, live.nodeCommand(1, "retire", live.nodes()[0].ID), "the node is running")
	Contains(t, live.nodeCommand(1, "retire", id, "node_other"), "node_other: no such node")
	Equal(t, "statuses", dead.calls(200, key), map[int]int{200: 200})
	dead.awaitUsage(200)
	Equal(t, "stranded by a live node", live.quota().Stranded, 0)
	dead.Kill()

	Eventually(t, "units are stranded", func() bool { return live.quota().Stranded > 0 })
	live.awaitMetric("tollgate_stranded_leases 1")
	Contains(t, live.nodeCommand(0, "list"), id+"  silent", dead.admin, "2       "+live.nodes()[0].Catalog)
	promised := *live.quota().Remaining
	admitted := live.calls(1000, key)[200]
	Equal(t, "admitted as promised", int64(admitted), promised)
	Equal(t, "some are missing", 200+admitted < 1000, true)
	Equal(t, "remaining", *live.quota().Remaining, 0)

	var retired client.Retirement
	Check(t, json.Unmarshal([]byte(live.nodeCommand(0, "retire", id, "--reason", "its disk is lost", "--json")), &retired))
	Equal(t, "units given back", int(retired.Units), 800-admitted)
	live.awaitLog(`reason="its disk is lost"`)
	live.awaitMetric("tollgate_stranded_leases 0")
	Equal(t, "nodes", len(live.nodes()), 1)
	Equal(t, "stranded", live.quota().Stranded, 0)
	Eventually(t, "the units are admitted", func() bool { return live.call(key) == 200 })
	Equal(t, "admitted in all", 200+admitted+1+live.calls(1000, key)[200], 1000)

	dead.start()
	Equal(t, "its id", dead.nodes()[0].ID, id)
	Equal(t, "statuses", dead.calls(5, key), map[int]int{429: 5})
	live.awaitUsage(1000)
	Equal(t, "used", live.quota().Used, 1000)
	Check(t, dead.Stop())
	Equal(t, "nodes after a clean stop", len(live.nodes()), 1)
}

func TestACopyOfADataDirectoryIsRefused(t *testing.T) {
	t.Parallel()
	original := thousandDeployment(t).serve()
	key, id := original.signUp("medium"), original.nodes()[0].ID
	original.calls(100, key)
	second := original.copied()
	Contains(t, second.refusal(), "is a copy", id, "which is running", "a new, empty --data-dir")
	code, output := run(t, nil, "journal", "ship", "--data-dir", second.dataDir, "--config", second.config, "--redis", second.redis, "--clickhouse", second.clickHouse)
	Equal(t, output, code, 1)
	Contains(t, output, "is a copy")

	original.calls(100, key)
	original.Kill()
	Equal(t, "a restart waits", strings.Contains(original.start().Output(), waitsForSilence), false)
	third := original.copied()
	Equal(t, "admitted", original.calls(1000, key)[200], 800)
	Check(t, original.Stop())
	Contains(t, second.refusal(), "has run on since")
	Contains(t, third.refusal(), "has run on since")
	original.start().awaitUsage(1000)
}

func TestAMovedDataDirectoryStartsOnceItsNodeIsDead(t *testing.T) {
	t.Parallel()
	old := thousandDeployment(t).serve()
	key, id := old.signUp("medium"), old.nodes()[0].ID
	old.calls(100, key)
	old.Kill()
	moved := old.copied().start()
	Contains(t, moved.Output(), waitsForSilence)
	Equal(t, "its id", moved.nodes()[0].ID, id)
	Equal(t, "admitted", moved.calls(1000, key)[200], 900)
	moved.awaitUsage(1000)
	Contains(t, old.refusal(), "is a copy")
}

func TestANodeStopsWhenACopyHasTakenItsPlace(t *testing.T) {
	t.Parallel()
	frozen := thousandDeployment(t).serve()
	Check(t, frozen.Signal(syscall.SIGSTOP))
	frozen.copied().start()
	Check(t, frozen.Signal(syscall.SIGCONT))
	frozen.awaitLog("while this node was silent another started")
}

func TestANodeOfFormat1KeepsThisBuildFromChangingAnything(t *testing.T) {
	t.Parallel()
	backup, source := filepath.Join(t.TempDir(), "backup"), newDeployment(t, embedded, succeed).serve()
	Equal(t, "an embedded node's list", source.nodes()[0].ID, "embedded")
	succeeds(t, "backup", backup, "--data-dir", source.dataDir)

	p := newDeployment(t, fleet, succeed).prepare()
	redis, prefix := RedisClient(t, p.redis)
	Check(t, redis.Set(t.Context(), prefix+":format", 1, 0).Err())
	Check(t, redis.Set(t.Context(), prefix+":{*}:pulse:LONGDEAD", 7, time.Hour).Err())
	running, stop := context.WithCancel(t.Context())
	pulse := func() { // as that build does
		redis.Incr(running, prefix+":{*}:pulse:OLDNODE")
		redis.Expire(running, prefix+":{*}:pulse:OLDNODE", 24*time.Hour)
	}
	pulse()
	go func() {
		for meter.Pause(running, 250*time.Millisecond) == nil {
			pulse()
		}
	}()

	const named = "a node of format 1 is running on it (OLDNODE)"
	Contains(t, p.refusal(), named, "stop every node of the old build")
	code, output := run(t, nil, "restore", backup, "--config", p.config, "--redis", p.redis, "--clickhouse", p.clickHouse)
	Equal(t, output, code, 1)
	Contains(t, output, named)
	Contains(t, p.doctor(1), named, "the next start creates or migrates")
	Equal(t, "keys", len(Must(redis.Keys(t.Context(), prefix+":*").Result())(t)), 3)
	Equal(t, "the format", redis.Get(t.Context(), prefix+":format").Val(), "1")

	stop()
	p.start()
	Equal(t, "the format, which that build refuses", redis.Get(t.Context(), prefix+":format").Val(), "2")
}

// A node of format 1 was on no list, and had a second name on some counters.
func TestAHolderOnNoListIsStrandedAndCanBeRetired(t *testing.T) {
	t.Parallel()
	n := thousandDeployment(t).serve()
	key := n.signUp("medium")
	n.calls(1, key)
	redisClient, prefix := RedisClient(t, n.redis)
	n.quota()
	_, window, _ := strings.Cut(Must(redisClient.Keys(t.Context(), prefix+":{acme}:counter:*").Result())(t)[0], ":api_requests:")
	store := Must(redis.Open(t.Context(), n.redis))(t)
	defer store.Close()
	claims := []meter.Claim{{
		Counter: meter.Counter{Org: "acme", Meter: "api_requests", Window: window}, Holder: "OLDNODE+", Lease: 1, Seq: 1,
		Bound: meter.Bound{Limit: 1000}, Least: 117, Need: 117, Want: 117,
	}}
	store.Sync(t.Context(), claims, nil)
	Check(t, claims[0].Err)

	q := n.quota()
	Equal(t, "stranded, and remaining", [2]int64{q.Stranded, *q.Remaining}, [2]int64{117, 882})
	n.awaitMetric("tollgate_stranded_leases 1")
	Contains(t, n.nodeCommand(0, "retire", n.nodes()[1].ID), "Retired OLDNODE. Units given back: 117.")
	Equal(t, "admitted", n.calls(1000, key)[200], 999)
}
