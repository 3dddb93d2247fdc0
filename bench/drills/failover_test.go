package drills

import (
	"slices"
	"strconv"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// deadAfter, in milliseconds, is long enough that a busy machine sets off no failover of its own.
const deadAfter = "5000"

func guarded(t *testing.T) RedisSetup {
	return RedisSetup{Dir: t.TempDir(), Password: "the-redis-password", TLS: NewAuthority(t)}
}

// replicationOffset may have to ask again, since a failover closes connections.
func (d *drill) replicationOffset(n *RedisNode) (offset int64) {
	Eventually(d.t, n.Addr+" answers", func() bool {
		var err error
		offset, err = strconv.ParseInt(n.Client.InfoMap(d.t.Context(), "replication").Item("Replication", "master_repl_offset"), 10, 64)
		return err == nil
	})
	return offset
}

// replicate waits until the replicas have every write so far. A failover can then
// forget, and so give out twice, no more than what is left of the quota.
func (d *drill) replicate(c *customer, primaries, replicas []*RedisNode) {
	d.leeway.over[c.org] = max(0, hardLimit-c.served.Load())
	for i, primary := range primaries {
		written := d.replicationOffset(primary)
		Eventually(d.t, "the replica catches up", func() bool { return d.replicationOffset(replicas[i]) >= written })
	}
}

// leaveBehind stops replication, and lets the load spend the rest of the quota.
// That is the worst time for the primary to die.
func (d *drill) leaveBehind(s RedisSetup, replica *RedisNode) (mend func()) {
	setPassword := func(password string) {
		Check(d.t, replica.Client.ConfigSet(d.t.Context(), "masterauth", password).Err())
	}
	setPassword("wrong")
	Check(d.t, replica.Client.ClientKillByFilter(d.t.Context(), "TYPE", "master").Err())
	d.pressOn()
	return func() { setPassword(s.Password) }
}

func TestSentinelFailover(t *testing.T) {
	fullOnly(t)
	setup := guarded(t)
	group := Must(StartSentinelGroup(setup))(t)
	t.Cleanup(group.Close)
	for _, n := range group.Sentinels {
		Check(t, n.Client.Do(t.Context(), "SENTINEL", "SET", "tollgate", "down-after-milliseconds", deadAfter, "failover-timeout", "10000").Err())
	}
	d := newDrill(t, group.URL, ClickHouse(t))
	d.leeway.unavailable = true
	d.start()
	for round := range 6 {
		d.replicate(d.newQuota(), []*RedisNode{group.Primary}, []*RedisNode{group.Replica})
		switch round % 3 {
		case 0:
			Check(t, group.Failover())
		case 1:
			Check(t, group.Crash())
		case 2:
			mend := d.leaveBehind(setup, group.Replica)
			Check(t, group.Crash())
			mend()
		}
		d.pressOn()
	}
	d.finish()
}

func TestClusterFailoverAndResharding(t *testing.T) {
	fullOnly(t)
	setup := guarded(t)
	cluster := Must(StartCluster(setup))(t)
	t.Cleanup(cluster.Close)
	for _, n := range slices.Concat(cluster.Primaries, cluster.Replicas) {
		Check(t, n.Client.ConfigSet(t.Context(), "cluster-node-timeout", deadAfter).Err())
	}
	d := newDrill(t, cluster.URL, ClickHouse(t))
	d.leeway.unavailable = true
	d.start()
	for round := range 8 {
		c := d.newQuota()
		key, meteredKey := "{"+c.org+"}", "{"+metered+"}"
		switch round % 4 {
		case 0:
			Check(t, cluster.Reshard(meteredKey, nil))
			Check(t, cluster.Reshard(key, d.pressOn))
		case 1:
			Check(t, cluster.Failover(key))
		case 2:
			d.replicate(c, cluster.Primaries, cluster.Replicas)
			Check(t, cluster.Crash(key))
		case 3: // the second time, it is the outbox that falls behind
			d.replicate(c, cluster.Primaries, cluster.Replicas)
			if round > 4 {
				key = meteredKey
			}
			mend := d.leaveBehind(setup, Must(cluster.ReplicaOf(key))(t))
			Check(t, cluster.Crash(key))
			mend()
		}
		d.pressOn()
	}
	d.finish()
}

// Redis is flushed, or restarts with nothing; and both again just after a node has
// died, with events that the ledger lacks and a report that Stripe has counted.
func TestRedisEmptied(t *testing.T) {
	fullOnly(t)
	setup := guarded(t)
	server := Must(StartRedisNode(setup))(t)
	t.Cleanup(server.Close)
	d := newDrill(t, setup.URL("", "", server), ClickHouse(t))
	d.leeway.unavailable, d.leeway.interrupted = true, true
	d.start()
	for round := range 8 {
		c, victim := d.newQuota(), d.anyNode()
		withVictim := round%4 >= 2
		if withVictim {
			victim = d.interruptReport(func(sender *node, count func()) {
				count()
				sender.Kill()
			})
			d.leeway.over[c.org] = d.unshipped(c)
		}
		if round%2 == 0 {
			Eventually(t, "Redis is flushed", func() bool { return server.Client.FlushAll(t.Context()).Err() == nil })
		} else {
			server.Kill()
			Check(t, server.Restart())
		}
		d.succeed(d.nodes[(slices.Index(d.nodes, victim)+1)%len(d.nodes)], d.metered)
		d.pressOn()
		if withVictim {
			before := d.stripe.Total("cus_"+metered, stripeMeter)
			Eventually(t, "the others report", func() bool { return d.stripe.Total("cus_"+metered, stripeMeter) > before })
			victim.start()
		}
	}
	d.finish()
}

// unshipped is the most that a repair from the ledger could miss of an org. A
// repair reads tallies, which a killed node may not have sent after its events.
func (d *drill) unshipped(c *customer) int64 {
	shipped := counted(d.readView("SELECT '', org, toUInt32(0), quantity FROM tallies FINAL"), c.org)
	return c.served.Load() + clientsPerNode - shipped
}
