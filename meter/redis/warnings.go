package redis

import (
	"context"
	"slices"
	"sync"

	goredis "github.com/redis/go-redis/v9"
)

// Warnings says in what ways the primaries are set up to lose data.
func (s *Store) Warnings(ctx context.Context) []string {
	var (
		mu       sync.Mutex
		warnings []string
	)
	err := s.eachPrimary(ctx, func(ctx context.Context, primary *goredis.Client) error {
		found, err := inspect(ctx, primary)
		mu.Lock()
		defer mu.Unlock()
		warnings = append(warnings, found...)
		return err
	})
	if err != nil {
		warnings = append(warnings, "cannot tell whether Redis evicts keys or keeps them on disk; see that it has "+
			"maxmemory-policy noeviction and appendonly yes: "+err.Error())
	}
	slices.Sort(warnings)
	return slices.Compact(warnings)
}

// inspect prefers INFO, since managed services forbid CONFIG.
func inspect(ctx context.Context, server *goredis.Client) (warnings []string, err error) {
	info := server.InfoMap(ctx)
	if info.Err() != nil {
		return nil, info.Err()
	}
	if policy := info.Item("Memory", "maxmemory_policy"); policy != "" && policy != "noeviction" && info.Item("Memory", "maxmemory") != "0" {
		warnings = append(warnings, "Redis evicts keys when it is full ("+policy+"), which resets quotas and can lose accounts; set maxmemory-policy noeviction")
	}
	if info.Item("Persistence", "aof_enabled") == "1" {
		return warnings, nil
	}
	if snapshots, told := server.ConfigGet(ctx, "save").Val()["save"]; told && snapshots == "" {
		return append(warnings, "Redis keeps nothing on disk, so a restart empties it; set appendonly yes"), nil
	}
	return append(warnings, "Redis keeps no append-only file, so a crash loses all since its last snapshot, if it takes any; set appendonly yes"), nil
}

func (s *Store) eachPrimary(ctx context.Context, visit func(context.Context, *goredis.Client) error) error {
	if cluster, ok := s.client.(*goredis.ClusterClient); ok {
		return cluster.ForEachMaster(ctx, visit)
	}
	return visit(ctx, s.client.(*goredis.Client))
}
