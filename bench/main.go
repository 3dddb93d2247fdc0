// Command bench measures Tollgate beside nginx, HAProxy, and nginx with a Lua
// quota call to Redis, and fails if Tollgate misses a target. What it measures
// is the table in scenarios.go.
//
// The systems take turns. A turn starts one system and its stores afresh on one
// CPU, with the load and the API on another, so nothing of an idle system is
// running. All traffic stays on loopback. It needs Linux, for taskset and /proc.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/tollgate-gw/tollgate/bench/testbed"
)

// A benchmark is one run.
type benchmark struct {
	options
	placement
	dir     string
	seeds   map[seedName]*seed
	results results
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(args []string) (err error) {
	b := &benchmark{seeds: map[seedName]*seed{}}
	if b.options, err = parseOptions(args); err != nil {
		return err
	}
	if b.placement, err = choosePlacement(); err != nil {
		return err
	}
	if err := b.joinTheLoad(); err != nil {
		return err
	}
	if b.dir, err = os.MkdirTemp("", "tollgate-bench"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.dir)) }()
	testbed.ForgetSettings()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	fmt.Printf("Each system and its stores on CPU %s; the load and the API on CPU %s. Rounds: %d, of at least %s after at least %s of warm-up.\n",
		b.systemCPU, b.loadCPU, b.rounds, b.duration, b.warmUp)
	began := time.Now()
	err = b.takeRounds(ctx)
	fmt.Printf("\nThe run took %s.\n", time.Since(began).Round(time.Second))
	report, verdict := b.results.markdown(b.heats)
	fmt.Print(report)
	return errors.Join(err, b.save(), verdict)
}

// takeRounds goes through every scenario in each round, so that the two sides
// of a ratio are measured close in time.
func (b *benchmark) takeRounds(ctx context.Context) error {
	for round := range b.rounds {
		fmt.Printf("\nRound %d\n", round+1)
		for _, heat := range b.heats {
			if heat.once && round > 0 {
				continue
			}
			for place := range heat.systems {
				// The order rotates, so that no system always follows the same one.
				s := heat.systems[(round+place)%len(heat.systems)]
				began := time.Now()
				t, err := b.takeTurn(ctx, heat.scenario, s)
				if ctx.Err() != nil {
					return errors.New("interrupted")
				}
				fmt.Printf("  %-10s %-10s [%2.0f s] %s\n", heat.name, s.name, time.Since(began).Seconds(), t)
				if err != nil {
					fmt.Printf("  FAILED: %v\n", err)
				}
				b.results.add(entrant{heat.name, s.name}, t, err)
			}
		}
		if err := b.save(); err != nil {
			return err
		}
	}
	return nil
}

func (b *benchmark) takeTurn(ctx context.Context, sc scenario, s system) (t turn, err error) {
	err = b.onRig(sc.workload, s, func(r *rig) (err error) {
		if sc.name == b.profiled && s.name == tollgateName {
			r.profileTo = b.profile
		}
		t, err = sc.take(r, ctx)
		return err
	})
	return t, err
}

func (b *benchmark) save() error {
	if b.out == "" {
		return nil
	}
	if err := os.MkdirAll(b.out, 0o755); err != nil {
		return err
	}
	report, _ := b.results.markdown(b.heats) // the report itself says what was missed
	return errors.Join(
		os.WriteFile(filepath.Join(b.out, "results.md"), []byte(strings.TrimLeft(report, "\n")), 0o644),
		os.WriteFile(filepath.Join(b.out, "performance.svg"), []byte(b.results.chart(b.heats)), 0o644))
}
