package redis_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestPingSaysWhyRedisRefusesWrites(t *testing.T) {
	_, nobody, err := FreeAddr()
	Check(t, err)
	for says, c := range map[string]struct {
		commands  [][]any
		outOfRoom bool
	}{
		"out of memory":     {[][]any{{"CONFIG", "SET", "maxmemory", "1"}}, true},
		"read-only replica": {[][]any{{"REPLICAOF", "127.0.0.1", nobody}}, false},
		"fewer replicas":    {[][]any{{"CONFIG", "SET", "min-replicas-to-write", "1"}}, false},
		"its disk":          {[][]any{{"CONFIG", "SET", "save", "3600 1"}, {"BGSAVE"}}, true},
	} {
		t.Run(says, func(t *testing.T) {
			t.Parallel()
			setup := RedisSetup{Dir: t.TempDir()}
			server := startNode(t, setup)
			url := setup.URL("", "", server)
			store := open(t, url)
			Check(t, store.Ping(t.Context()))
			Check(t, os.Mkdir(filepath.Join(server.Command.Dir, "dump.rdb"), 0o700)) // no snapshot can take its place
			for _, command := range c.commands {
				Check(t, server.Client.Do(t.Context(), command...).Err())
			}
			Eventually(t, "it refuses", func() bool { return store.Ping(t.Context()) != nil })
			_, inspectErr := redis.Inspect(t.Context(), url)
			_, openErr := redis.Open(t.Context(), url)
			for _, err := range []error{store.Ping(t.Context()), inspectErr, openErr} {
				Fails(t, err, says)
				refusal, _ := errors.AsType[*rollup.WriteRefusal](err)
				Equal(t, "out of room", refusal.OutOfRoom, c.outOfRoom)
			}
		})
	}
}

func TestPingFindsAnyFullPrimaryOfACluster(t *testing.T) {
	t.Parallel()
	cluster := Must(StartCluster(RedisSetup{Dir: t.TempDir()}))(t)
	t.Cleanup(cluster.Close)
	store := open(t, cluster.URL)
	for _, primary := range cluster.Primaries {
		Check(t, store.Ping(t.Context()))
		Check(t, primary.Client.ConfigSet(t.Context(), "maxmemory", "1").Err())
		Fails(t, store.Ping(t.Context()), "out of memory")
		Check(t, primary.Client.ConfigSet(t.Context(), "maxmemory", "0").Err())
	}
}
