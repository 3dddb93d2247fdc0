package testbed

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"time"
)

const groupName = "tollgate"

// A SentinelGroup is a primary, its replica and three Sentinels.
type SentinelGroup struct {
	URL              string
	Primary, Replica *RedisNode // they change places in a failover
	Sentinels        []*RedisNode
}

// StartSentinelGroup returns once the group is able to fail over.
func StartSentinelGroup(s RedisSetup) (*SentinelGroup, error) {
	g := &SentinelGroup{}
	if err := g.start(s); err != nil {
		g.Close()
		return nil, err
	}
	g.URL = s.URL("+sentinel", "/"+groupName, g.Sentinels...)
	return g, nil
}

func (g *SentinelGroup) start(s RedisSetup) (err error) {
	if g.Primary, err = StartRedisNode(s); err != nil {
		return err
	}
	if g.Replica, err = StartRedisNode(s); err != nil {
		return err
	}
	if err := g.Replica.Follow(g.Primary); err != nil {
		return err
	}
	config := []string{
		fmt.Sprintf("sentinel monitor %s 127.0.0.1 %s 2", groupName, g.Primary.port),
		"sentinel down-after-milliseconds " + groupName + " 1000",
		"sentinel failover-timeout " + groupName + " 3000",
	}
	if s.Password != "" {
		config = append(config, fmt.Sprintf("sentinel auth-pass %s %q", groupName, s.Password))
	}
	for range 3 {
		n, err := s.start([]string{"--sentinel"}, config)
		if err != nil {
			return err
		}
		g.Sentinels = append(g.Sentinels, n)
		// Sentinels talk more often than by default, and take no stall of a busy machine for a jump of its clock.
		if err := n.do("SENTINEL", "DEBUG", "info-period", 200, "publish-period", 200, "ask-period", 100, "tilt-trigger", 60_000); err != nil {
			return err
		}
	}
	return g.awaitWhole()
}

func (g *SentinelGroup) awaitWhole() error {
	if err := g.Replica.awaitFollowing(g.Primary); err != nil {
		return err
	}
	// A replica is called up for as long as a second before writes reach it, and a failover then loses them.
	offset := regexp.MustCompile(`master_repl_offset:(\d+)`)
	reached := func(n *RedisNode) (bytes int) {
		if found := offset.FindStringSubmatch(n.Client.Info(context.Background(), "replication").Val()); found != nil {
			bytes, _ = strconv.Atoi(found[1])
		}
		return bytes
	}
	for synced, deadline := reached(g.Replica), time.Now().Add(startPatience); reached(g.Replica) <= synced; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) { // the Sentinels' greetings are writes
			return fmt.Errorf("no write reaches the replica at %s", g.Replica.Addr)
		}
	}
	return onEach(g.Sentinels, func(n *RedisNode) error {
		if err := n.await([]any{"INFO", "sentinel"}, "status=ok,address="+g.Primary.Addr, "sentinels="+strconv.Itoa(len(g.Sentinels))); err != nil {
			return err
		}
		return n.await([]any{"SENTINEL", "REPLICAS", groupName}, g.Replica.Addr, "flags:slave ", "master-link-status:ok")
	})
}

// Failover has a Sentinel promote the replica while the primary still runs. It
// returns once the old primary follows the new one, having lost whatever it
// was sent in between.
func (g *SentinelGroup) Failover() error {
	g.Primary, g.Replica = g.Replica, g.Primary
	return inTurn(func() error { return g.Sentinels[0].await([]any{"SENTINEL", "FAILOVER", groupName}, "OK") }, g.awaitWhole)
}

// Crash kills the primary, waits for the Sentinels to promote the replica, and
// brings the old primary back as the new replica.
func (g *SentinelGroup) Crash() error {
	g.Primary.Kill()
	g.Primary, g.Replica = g.Replica, g.Primary
	return inTurn(
		func() error { return g.Primary.await([]any{"INFO", "replication"}, "role:master") },
		func() error { // or a Sentinel that has not heard of the switch could promote the old primary again
			return onEach(g.Sentinels, func(n *RedisNode) error {
				return n.await([]any{"INFO", "sentinel"}, "status=ok,address="+g.Primary.Addr)
			})
		},
		func() error { return g.Replica.Restart("--replicaof", "127.0.0.1", g.Primary.port) },
		g.awaitWhole)
}

// Close ends every process of the group.
func (g *SentinelGroup) Close() {
	closeAll(g.Sentinels...)
	closeAll(g.Primary, g.Replica)
}
