package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

type options struct {
	heats            []heat
	rounds           int
	duration, warmUp time.Duration
	rate             float64
	streamBytes      int64
	profile          string
	profiled         string // the scenario
	out              string
}

// A heat is a scenario with the systems that run it, and the targets in force.
type heat struct {
	scenario
	systems []system
}

func parseOptions(args []string) (o options, err error) {
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	flags.Usage = func() { printUsage(flags) }
	flags.IntVar(&o.rounds, "rounds", 5, "turns that each system takes at each scenario")
	flags.DurationVar(&o.duration, "duration", 3*time.Second, "measured load per turn, in whole seconds; latency and embedded have a minimum")
	flags.DurationVar(&o.warmUp, "warmup", time.Second, "load before each measurement, in whole seconds; with many orgs it is longer")
	flags.Float64Var(&o.rate, "rate", 0, "requests a second in the latency scenario (default half of what Tollgate serves in busy)")
	flags.StringVar(&o.profile, "profile", "", "write a CPU profile of Tollgate's latest turn at the first of -scenarios to this `file`")
	flags.StringVar(&o.out, "out", "", "write results.md and performance.svg to this `directory` after each round")
	var (
		scenarioNames = flags.String("scenarios", strings.Join(usualScenarios(), ","), "which to run")
		systemNames   = flags.String("systems", strings.Join(everySystem, ","), "which to run; a target is judged only if its systems ran")
		judge         = flags.Bool("targets", true, "judge the targets, which adds Tollgate's turns at busy where they compare with those")
		streamMiB     = flags.Int64("stream-mib", 1024, "size of each upload and download")
		binary        = flags.String("tollgate", "bin/tollgate", "the `binary` to measure")
		baseline      = flags.String("baseline", "", "a second Tollgate `binary`, which takes turns with the first")
	)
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
	case o.rate != 0 && !(o.rate >= 1 && o.rate <= ratePerSecond):
		return o, fmt.Errorf("-rate must be from 1 to %d", ratePerSecond)
	case *streamMiB < 1:
		return o, errors.New("-stream-mib must be at least 1")
	}
	o.streamBytes = *streamMiB * mebibyte
	systems, err := chooseSystems(strings.Split(*systemNames, ","), *binary, *baseline)
	if err != nil {
		return o, err
	}
	names := strings.Split(*scenarioNames, ",")
	o.profiled = names[0]
	o.heats, err = plan(names, systems, *judge, o.rate != 0)
	return o, err
}

func printUsage(flags *flag.FlagSet) {
	flags.PrintDefaults()
	fmt.Fprintln(os.Stderr, "\nScenarios (* only when named):")
	for _, s := range scenarios {
		if s.optional {
			s.name += "*"
		}
		fmt.Fprintf(os.Stderr, "  %-11s%s\n", s.name, s.title)
	}
}

func chooseSystems(names []string, binary, baseline string) (chosen []system, err error) {
	for _, name := range names {
		if !slices.Contains(everySystem, name) {
			return nil, fmt.Errorf("-systems: there is no %q; choose from %s", name, strings.Join(everySystem, ","))
		}
	}
	chosen = slices.DeleteFunc(slices.Clone(peers), func(s system) bool { return !slices.Contains(names, s.name) })
	for _, s := range []system{{name: baselineName, binary: baseline}, {name: tollgateName, binary: binary}} {
		if s.binary != "" && slices.Contains(names, tollgateName) {
			if s.binary, err = filepath.Abs(s.binary); err != nil {
				return nil, err
			}
			s.start = (*rig).startTollgate
			chosen = append(chosen, s)
		}
	}
	return chosen, nil
}

// plan lists the named scenarios in the table's order, after Tollgate's turns
// at busy if one of them needs those.
func plan(names []string, systems []system, judge, rateGiven bool) (heats []heat, err error) {
	for _, name := range names {
		if !slices.ContainsFunc(scenarios, func(s scenario) bool { return s.name == name }) {
			return nil, fmt.Errorf("-scenarios: there is no %q; -h lists them", name)
		}
	}
	needsBusy := false
	for _, sc := range slices.Backward(scenarios) {
		named := slices.Contains(names, sc.name)
		if !named && (sc.name != busyName || !needsBusy) {
			continue
		}
		if !named || !judge {
			sc.targets = nil
		}
		h := heat{scenario: sc}
		for _, s := range systems {
			if s.name == tollgateName || (named && (slices.Contains(sc.peers, s.name) || (s.name == baselineName && !sc.fromSource))) {
				h.systems = append(h.systems, s)
			}
		}
		if len(h.systems) > 0 {
			heats = slices.Insert(heats, 0, h)
		}
		needsBusy = needsBusy || (sc.fixedRate && !rateGiven) || slices.ContainsFunc(sc.targets, func(t target) bool { return t.against.scenario == busyName })
	}
	if len(heats) == 0 {
		return nil, errors.New("none of -systems runs any of -scenarios")
	}
	return heats, nil
}
