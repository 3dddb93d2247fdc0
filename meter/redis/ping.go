package redis

import (
	"context"
	"errors"
	"strconv"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/rollup"
)

// keysTried is enough to find a key on each primary of any Cluster whose slots are fairly shared.
const keysTried = 4096

// Ping reports whether every primary takes writes. If one answers and does not,
// the error is a [rollup.WriteRefusal].
func (s *Store) Ping(ctx context.Context) error {
	return explain(s.eachPrimary(ctx, func(ctx context.Context, primary *goredis.Client) error {
		key, found := s.unusedKeyOn(ctx, primary)
		if !found {
			return primary.Ping(ctx).Err()
		}
		// This sets nothing, and is refused whenever a write that adds data is. A full Redis still allows DEL.
		if err := s.client.Do(ctx, "SET", key, "", "XX").Err(); !errors.Is(err, goredis.Nil) {
			return err
		}
		return nil
	}))
}

func (s *Store) unusedKeyOn(ctx context.Context, primary *goredis.Client) (key string, found bool) {
	cluster, clustered := s.client.(*goredis.ClusterClient)
	for i := range keysTried {
		if key = s.key(strconv.Itoa(i), "nothing"); !clustered {
			return key, true
		}
		if owner, err := cluster.MasterForKey(ctx, key); err != nil || owner == primary {
			return key, true // the write will meet the same error
		}
	}
	return "", false
}

// refusals are by the code that Redis's error begins with.
var refusals = map[string]rollup.WriteRefusal{
	"OOM":        {Cause: "Redis is out of memory, at its maxmemory", Mend: "raise maxmemory", OutOfRoom: true},
	"MISCONF":    {Cause: "Redis cannot write to its disk, which is full or failing", Mend: "make room there, and see Redis's log", OutOfRoom: true},
	"READONLY":   {Cause: "Redis is a read-only replica", Mend: "unless a failover is under way, name the primary in its URL"},
	"NOREPLICAS": {Cause: "Redis has fewer replicas than its min-replicas-to-write", Mend: "bring a replica back, or lower that"},
}

func explain(err error) error {
	if err == nil {
		return nil
	}
	for code, refusal := range refusals {
		if goredis.HasErrorPrefix(err, code) {
			refusal.Err = err
			return &refusal
		}
	}
	return err
}
