package main

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
)

const (
	mebibyte = 1 << 20
	// The unit of CPU time in /proc, whatever the kernel's own tick.
	procTick = 10 * time.Millisecond
)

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

// cpuTime is the user and system time of all the threads of some processes.
func cpuTime(pids []int) (total time.Duration, err error) {
	for _, pid := range pids {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		if err != nil {
			return 0, err
		}
		used, err := parseCPUTime(string(stat))
		if err != nil {
			return 0, err
		}
		total += used
	}
	return total, nil
}

func parseCPUTime(stat string) (time.Duration, error) {
	// Counted from after the program's name, which may hold spaces and brackets.
	const userField, systemField = 11, 12
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(fields) <= systemField {
		return 0, fmt.Errorf("no CPU times in %q", stat)
	}
	user, userErr := strconv.ParseInt(fields[userField], 10, 64)
	system, systemErr := strconv.ParseInt(fields[systemField], 10, 64)
	return time.Duration(user+system) * procTick, errors.Join(userErr, systemErr)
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
