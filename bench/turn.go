package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"
)

// proxyTurn measures the rig's system in front of the sample API.
func (r *rig) proxyTurn(ctx context.Context) (turn, error) {
	api, g, err := r.startProxy(ctx)
	if err != nil {
		return nil, err
	}
	if err := r.visitEveryOrg(ctx, g); err != nil {
		return nil, err
	}
	generate, err := r.proxyLoad(g)
	if err != nil {
		return nil, err
	}
	t, answered, err := r.measure(ctx, g, generate)
	if err != nil {
		return t, err
	}
	return t, g.checkCounts(ctx, api.served, answered)
}

func (r *rig) startProxy(ctx context.Context) (*sampleAPI, *gateway, error) {
	api, err := r.startAPI()
	if err != nil {
		return nil, nil, err
	}
	g, err := r.system.start(r, ctx, api.addr)
	if err != nil {
		return nil, nil, err
	}
	if g.checksKeys {
		// This catches a set-up that is fast because its checks are off.
		err = g.expect(ctx, "unknown", http.StatusUnauthorized)
	}
	return api, g, err
}

func (g *gateway) expect(ctx context.Context, key string, want int) error {
	status, body, err := call{method: http.MethodGet, url: "http://" + g.addr + loadPath, token: key}.send(ctx)
	if err == nil && status != want {
		err = fmt.Errorf("a request got status %d, not %d: %s", status, want, body)
	}
	return err
}

// visitEveryOrg leaves the node with every account cached, as after a day's traffic.
func (r *rig) visitEveryOrg(ctx context.Context, g *gateway) error {
	loop, err := newOpenLoop(g.addr, g.keys, r.connections)
	if err != nil {
		return err
	}
	defer loop.Close()
	visits, err := loop.send(ctx, len(g.keys), 0)
	if err == nil && r.orgs >= seededFrom {
		fmt.Printf("  (visited %d orgs in %.1f s)\n", r.orgs, float64(visits.ElapsedMicros)/1e6)
	}
	return errors.Join(err, visits.failure())
}

func (r *rig) proxyLoad(g *gateway) (generator, error) {
	if !r.fixedRate {
		script, err := render(r.dir, struct{}{}, "wrk.lua")
		if err != nil {
			return nil, err
		}
		return r.wrk(script, "http://"+g.addr+loadPath, g.keys)
	}
	rate := r.rate
	if rate == 0 {
		capacity := r.results.series(entrant{busyName, tollgateName}, perSecond)
		if len(capacity) == 0 {
			return nil, errors.New("no turn at busy has measured Tollgate's capacity; give -rate")
		}
		rate = capacity.median() / 2
	}
	loop, err := newOpenLoop(g.addr, g.keys, r.connections)
	if err != nil {
		return nil, err
	}
	r.closers = append(r.closers, loop.Close)
	return loop.atRate(rate), nil
}

func (l load) failure() error {
	if l.BadStatus+l.SocketErrors > 0 {
		return fmt.Errorf("%d requests got the wrong status, and %d no reply", l.BadStatus, l.SocketErrors)
	}
	return nil
}

// measure warms a gateway up and then measures it. answered covers both.
func (r *rig) measure(ctx context.Context, g *gateway, generate generator) (t turn, answered int64, err error) {
	warmUp, err := generate(ctx, max(r.warmUp, r.leastWarmUp))
	if err != nil {
		return nil, 0, err
	}
	before, err := r.spent(ctx, g)
	if err != nil {
		return nil, 0, err
	}
	var (
		d        = max(r.duration, r.leastDuration)
		measured load
		trends   turn
	)
	group, groupCtx := errgroup.WithContext(ctx)
	group.Go(func() (err error) { measured, err = generate(groupCtx, d); return err })
	if r.watched {
		group.Go(func() (err error) { trends, err = g.control.watch(groupCtx, d); return err })
	}
	if r.profileTo != "" {
		group.Go(func() error { return g.control.saveProfile(groupCtx, d, r.profileTo) })
	}
	if err := group.Wait(); err != nil {
		return nil, 0, err
	}
	after, err := r.spent(ctx, g)
	if err != nil {
		return nil, 0, err
	}
	t = r.figures(g, measured, before, after)
	if g.control != nil {
		rss, err := peakRSS(g.pid)
		if err != nil {
			return nil, 0, err
		}
		t = append(t, reading{peakMemory, float64(rss) / mebibyte}, reading{timeToReady, g.readyAfter.Seconds()})
	}
	if g.billing != nil && after.reports == before.reports {
		err = errors.New("no overage was reported during the measurement")
	}
	return append(t, trends...), warmUp.Requests + measured.Requests, errors.Join(err, warmUp.failure(), measured.failure())
}

// A spending is what a system has used since it started.
type spending struct {
	cpu           map[figure]time.Duration
	redisCommands int64
	reports       int
}

// spent lets the ledger catch up first, so that work which a system puts off is
// charged to the load that caused it.
func (r *rig) spent(ctx context.Context, g *gateway) (s spending, err error) {
	if g.billing != nil {
		s.reports = len(g.billing.Events())
	}
	if g.control != nil {
		if err := g.control.catchUp(ctx); err != nil {
			return s, err
		}
	}
	s.cpu = map[figure]time.Duration{}
	for _, c := range r.charged {
		if s.cpu[c.part], err = cpuTime(c.pid); err != nil {
			return s, err
		}
	}
	s.redisCommands, err = g.redisCommands(ctx)
	return s, err
}

func (r *rig) figures(g *gateway, l load, before, after spending) turn {
	var (
		requests = float64(l.Requests)
		micros   float64
		parts    turn
	)
	for _, part := range []figure{gatewayMicros, redisMicros, clickHouseMicros} {
		if used, has := after.cpu[part]; has {
			each := float64((used - before.cpu[part]).Microseconds()) / requests
			micros, parts = micros+each, append(parts, reading{part, each})
		}
	}
	t := append(turn{{perSecond, requests / float64(l.ElapsedMicros) * 1e6}, {perCPUSecond, 1e6 / micros}, {cpuMicros, micros}}, parts...)
	if g.redis != nil {
		t = append(t, reading{redisPer100, 100 * float64(after.redisCommands-before.redisCommands) / requests})
	}
	t = append(t, reading{p50, float64(l.P50Micros) / 1000}, reading{p99, float64(l.P99Micros) / 1000})
	if r.fixedRate {
		t = append(t, reading{p999, float64(l.P999Micros) / 1000}, reading{slowest, float64(l.MaxMicros) / 1000})
	}
	if g.billing != nil {
		t = append(t, reading{reportsToStripe, float64(after.reports - before.reports)})
	}
	return t
}
