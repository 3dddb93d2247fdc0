package main

import (
	"context"
	"fmt"
	"os"
	"strconv"
)

const (
	eventsPerBatch     = 1000
	minEventsPerSecond = 50_000
)

var ingestWorkload = workload{name: "Every batch spread over 100 orgs", orgs: 100, connections: 4}

// runIngest loads POST /v1/events. A turn's requests are batches, and its served
// is the ids that Redis holds.
func (b benchmark) runIngest(ctx context.Context) error {
	w, r := ingestWorkload, result{system: "ingest"}
	b.systemCPU = b.loadCPU + "," + b.systemCPU // a few batches a second leave wrk's core idle
	fmt.Printf("The node, Redis, ClickHouse and wrk share CPUs %s.\n", b.systemCPU)
	fmt.Printf("\n%s, %d events a batch, %d connections: %d rounds of %s\n", w.name, eventsPerBatch, w.connections, b.rounds, b.duration)
	for round := range b.rounds {
		if err := b.onRig(func(rig *rig) error {
			t, redisBytes, err := rig.takeIngestTurn(ctx, w)
			if err == nil {
				r.turns = append(r.turns, t)
				fmt.Printf("  round %d  %7.0f events/s acknowledged, %.1f µs of CPU each until in the ledger; %d ids in Redis at %d bytes each\n",
					round+1, t.perSecond(), t.cpuMicros(), t.served, redisBytes/max(1, t.served))
			}
			return err
		}); err != nil {
			return fmt.Errorf("ingest: %w", err)
		}
	}
	return printVerdicts(os.Stdout, []verdict{judgeRequests(r), judgeLedger(r), judgeIngest(r)})
}

// takeIngestTurn counts events where other turns count requests.
func (r *rig) takeIngestTurn(ctx context.Context, w workload) (t turn, redisBytes int64, err error) {
	g, err := startTollgate(ctx, r, "127.0.0.1:1", w.orgNames())
	if err != nil {
		return t, 0, err
	}
	script, err := render(r.dir, struct{ Events, Orgs int }{eventsPerBatch, w.orgs}, "ingest.lua", "wrk.lua")
	if err != nil {
		return t, 0, err
	}
	// One question for all orgs, since the CPU that answers it is charged too.
	g.ledger = func(ctx context.Context) (int64, error) { return g.control.usage(ctx, []string{""}) }
	before, err := g.redisMemory(ctx)
	if err != nil {
		return t, 0, err
	}
	marked := func(ctx context.Context) (int64, error) {
		return g.redis.Eval(ctx, `local n = 0 for _, key in ipairs(redis.call('KEYS', '*:marks:*')) do n = n + redis.call('HLEN', key) end return n`, nil).Int64()
	}
	if t, err = r.measure(ctx, g, w, target{script, "http://" + g.control.addr + "/v1/events", []string{g.control.token}}, marked); err != nil {
		return t, 0, err
	}
	t.warmUp.Requests *= eventsPerBatch
	t.measured.Requests *= eventsPerBatch
	after, err := g.redisMemory(ctx)
	return t, after - before, err
}

func (g *gateway) redisMemory(ctx context.Context) (int64, error) {
	info, err := g.redis.InfoMap(ctx, "memory").Result()
	if err != nil {
		return 0, err
	}
	return strconv.ParseInt(info["Memory"]["used_memory"], 10, 64)
}

// judgeIngest gives no credit for events that were acknowledged faster than two
// cores could also ship them.
func judgeIngest(r result) verdict {
	sustained := r.spread(func(t turn) float64 { return min(t.perSecond(), 2e6/t.cpuMicros()) })
	return verdict{
		sustained.median >= minEventsPerSecond,
		fmt.Sprintf("ingest sustains %s events a second; the target is %d", sustained.format(0), minEventsPerSecond),
	}
}
