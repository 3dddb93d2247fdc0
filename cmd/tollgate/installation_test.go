package main

import (
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// on is the same catalog and API with other stores.
func (d *deployment) on(redis, clickHouse string) *deployment {
	other := *d
	other.redis, other.clickHouse = redis, clickHouse
	return &other
}

// inDirOf is a new node on a stopped one's data directory.
func (d *deployment) inDirOf(old *process) *process {
	p := d.prepare()
	p.dataDir = old.dataDir
	return p
}

func (p *process) isRefused(says ...string) {
	p.t.Helper()
	code, output := run(p.t, []string{"STRIPE_SECRET_KEY=" + testStripeKey}, p.args()...)
	Equal(p.t, output, code, 1)
	Contains(p.t, output, says...)
}

func (p *process) doctorSays(says string) {
	p.t.Helper()
	_, output := run(p.t, []string{"STRIPE_SECRET_KEY=" + testStripeKey}, append([]string{"doctor"}, p.args()[1:]...)...)
	Contains(p.t, output, says)
}

func ownRedis(t *testing.T) (server *Process, url string) {
	server, addr, err := StartRedis(t.TempDir(), "")
	Check(t, err)
	t.Cleanup(server.Kill)
	return server, "redis://" + addr
}

// production has an org that has made five calls.
func production(d *deployment) (n *process, key string) {
	n = d.serve()
	key = n.signUp("metered")
	n.calls(5, key)
	n.awaitUsage(5)
	return n, key
}

func TestStagingIsRefusedProductionsLedger(t *testing.T) {
	t.Parallel()
	d := smallDeployment(t, fleet)
	n, key := production(d)
	_, elsewhere := ownRedis(t)
	_, prefix := RedisClient(t, d.redis)
	staging := d.on(Redis(t), d.clickHouse)

	staging.prepare().isRefused("whose Redis has prefix "+prefix, "tollgate adopt")
	staging.prepare().doctorSays("whose Redis has prefix " + prefix)
	d.on(elsewhere+"?prefix="+prefix, d.clickHouse).prepare().isRefused("nodes are running on another Redis")
	Equal(t, "production's call", n.call(key), 200)
	Check(t, n.Stop())
	staging.prepare().isRefused("whose Redis has prefix " + prefix)
	d.on(elsewhere+"/1?prefix="+prefix, d.clickHouse).prepare().isRefused("in database 1")
	client, stagingPrefix := RedisClient(t, staging.redis)
	Equal(t, "documents in staging's Redis", Must(client.Keys(t.Context(), stagingPrefix+":*:docs:*").Result())(t), []string{})

	// On purpose it works, and the way back finds the first Redis behind.
	succeeds(t, "adopt", "--redis", staging.redis, "--clickhouse", d.clickHouse)
	moved := staging.serve()
	Equal(t, "the key", moved.call(key), 200)
	Check(t, moved.Stop())
	d.prepare().isRefused("whose Redis has prefix " + stagingPrefix)
	Equal(t, "used and overage", n.start().counted(), [2]int{7, 0})
}

func TestNodesOfOneRedisAreRefusedAnotherLedger(t *testing.T) {
	t.Parallel()
	d, other := smallDeployment(t, fleet), smallDeployment(t, fleet)
	n, _ := production(d)
	Check(t, other.serve().Stop())
	const says = "belongs to an installation with another ClickHouse database"
	d.on(d.redis, ClickHouse(t)).prepare().doctorSays(says)
	for _, ledger := range []string{ClickHouse(t), other.clickHouse} {
		d.on(d.redis, ledger).prepare().isRefused("this Redis", says)
	}
	n.Kill()
	other.inDirOf(n).isRefused("the data directory", says)
	_, output := run(t, nil, "journal", "ship", "--config", d.config, "--data-dir", n.dataDir, "--redis", other.redis, "--clickhouse", other.clickHouse)
	Contains(t, output, says)

	// An earlier build's Redis has no label.
	client, prefix := RedisClient(t, d.redis)
	Equal(t, "labels", Must(client.Del(t.Context(), prefix+":{*}:docs:installation").Result())(t), 1)
	empty := d.on(d.redis, ClickHouse(t))
	empty.prepare().isRefused("this Redis has orgs and this ClickHouse database has none")

	succeeds(t, "adopt", "--redis", d.redis, "--clickhouse", empty.clickHouse, "--data-dir", n.dataDir)
	Equal(t, "used and overage", empty.inDirOf(n).start().counted()[1], 0)
}

func TestServersBehindOneLoadBalancerAreRefused(t *testing.T) {
	t.Parallel()
	d := smallDeployment(t, fleet)
	var addrs []string
	for range 2 {
		server, addr, err := StartClickHouse(t.TempDir(), "")
		Check(t, err)
		t.Cleanup(server.Kill)
		addrs = append(addrs, addr)
	}
	balancer := NewLink(t, "clickhouse://"+addrs[0]+"/usage")
	balancer.Redirect(addrs...)
	d.clickHouse = balancer.URL
	d.prepare().isRefused("load balancer")

	balancer.Redirect(addrs[0])
	n, _ := production(d)
	Check(t, n.Stop())
	Check(t, d.on(Redis(t), "clickhouse://"+addrs[1]+"/usage").serve().Stop())
	for _, order := range [][]string{addrs, {addrs[1], addrs[0]}} {
		balancer.Redirect(order...)
		d.prepare().isRefused("?cluster=NAME")
	}
}

func TestALostRedisIsRebuiltWhereverTheNewOneIs(t *testing.T) {
	t.Parallel()
	d := smallDeployment(t, fleet)
	var server *Process
	server, d.redis = ownRedis(t)
	first, key := production(d)

	client, _ := RedisClient(t, d.redis)
	Check(t, client.FlushAll(t.Context()).Err())
	second := d.serve()
	Equal(t, "after it was emptied", second.counted(), [2]int{5, 0})

	server.Kill()
	server, d.redis = ownRedis(t)
	third := d.serve()
	Equal(t, "while the others still have the old address", third.counted(), [2]int{5, 0})
	Check(t, third.Stop())
	first.Kill()
	second.Kill()

	server.Kill()
	_, d.redis = ownRedis(t)
	fourth := d.serve()
	Equal(t, "with all nodes new", fourth.counted(), [2]int{5, 0})
	Equal(t, "the key", fourth.call(key), 200)
}

func TestARunningNodeDoesNotRepairAnotherInstallationsRedis(t *testing.T) {
	t.Parallel()
	d, other := smallDeployment(t, fleet), smallDeployment(t, fleet)
	_, own := ownRedis(t)
	_, other.redis = ownRedis(t)
	link := NewLink(t, own)
	d.redis = link.URL
	n, key := production(d)
	Check(t, other.serve().Stop())
	moveTo := func(redis string) {
		link.Redirect(Must(url.Parse(redis))(t).Host)
		link.Cut()
		link.Mend()
	}
	moveTo(other.redis)
	n.awaitLog("now belongs to another installation")
	client, _ := RedisClient(t, other.redis)
	Equal(t, "accounts", Must(client.Keys(t.Context(), "*:docs:account").Result())(t), []string{})
	moveTo(own)
	n.awaitReadiness("ready ok ok ok")
	Eventually(t, "it serves again", func() bool { return n.call(key) == 200 })
}

func TestALostLedgerIsRestoredUnderItsRedisAndDataDirectories(t *testing.T) {
	t.Parallel()
	d, other := smallDeployment(t, fleet), smallDeployment(t, fleet)
	n, key := production(d)
	Check(t, n.Stop())
	Check(t, other.serve().Stop())
	backup := filepath.Join(t.TempDir(), "backup")
	succeeds(t, "backup", backup, "--clickhouse", d.clickHouse)

	copied := d.on(Redis(t), ClickHouse(t))
	restore := func(to *deployment) string {
		_, output := run(t, nil, "restore", backup, "--config", d.config, "--redis", to.redis, "--clickhouse", to.clickHouse)
		return output
	}
	Contains(t, restore(d.on(other.redis, copied.clickHouse)), "belongs to an installation with another ClickHouse database")
	Contains(t, restore(copied), "Restored")
	d.on(d.redis, copied.clickHouse).prepare().isRefused("another ClickHouse database")
	d.on(copied.redis, d.clickHouse).prepare().isRefused("another ClickHouse database")

	restored := d.on(d.redis, ClickHouse(t))
	Contains(t, restore(restored), "Restored")
	n = restored.inDirOf(n).start()
	Equal(t, "the key", n.call(key), 200)
	n.awaitUsage(6)
}

func TestARestoreWithTheSameCatalogWarnsOfNothing(t *testing.T) {
	t.Parallel()
	d := smallDeployment(t, embedded)
	d.editCatalog("per: lifetime, over: bill", "per: month, over: bill")
	n := d.serve()
	n.signUp("metered")
	Contains(t, n.forOrg("acme", strings.Replace(ingestion("old", time.Now().AddDate(0, 0, -40).Format(time.RFC3339), 17), "calls", "api_requests", 1)), `"accepted":1`)
	Check(t, n.Stop())
	backup := filepath.Join(t.TempDir(), "backup")
	succeeds(t, "backup", backup, "--data-dir", n.dataDir)

	sample := Must(filepath.Abs("testdata/formats/1/backup"))(t)
	for file, config := range map[string]string{backup: d.config, sample: newSampleDeployment(t, embedded).config} {
		_, output := run(t, nil, "restore", file, "--config", config, "--data-dir", filepath.Join(t.TempDir(), "data"))
		Contains(t, output, "Restored")
		Equal(t, output, strings.Contains(output, "Warning"), false)
	}
}
