package testbed

import (
	"context"
	"fmt"
	"slices"
)

const (
	clusterShards = 3
	clusterSlots  = 16384
)

// A Cluster is three primaries, each with a replica. Its faults take a key,
// such as "{acme}", and strike the shard that has it.
type Cluster struct {
	URL                 string
	Primaries, Replicas []*RedisNode // by shard; they change places in a failover

	setup RedisSetup
	ids   map[*RedisNode]string
	moved map[int64]int // the shards of the slots that have been moved
}

// StartCluster returns once every shard is able to fail over.
func StartCluster(s RedisSetup) (*Cluster, error) {
	c := &Cluster{setup: s, ids: map[*RedisNode]string{}, moved: map[int64]int{}}
	if err := inTurn(c.startNodes, c.pair, c.awaitWhole); err != nil {
		c.Close()
		return nil, err
	}
	c.URL = s.URL("+cluster", "", c.Primaries...)
	return c, nil
}

func (c *Cluster) nodes() []*RedisNode { return slices.Concat(c.Primaries, c.Replicas) }

func firstSlot(shard int) int { return (shard*clusterSlots + clusterShards - 1) / clusterShards }

func (c *Cluster) startNodes() error {
	for i := range 2 * clusterShards {
		_, bus, err := FreeAddr()
		if err != nil {
			return err
		}
		n, err := StartRedisNode(c.setup, "cluster-enabled yes", "cluster-port "+bus, "cluster-node-timeout 1000",
			"cluster-replica-validity-factor 0", "cluster-allow-replica-migration no")
		if err != nil {
			return err
		}
		others := c.nodes()
		steps := []func() error{
			func() error { return n.do("CLUSTER", "SET-CONFIG-EPOCH", i+1) },
			func() (err error) {
				c.ids[n], err = n.Client.ClusterMyID(context.Background()).Result()
				return err
			},
			func() error {
				return onEach(others, func(other *RedisNode) error { return other.do("CLUSTER", "MEET", "127.0.0.1", n.port, bus) })
			},
		}
		if i < clusterShards {
			c.Primaries = append(c.Primaries, n)
			steps = append(steps, func() error { return n.do("CLUSTER", "ADDSLOTSRANGE", firstSlot(i), firstSlot(i+1)-1) })
		} else {
			c.Replicas = append(c.Replicas, n)
		}
		if err := inTurn(steps...); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cluster) pair() error {
	for shard, replica := range c.Replicas {
		if err := replica.await([]any{"CLUSTER", "REPLICATE", c.ids[c.Primaries[shard]]}, "OK"); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cluster) awaitWhole() error {
	var pairs []string
	for shard, replica := range c.Replicas {
		if err := replica.awaitFollowing(c.Primaries[shard]); err != nil {
			return err
		}
		pairs = append(pairs, "slave "+c.ids[c.Primaries[shard]])
	}
	return onEach(c.nodes(), func(n *RedisNode) error {
		if err := n.await([]any{"CLUSTER", "NODES"}, pairs...); err != nil {
			return err
		}
		return n.await([]any{"CLUSTER", "INFO"}, "cluster_state:ok")
	})
}

func (c *Cluster) locate(key string) (slot int64, shard int, err error) {
	slot, err = c.Primaries[0].Client.ClusterKeySlot(context.Background(), key).Result()
	shard, moved := c.moved[slot]
	if !moved {
		shard = int(slot) * clusterShards / clusterSlots
	}
	return slot, shard, err
}

// ReplicaOf is the replica of the shard that has the key.
func (c *Cluster) ReplicaOf(key string) (*RedisNode, error) {
	_, shard, err := c.locate(key)
	return c.Replicas[shard], err
}

// Failover has the replica take over in good order, which loses no write.
func (c *Cluster) Failover(key string) error {
	return c.replace(key, func(_, next *RedisNode) error { return next.do("CLUSTER", "FAILOVER") })
}

// Crash kills the primary, waits for the replica to be elected, and brings the
// old primary back as the new replica.
func (c *Cluster) Crash(key string) error {
	return c.replace(key, func(old, next *RedisNode) error {
		old.Kill()
		if err := next.await([]any{"INFO", "replication"}, "role:master"); err != nil {
			return err
		}
		return old.Restart()
	})
}

func (c *Cluster) replace(key string, how func(old, next *RedisNode) error) error {
	_, shard, err := c.locate(key)
	if err != nil {
		return err
	}
	old, next := c.Primaries[shard], c.Replicas[shard]
	c.Primaries[shard], c.Replicas[shard] = next, old
	return inTurn(func() error { return how(old, next) }, c.awaitWhole)
}

// Reshard moves the key's slot to the next shard, one key at a time. Unless it
// is nil, midway is called when the move has begun and no key has gone yet.
func (c *Cluster) Reshard(key string, midway func()) error {
	slot, shard, err := c.locate(key)
	if err != nil {
		return err
	}
	c.moved[slot] = (shard + 1) % clusterShards
	from, to, third := c.Primaries[shard], c.Primaries[c.moved[slot]], c.Primaries[(shard+2)%clusterShards]
	return inTurn(
		func() error { return to.do("CLUSTER", "SETSLOT", slot, "IMPORTING", c.ids[from]) },
		func() error { return from.do("CLUSTER", "SETSLOT", slot, "MIGRATING", c.ids[to]) },
		func() error {
			if midway != nil {
				midway()
			}
			return c.moveKeys(int(slot), from, to)
		},
		func() error {
			return onEach([]*RedisNode{to, from, third}, func(n *RedisNode) error { return n.do("CLUSTER", "SETSLOT", slot, "NODE", c.ids[to]) })
		})
}

func (c *Cluster) moveKeys(slot int, from, to *RedisNode) error {
	for {
		keys, err := from.Client.ClusterGetKeysInSlot(context.Background(), slot, 1).Result()
		if err != nil || len(keys) == 0 {
			return err
		}
		command := []any{"MIGRATE", "127.0.0.1", to.port, keys[0], 0, 5000}
		if c.setup.Password != "" {
			command = append(command, "AUTH", c.setup.Password)
		}
		if err := from.do(command...); err != nil {
			return fmt.Errorf("move %s: %w", keys[0], err)
		}
	}
}

// Close ends every process of the Cluster.
func (c *Cluster) Close() { closeAll(c.nodes()...) }
