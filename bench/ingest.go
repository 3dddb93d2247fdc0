package main

import (
	"context"
	"strconv"
	"time"
)

const eventsPerBatch = 1000

var (
	sustainedEvents = figure{"events/s sustained", 0}
	redisBytesPerID = figure{"Redis bytes/event", 0}
)

// ingestTurn loads POST /v1/events, and counts events where other turns count
// requests. What was served is the ids that Redis holds.
func (r *rig) ingestTurn(ctx context.Context) (turn, error) {
	g, err := r.startTollgate(ctx, "127.0.0.1:1")
	if err != nil {
		return nil, err
	}
	script, err := render(r.dir, struct{ Events, Orgs int }{eventsPerBatch, r.orgs}, "ingest.lua", "wrk.lua")
	if err != nil {
		return nil, err
	}
	generate, err := r.wrk(script, "http://"+g.control.addr+"/v1/events", []string{g.control.token})
	if err != nil {
		return nil, err
	}
	before, err := g.redisMemory(ctx)
	if err != nil {
		return nil, err
	}
	t, answered, err := r.measure(ctx, g, func(ctx context.Context, d time.Duration) (load, error) {
		l, err := generate(ctx, d)
		l.Requests *= eventsPerBatch
		return l, err
	})
	if err != nil {
		return t, err
	}
	after, err := g.redisMemory(ctx)
	if err != nil {
		return t, err
	}
	// No credit for events that were acknowledged faster than two CPUs could also ship them.
	acknowledged, _ := t.value(perSecond)
	perCPU, _ := t.value(perCPUSecond)
	t = append(t, reading{sustainedEvents, min(acknowledged, 2*perCPU)}, reading{redisBytesPerID, float64(after-before) / float64(answered)})
	return t, g.checkCounts(ctx, func(ctx context.Context) (int64, error) {
		return g.redis.Eval(ctx, `local n = 0 for _, key in ipairs(redis.call('KEYS', '*:marks:*')) do n = n + redis.call('HLEN', key) end return n`, nil).Int64()
	}, answered)
}

func (g *gateway) redisMemory(ctx context.Context) (int64, error) {
	info, err := g.redis.InfoMap(ctx, "memory").Result()
	if err != nil {
		return 0, err
	}
	return strconv.ParseInt(info["Memory"]["used_memory"], 10, 64)
}
