package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const mebibyte = 1 << 20

type placement struct{ systemCPU, loadCPU string }

func choosePlacement() (placement, error) {
	status, err := os.ReadFile("/proc/self/status")
	if err != nil {
		return placement{}, fmt.Errorf("the benchmark needs Linux: %w", err)
	}
	return parsePlacement(string(status))
}

// parsePlacement takes the first and the last CPU that this process may use.
func parsePlacement(status string) (placement, error) {
	cpus := strings.FieldsFunc(statusField(status, "Cpus_allowed_list"), func(r rune) bool { return r == ',' || r == '-' })
	if len(cpus) < 2 {
		return placement{}, errors.New("the benchmark needs two CPUs: one for the system, one for the load")
	}
	return placement{systemCPU: cpus[len(cpus)-1], loadCPU: cpus[0]}, nil
}

func statusField(status, name string) string {
	for line := range strings.Lines(status) {
		if value, ok := strings.CutPrefix(line, name+":"); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// joinTheLoad moves this program to the load's CPU, and with it the generator,
// the delaying link and the Stripe stand-in.
func (p placement) joinTheLoad() error {
	runtime.GOMAXPROCS(2) // so that a thread in a system call never holds up the rest
	_, err := command(context.Background(), "taskset", "--all-tasks", "--cpu-list", "--pid", p.loadCPU, strconv.Itoa(os.Getpid()))
	return err
}

func (p placement) both() string { return p.loadCPU + "," + p.systemCPU }

func command(ctx context.Context, program string, args ...string) (string, error) {
	output, err := exec.CommandContext(ctx, program, args...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", strings.Join(append([]string{program}, args...), " "), err, output)
	}
	return string(output), nil
}

// cpuTime is that of all a process's threads. Its CPU clock, unlike /proc, is
// fine enough for a store that is nearly idle.
func cpuTime(pid int) (time.Duration, error) {
	const schedulerClock = 2
	var used unix.Timespec
	if err := unix.ClockGettime(int32(^pid<<3|schedulerClock), &used); err != nil {
		return 0, fmt.Errorf("read the CPU time of process %d: %w", pid, err)
	}
	return time.Duration(used.Nano()), nil
}

func peakRSS(pid int) (bytes int64, err error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	return parsePeakRSS(string(status))
}

func parsePeakRSS(status string) (bytes int64, err error) {
	kibibytes, err := strconv.ParseInt(strings.TrimSuffix(statusField(status, "VmHWM"), " kB"), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("read VmHWM: %w", err)
	}
	return kibibytes << 10, nil
}
