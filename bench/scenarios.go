package main

import (
	"context"
	"time"
)

// A scenario is one kind of work, and what Tollgate must reach at it.
type scenario struct {
	name, title string
	workload
	peers   []string // besides Tollgate
	take    func(*rig, context.Context) (turn, error)
	targets []target

	charted    bool // a request is one small reply, so its CPU compares with the others'
	optional   bool // runs only when named
	once       bool // in the first round alone
	fromSource bool // measures the working tree, not a binary
}

// A workload is the traffic of a scenario, and how the system is set up for it.
// The zero value is one org on one route, as fast as 64 connections can go.
type workload struct {
	orgs        int // drawn from a Zipf distribution
	routes      int // drawn evenly
	connections int
	replyBytes  int
	plan        string

	leastWarmUp   time.Duration
	leastDuration time.Duration
	watched       bool // the node's memory and backlog are sampled throughout
	fixedRate     bool // and ClickHouse is on the load's CPU
	embedded      bool
	bothCPUs      bool
	redisDelay    time.Duration
}

const (
	busyName = "busy"
	// leaseLife outlasts an idle lease, so that those which the first request of
	// every org took are given back before the measurement.
	leaseLife = 12 * time.Second
)

var (
	ofBusy  = source{scenario: busyName}
	ofNginx = source{system: plainName}
)

var scenarios = []scenario{
	{
		name: busyName, title: "One busy org", charted: true,
		peers: []string{plainName, haproxyName, luaName}, take: (*rig).proxyTurn,
		targets: []target{
			atLeast(perCPUSecond, 0.70).times(ofNginx),
			atLeast(perCPUSecond, 1.9).times(source{system: luaName}),
			under(redisPer100, 1),
		},
	},
	{
		name: "routes", title: "One org, 500 routes", optional: true,
		workload: workload{routes: 500}, take: (*rig).proxyTurn,
		targets: []target{atLeast(perCPUSecond, 0.85).times(ofBusy)},
	},
	{
		name: "orgs", title: "10,000 orgs, one route", optional: true,
		workload: workload{orgs: 10_000, leastWarmUp: 3 * time.Second}, take: (*rig).proxyTurn,
		targets: []target{atLeast(perCPUSecond, 0.85).times(ofBusy)},
	},
	{
		name: "10k", title: "10,000 orgs, 500 routes", charted: true,
		workload: workload{orgs: 10_000, routes: 500, leastWarmUp: 3 * time.Second}, take: (*rig).proxyTurn,
		targets: []target{atLeast(perCPUSecond, 0.85).times(ofBusy)},
	},
	{
		name: "100k", title: "100,000 orgs, 500 routes", charted: true,
		workload: workload{orgs: 100_000, routes: 500, leastWarmUp: leaseLife}, take: (*rig).proxyTurn,
		targets: []target{atLeast(perCPUSecond, 0.70).times(ofBusy), under(peakMemory, 400), under(timeToReady, 2)},
	},
	{
		name: "slow-redis", title: "2 ms of delay to Redis", charted: true,
		workload: workload{redisDelay: 2 * time.Millisecond}, take: (*rig).proxyTurn,
		targets: []target{atLeast(perCPUSecond, 0.90).times(ofBusy), atLeast(perSecond, 0.90).times(ofBusy), under(p50, 1.10).times(ofBusy)},
	},
	{
		name: "latency", title: "A fixed rate of half Tollgate's capacity, while 10 orgs are billed",
		workload: workload{orgs: 10, plan: billedPlan, fixedRate: true, leastWarmUp: 3 * time.Second, leastDuration: 8 * time.Second},
		peers:    []string{plainName}, take: (*rig).proxyTurn,
		targets: []target{under(p99, 1).above(ofNginx), under(p999, 5).above(ofNginx)},
	},
	{
		name: "refuse", title: "Refusing an exhausted org", charted: true,
		workload: workload{plan: exhaustedPlan}, take: (*rig).refusalTurn,
		targets: []target{atLeast(perCPUSecond, 1).times(ofBusy), under(redisPer100, 1)},
	},
	{
		name: "large", title: "64 KiB replies",
		workload: workload{replyBytes: 64 << 10}, peers: []string{plainName}, take: (*rig).proxyTurn,
		targets: []target{atLeast(perCPUSecond, 0.70).times(ofNginx)},
	},
	{
		name: "embedded", title: "Embedded mode", charted: true,
		workload: workload{embedded: true, watched: true, leastDuration: 8 * time.Second}, take: (*rig).proxyTurn,
		targets: []target{atLeast(perCPUSecond, 0.70).times(ofBusy), steadyBacklog},
	},
	{
		name: "consume", title: "POST /v1/consume, each call with its own idempotency key",
		take: (*rig).consumeTurn,
	},
	{
		name: "ingest", title: "Batches of 1,000 events over 100 orgs, on both CPUs; a request is an event", optional: true,
		workload: workload{orgs: 100, connections: 4, bothCPUs: true}, take: (*rig).ingestTurn,
		targets: []target{atLeast(sustainedEvents, 50_000)},
	},
	{
		name: "idle", title: "Idle keep-alive connections",
		workload: workload{orgs: 10, connections: 10_000}, take: (*rig).idleTurn,
		targets: []target{atLeast(connectionsHeld, 10_000)},
	},
	{
		name: "streams", title: "Open streams",
		workload: workload{orgs: 100, connections: 10_000}, take: (*rig).streamsTurn,
		targets: []target{atLeast(connectionsHeld, 10_000)},
	},
	{
		name: "transfer", title: "Large uploads and downloads, with a length and chunked", once: true,
		take:    (*rig).transferTurn,
		targets: []target{under(peakMemory, 100)},
	},
	{
		name: "admit", title: "Admit and settle, as a Go benchmark", fromSource: true,
		take:    (*rig).admitTurn,
		targets: []target{under(admitNanos, 500), under(admitAllocations, 1), atLeast(twoCoreSpeedUp, 1.6)},
	},
	{
		name: "soak", title: "A soak with 10,000 orgs and 500 routes", optional: true,
		workload: workload{orgs: 10_000, routes: 500, watched: true}, take: (*rig).proxyTurn,
		targets: []target{steady(resident), steady(heap), steady(goroutines), steady(descriptors), steadyBacklog},
	},
}

var steadyBacklog = under(backlog.atEnd(), 0.5).above(source{figure: backlog.atStart()})

// steady leaves room for where in a cycle of the collector the samples fell.
func steady(g gauge) target { return under(g.atEnd(), 1.15).times(source{figure: g.atStart()}) }

func usualScenarios() (names []string) {
	for _, s := range scenarios {
		if !s.optional {
			names = append(names, s.name)
		}
	}
	return names
}
