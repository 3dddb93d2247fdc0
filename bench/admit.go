package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

var (
	admitNanos       = figure{"ns to admit and settle", 0}
	admitAllocations = figure{"allocations", 0}
	twoCoreSpeedUp   = figure{"speed-up on two cores, across orgs", 2}
)

// admitTurn runs the meter package's Go benchmarks, on both CPUs.
func (r *rig) admitTurn(ctx context.Context) (turn, error) {
	const oneOrg, acrossOrgs = "BenchmarkAdmitAndSettle", "BenchmarkAdmitAndSettleAcrossOrgs"
	binary := filepath.Join(r.benchmark.dir, "meter.test")
	if _, err := os.Stat(binary); err != nil {
		if _, err := command(ctx, "taskset", "-c", r.both(), "env", "CGO_ENABLED=0", "go", "test", "-c", "-vet=off", "-o", binary, "./meter"); err != nil {
			return nil, err
		}
	}
	output, err := command(ctx, "taskset", "-c", r.both(), "env", "-C", "meter", binary, "-test.run=^$",
		"-test.bench=^("+oneOrg+"|"+acrossOrgs+")$", "-test.benchtime=500000x", "-test.benchmem", "-test.cpu=1,2", "-test.timeout=3m")
	if err != nil {
		return nil, err
	}
	read := func(name, unit string) float64 {
		value, readErr := parseGoBenchmark(output, name, unit)
		err = errors.Join(err, readErr)
		return value
	}
	t := turn{
		{admitNanos, read(oneOrg, "ns/op")},
		{admitAllocations, read(oneOrg, "allocs/op")},
		{twoCoreSpeedUp, read(acrossOrgs, "ns/op") / read(acrossOrgs+"-2", "ns/op")},
	}
	return t, err
}

func parseGoBenchmark(output, name, unit string) (float64, error) {
	for line := range strings.Lines(output) {
		if fields := strings.Fields(line); slices.Index(fields, name) == 0 && slices.Index(fields, unit) > 0 {
			return strconv.ParseFloat(fields[slices.Index(fields, unit)-1], 64)
		}
	}
	return 0, fmt.Errorf("no %s of %s in the output\n%s", unit, name, output)
}
