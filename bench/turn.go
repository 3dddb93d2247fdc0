package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"
)

// A turn is one measurement of one system.
type turn struct {
	warmUp, measured load
	// These run from the start of the measured load until the ledger has caught
	// up, so work that a system puts off is still charged to it.
	cpu           time.Duration
	redisCommands int64
	// These cover the warm-up too.
	served, recorded int64
}

func (t turn) perSecond() float64 {
	return float64(t.measured.Requests) / float64(t.measured.ElapsedMicros) * 1e6
}

func (t turn) cpuMicros() float64 {
	return float64(t.cpu.Microseconds()) / float64(t.measured.Requests)
}

func (t turn) redisPer100() float64 {
	return 100 * float64(t.redisCommands) / float64(t.measured.Requests)
}

func (t turn) p50Millis() float64 { return float64(t.measured.P50Micros) / 1000 }
func (t turn) p99Millis() float64 { return float64(t.measured.P99Micros) / 1000 }

// A result is one system's turns at one workload.
type result struct {
	system string
	turns  []turn
}

func (b benchmark) compare(ctx context.Context, w workload) ([]result, error) {
	results := make([]result, len(b.systems))
	for round := range b.rounds {
		for place := range b.systems {
			// The order rotates, so that no system always follows the same one.
			i := (round + place) % len(b.systems)
			s := b.systems[i]
			var t turn
			if err := b.onRig(func(r *rig) (err error) {
				t, err = r.takeTurn(ctx, s, w)
				return err
			}); err != nil {
				return nil, fmt.Errorf("%s: %w", s.name, err)
			}
			fmt.Printf("  round %d  %-10s %7.0f requests/s\n", round+1, s.name, t.perSecond())
			results[i] = result{system: s.name, turns: append(results[i].turns, t)}
		}
	}
	return results, nil
}

func (r *rig) takeTurn(ctx context.Context, s system, w workload) (t turn, err error) {
	api, err := r.startAPI()
	if err != nil {
		return t, err
	}
	g, err := s.start(ctx, r, api.addr, w.orgNames())
	if err != nil {
		return t, err
	}
	if err := g.proveKeyCheck(ctx); err != nil {
		return t, err
	}
	script, err := render(r.dir, struct{}{}, "wrk.lua")
	if err != nil {
		return t, err
	}
	return r.measure(ctx, g, w, target{script, "http://" + g.addr + loadPath, g.keys}, api.served)
}

// A witness counts the requests that were served, apart from the system's ledger.
type witness func(context.Context) (int64, error)

func (r *rig) measure(ctx context.Context, g *gateway, w workload, to target, served witness) (t turn, err error) {
	if t.warmUp, err = r.runWrk(ctx, to, w, r.warmUp); err != nil {
		return t, err
	}
	cpuBefore, commandsBefore, err := r.spent(ctx, g)
	if err != nil {
		return t, err
	}
	if t.measured, err = r.runWrk(ctx, to, w, r.duration); err != nil {
		return t, err
	}
	if t.served, t.recorded, err = awaitCounts(ctx, served, g); err != nil {
		return t, err
	}
	cpu, commands, err := r.spent(ctx, g)
	t.cpu, t.redisCommands = cpu-cpuBefore, commands-commandsBefore
	return t, err
}

func (r *rig) spent(ctx context.Context, g *gateway) (cpu time.Duration, redisCommands int64, err error) {
	cpu, cpuErr := cpuTime(r.charged)
	redisCommands, err = g.redisCommands(ctx)
	return cpu, redisCommands, errors.Join(cpuErr, err)
}

// proveKeyCheck catches a set-up that is fast because its checks are off.
func (g *gateway) proveKeyCheck(ctx context.Context) error {
	if !g.checksKeys {
		return nil
	}
	status, _, err := call{method: http.MethodGet, url: "http://" + g.addr + loadPath, token: "unknown"}.send(ctx)
	if err == nil && status != http.StatusUnauthorized {
		err = fmt.Errorf("an unknown key got status %d, not 401", status)
	}
	return err
}

// awaitCounts waits for requests in flight to end and the ledger to catch up.
// Two readings must agree, lest a ledger that overcounts be caught in passing.
func awaitCounts(ctx context.Context, count witness, g *gateway) (served, recorded int64, err error) {
	err = poll(ctx, func() (settled bool, err error) {
		servedBefore, recordedBefore := served, recorded
		if served, err = count(ctx); err != nil || g.ledger == nil {
			return true, err
		}
		recorded, err = g.ledger(ctx)
		return served == servedBefore && recorded == recordedBefore && recorded >= served, err
	})
	return served, recorded, err
}
