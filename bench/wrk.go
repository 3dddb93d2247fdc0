package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

const loadPath = "/v1/items"

// A load is what wrk saw, as configs/wrk.lua prints it.
type load struct {
	Requests      int64 `json:"requests"`
	ElapsedMicros int64 `json:"elapsed_us"`
	BadStatus     int64 `json:"bad_status"`
	SocketErrors  int64 `json:"socket_errors"`
	P50Micros     int64 `json:"p50_us"`
	P99Micros     int64 `json:"p99_us"`
}

func (l load) failed() int64 { return l.BadStatus + l.SocketErrors }

// A target is where wrk sends its load, and how.
type target struct {
	script, url string
	keys        []string
}

func (r *rig) runWrk(ctx context.Context, to target, w workload, d time.Duration) (load, error) {
	keys := filepath.Join(r.dir, "keys")
	if err := os.WriteFile(keys, []byte(strings.Join(to.keys, "\n")), 0o600); err != nil {
		return load{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, d+time.Minute)
	defer cancel()
	output, err := exec.CommandContext(ctx, "taskset", "-c", r.loadCPU, "wrk",
		"--threads", "1", "--connections", strconv.Itoa(w.connections), "--duration", strconv.Itoa(int(d.Seconds())),
		"--script", to.script, to.url, "--", keys, rand.Text()).CombinedOutput()
	if err != nil {
		return load{}, fmt.Errorf("wrk: %w\n%s", err, output)
	}
	return parseWrk(string(output))
}

func parseWrk(output string) (load, error) {
	var l load
	_, result, _ := strings.Cut(output, "\nresult: ")
	if err := json.Unmarshal([]byte(result), &l); err != nil {
		return l, fmt.Errorf("read wrk's result: %w\n%s", err, output)
	}
	if l.Requests == 0 || l.ElapsedMicros == 0 {
		return l, fmt.Errorf("wrk completed no request:\n%s", output)
	}
	return l, nil
}
