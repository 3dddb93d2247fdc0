package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

func (r *rig) startRedis() (*redis.Client, error) {
	_, addr, err := r.launch(r.systemCPU, testbed.StartRedis)
	if err != nil {
		return nil, err
	}
	client := redis.NewClient(&redis.Options{Addr: addr})
	r.clients = append(r.clients, client)
	return client, nil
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
