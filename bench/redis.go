package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

// startRedis returns once Redis has loaded a dump, if one is named.
func (r *rig) startRedis(ctx context.Context, dump string) (*redis.Client, error) {
	_, addr, err := r.launchPart(redisMicros, func(dir, cpu string) (*testbed.Process, string, error) {
		if dump != "" {
			if err := os.Symlink(dump, filepath.Join(dir, dumpFile)); err != nil {
				return nil, "", err
			}
		}
		return testbed.StartRedis(dir, cpu)
	})
	if err != nil {
		return nil, err
	}
	client := redis.NewClient(&redis.Options{Addr: addr, ReadTimeout: time.Minute})
	r.closers = append(r.closers, client.Close)
	return client, await(ctx, func() error { return client.Ping(ctx).Err() })
}

// redisCommands counts all that the gateway's Redis has run, inside scripts too.
func (g *gateway) redisCommands(ctx context.Context) (int64, error) {
	if g.redis == nil {
		return 0, nil
	}
	info, err := g.redis.Info(ctx, "commandstats").Result()
	if err != nil {
		return 0, err
	}
	return parseCommandStats(info)
}

func parseCommandStats(info string) (total int64, err error) {
	for line := range strings.Lines(info) {
		if !strings.HasPrefix(line, "cmdstat_") {
			continue
		}
		_, counters, _ := strings.Cut(line, ":calls=")
		number, _, _ := strings.Cut(counters, ",")
		calls, err := strconv.ParseInt(number, 10, 64)
		if err != nil {
			return 0, fmt.Errorf("no count of calls in Redis's line %q", line)
		}
		total += calls
	}
	// Every system has used Redis by now; a zero would pass the target unearned.
	if total == 0 {
		return 0, fmt.Errorf("no commands in Redis's statistics %q", info)
	}
	return total, nil
}
