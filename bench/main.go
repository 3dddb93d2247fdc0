// Command bench measures Tollgate beside plain nginx and beside nginx with a
// Lua quota call to Redis, and fails if Tollgate misses a target.
//
// The systems take turns. A turn starts one system and its stores afresh on one
// CPU, with wrk and the API on another, so nothing of an idle system is running.
// All traffic stays on loopback. It needs Linux, for taskset and /proc.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

type options struct {
	rounds      int
	duration    time.Duration
	warmUp      time.Duration
	systems     []system
	streamBytes int64
	consume     bool
	ingest      bool
	binary      string
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	o, err := parseOptions(args)
	if err != nil {
		return err
	}
	place, err := choosePlacement()
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err = benchmark{options: o, placement: place}.run(ctx)
	if ctx.Err() != nil {
		return errors.New("interrupted")
	}
	return err
}

func (b benchmark) run(ctx context.Context) error {
	if b.ingest {
		return b.runIngest(ctx)
	}
	fmt.Printf("Each system and its stores on CPU %s; wrk and the API on CPU %s.\n", b.systemCPU, b.loadCPU)

	var verdicts []verdict
	for _, w := range workloads {
		fmt.Printf("\n%s, %d connections: %d rounds of %s, each after %s of warm-up\n", w.name, w.connections, b.rounds, b.duration, b.warmUp)
		results, err := b.compare(ctx, w)
		if err != nil {
			return err
		}
		if err := printComparison(os.Stdout, results); err != nil {
			return err
		}
		verdicts = append(verdicts, judgeComparison(results)...)
	}
	withTollgate := slices.ContainsFunc(b.systems, func(s system) bool { return s.name == tollgateName })
	if b.consume && withTollgate {
		fmt.Println("\nPOST /v1/consume, each call with its own idempotency key")
		consumed, err := b.measureConsume(ctx, workloads[0])
		if err != nil {
			return err
		}
		if err := printComparison(os.Stdout, []result{consumed}); err != nil {
			return err
		}
		verdicts = append(verdicts, judgeRequests(consumed), judgeLedger(consumed))
	}
	if b.streamBytes > 0 && withTollgate {
		peaks, err := b.measureTransfers(ctx)
		if err != nil {
			return err
		}
		verdicts = append(verdicts, judgeMemory(peaks)...)
	}
	return printVerdicts(os.Stdout, verdicts)
}

func parseOptions(args []string) (options, error) {
	var o options
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	flags.IntVar(&o.rounds, "rounds", 5, "turns that each system takes")
	flags.DurationVar(&o.duration, "duration", 6*time.Second, "measured load per turn, in whole seconds")
	flags.DurationVar(&o.warmUp, "warmup", 2*time.Second, "load before each measurement, in whole seconds")
	names := flags.String("systems", systemNames(), "which to run; a target is judged only if its systems ran")
	streamMiB := flags.Int64("stream-mib", 1024, "size of each upload and download; 0 leaves them out")
	flags.BoolVar(&o.consume, "consume", true, "also measure POST /v1/consume")
	flags.BoolVar(&o.ingest, "ingest", false, "measure batches of POST /v1/events, and nothing else")
	binary := flags.String("tollgate", "bin/tollgate", "the binary to measure")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q; -h lists the flags", flags.Arg(0))
	case o.rounds < 1:
		return o, errors.New("-rounds must be at least 1")
	case o.duration < time.Second || o.duration%time.Second != 0:
		return o, errors.New("-duration must be whole seconds, 1s or more")
	case o.warmUp < time.Second || o.warmUp%time.Second != 0:
		return o, errors.New("-warmup must be whole seconds, 1s or more")
	case *streamMiB < 0:
		return o, errors.New("-stream-mib must be 0 or more")
	}
	for name := range strings.SplitSeq(*names, ",") {
		i := slices.IndexFunc(systems, func(s system) bool { return s.name == name })
		if i < 0 {
			return o, fmt.Errorf("-systems: there is no %q; choose from %s", name, systemNames())
		}
		o.systems = append(o.systems, systems[i])
	}
	o.streamBytes = *streamMiB * mebibyte
	var err error
	o.binary, err = filepath.Abs(*binary)
	return o, err
}
