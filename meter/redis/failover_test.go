package redis_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
)

const password = "s3cret/@#&?word"

func guarded(t *testing.T) RedisSetup {
	return RedisSetup{Dir: t.TempDir(), Password: password, TLS: NewAuthority(t)}
}

func open(t *testing.T, url string) *redis.Store {
	s := Must(redis.Open(t.Context(), url))(t)
	t.Cleanup(func() { Check(t, s.Close()) })
	return s
}

func startNode(t *testing.T, setup RedisSetup, config ...string) *RedisNode {
	n := Must(StartRedisNode(setup, config...))(t)
	t.Cleanup(n.Close)
	return n
}

// These lie in all three shards of a Cluster.
var orgs = []string{"a", "b", "c"}

// A pair is two nodes' stores: one writes, and both listen.
type pair struct {
	*testing.T
	stores [2]*redis.Store
	heard  sync.Map
	writes int
}

func newPair(t *testing.T, url string) *pair {
	p := &pair{T: t}
	var watching sync.WaitGroup
	for i := range p.stores {
		p.stores[i] = open(t, url)
		watching.Go(func() {
			p.stores[i].Watch(t.Context(), func(s meter.Signal) { p.heard.Store(fmt.Sprint(i, s.Changed.ID), true) })
		})
	}
	t.Cleanup(watching.Wait)
	for _, org := range orgs {
		Check(t, p.stores[0].Put(t.Context(), rollup.Document{Scope: org, Kind: "note", ID: "first", Version: 1, Body: "kept"}))
	}
	p.works("at first")
	return p
}

// works waits until every org can be written, and both nodes hear of it.
func (p *pair) works(when string) {
	p.Helper()
	for _, org := range orgs {
		var ids []string
		Eventually(p, "both nodes hear of a change to "+org+" "+when, func() bool {
			p.writes++
			id := fmt.Sprint("n", p.writes)
			if p.stores[0].Put(p.Context(), rollup.Document{Scope: org, Kind: "note", ID: id, Version: 1, Body: "x"}) == nil {
				ids = append(ids, id)
			}
			for _, id := range ids {
				_, first := p.heard.Load(fmt.Sprint(0, id))
				if _, second := p.heard.Load(fmt.Sprint(1, id)); first && second {
					return true
				}
			}
			return false
		})
		Eventually(p, "the first note is read "+when, func() bool {
			page, err := p.stores[1].List(p.Context(), meter.ListQuery{Scope: org, Kind: "note", Limit: 1})
			return err == nil && len(page) == 1 && page[0].Body == "kept"
		})
	}
	Eventually(p, "Redis is said to be up "+when, func() bool { return p.stores[1].Ping(p.Context()) == nil })
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	group := Must(StartSentinelGroup(guarded(t)))(t)
	t.Cleanup(group.Close)
	p := newPair(t, group.URL)
	Check(t, group.Failover())
	p.works("after a planned failover")
	Check(t, group.Crash())
	p.works("after a crash")
}

func TestClusterFailoverAndResharding(t *testing.T) {
	t.Parallel()
	cluster := Must(StartCluster(guarded(t)))(t)
	t.Cleanup(cluster.Close)
	p := newPair(t, cluster.URL)
	for _, primary := range cluster.Primaries {
		if len(Must(primary.Client.Keys(t.Context(), "*:docs:note").Result())(t)) != 1 {
			t.Fatal("the orgs are not spread over the shards")
		}
	}
	Equal(t, "warnings, once for all shards", len(p.stores[0].Warnings(t.Context())), 1)
	Check(t, cluster.Reshard("{a}", nil))
	p.works("after resharding")
	Check(t, cluster.Failover("{b}"))
	p.works("after a planned failover")
	Check(t, cluster.Crash("{a}"))
	p.works("after a crash")

	// An event that is sent again while the marks are moving must not look new.
	mark := func(ctx context.Context, attempt string) (first bool, err error) {
		marks := []meter.Mark{{}}
		err = p.stores[0].Mark(ctx, attempt, marks)
		return marks[0].First, err
	}
	Equal(t, "first", Must(mark(t.Context(), "one"))(t), true)
	Check(t, cluster.Reshard("{*}", func() {
		_, err := mark(t.Context(), "two")
		Fails(t, err, "TRYAGAIN")
	}))
	Equal(t, "first after the move", Must(mark(t.Context(), "two"))(t), false)
}

// A managed Redis keeps its address in a failover, and open connections stay
// with the old primary, which answers READONLY.
func TestOldPrimaryAnswersReadOnly(t *testing.T) {
	t.Parallel()
	setup := RedisSetup{Dir: t.TempDir()}
	old, next := startNode(t, setup), startNode(t, setup)
	link := NewLink(t, setup.URL("", "", old))
	p := newPair(t, link.URL)
	Check(t, next.Follow(old))
	Check(t, next.Client.Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
	Check(t, old.Follow(next))

	Fails(t, p.stores[1].Ping(t.Context()), "READONLY")
	Fails(t, p.stores[0].Put(t.Context(), rollup.Document{Scope: "a", Kind: "note", ID: "refused", Version: 1, Body: "x"}), "READONLY")
	link.Redirect(next.Addr)
	p.works("once the address leads to the new primary")
}

// The subscription stays with a server that answers it, but that nobody writes to any more.
func TestSubscriptionLeavesADeposedPrimary(t *testing.T) {
	t.Parallel()
	setup := RedisSetup{Dir: t.TempDir()}
	old, next := startNode(t, setup), startNode(t, setup)
	link := NewLink(t, setup.URL("", "", old))
	p := newPair(t, link.URL)
	Check(t, next.Follow(old))
	Check(t, next.Client.Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
	link.Redirect(next.Addr)
	Check(t, old.Client.ClientKillByFilter(t.Context(), "TYPE", "normal").Err())
	p.works("after writes have moved")
}

func TestGuardedServer(t *testing.T) {
	t.Parallel()
	setup := guarded(t)
	node := startNode(t, setup)
	url := setup.URL("", "/3", node)
	newPair(t, url)

	stranger := setup
	stranger.TLS = NewAuthority(t)
	for bad, says := range map[string]string{
		strings.Replace(url, "s3cret", "s3cret-not", 1): "WRONGPASS",
		stranger.URL("", "", node):                      "unknown authority",
		url + "&tls_server_name=another":                "another",
	} {
		refused(t, bad, says, node.Addr)
	}
}

func refused(t *testing.T, url string, says ...string) {
	t.Helper()
	_, err := redis.Open(t.Context(), url)
	Fails(t, err, says...)
	if strings.Contains(err.Error(), "s3cret") {
		t.Errorf("the password shows in: %v", err)
	}
}

func TestMistakenURLs(t *testing.T) {
	for url, says := range map[string]string{
		"s3cret@127.0.0.1:1":                                        "no known scheme",
		"redis://user:s3cret":                                       "cannot be read",
		"redis://:1/s3cret@127.0.0.1:1":                             "cannot be read",
		"redis://:1?s3cret@127.0.0.1:1":                             "cannot be read",
		"redis://:s3cret#@127.0.0.1:1":                              "cannot be read",
		"redis://:s3cret%@127.0.0.1:1":                              "cannot be read",
		"redis+cluster://:s3cret@127.0.0.1:1,":                      "cannot be read",
		"redis+sentinel://127.0.0.1:1/g?sentinel_password=a&s3cret": "cannot be read",
		"redis://:s3cret@127.0.0.1:1,127.0.0.1:2":                   "+sentinel or +cluster",
		"redis+sentinel://:s3cret@127.0.0.1:1":                      "does not name the group",
		"redis+cluster://:s3cret@127.0.0.1:1/2":                     "only database 0",
		"redis://:s3cret@127.0.0.1:1?sentinel_password=s3cret":      "unexpected option: sentinel_password",
		"redis://:s3cret@127.0.0.1:1?tls_ca=ca.pem":                 "does not turn TLS on",
		"rediss://:s3cret@127.0.0.1:1?tls_ca=missing.pem":           "tls_ca: open missing.pem",
		"rediss://:s3cret@127.0.0.1:1?tls_ca=put.lua":               "holds no PEM certificate",
		"rediss://:s3cret@127.0.0.1:1?tls_cert=put.lua":             "tls_cert and tls_key",
	} {
		refused(t, url, says)
	}
}
