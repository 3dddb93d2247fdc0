package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

const loadPath = "/v1/items"

// A load is what a generator saw. The names are those that configs/wrk.lua prints.
type load struct {
	Requests      int64 `json:"requests"`
	ElapsedMicros int64 `json:"elapsed_us"`
	BadStatus     int64 `json:"bad_status"`
	SocketErrors  int64 `json:"socket_errors"`
	P50Micros     int64 `json:"p50_us"`
	P99Micros     int64 `json:"p99_us"`

	// Only an open loop gives these, since a closed one would understate them.
	P999Micros, MaxMicros int64
}

// A generator sends load for a time.
type generator func(context.Context, time.Duration) (load, error)

// paths has one for each route of configs/tollgate.yaml.
func (w workload) paths() []string {
	paths := []string{loadPath}
	for route := 1; route < w.routes; route++ {
		paths = append(paths, fmt.Sprintf("/v1/resource%d/item_000001", route))
	}
	return paths
}

// wrk returns a generator that keeps every connection busy, as a script says.
// Its runs are numbered, and the number seeds the script's choices.
func (r *rig) wrk(script, url string, keys []string) (generator, error) {
	keysFile, pathsFile := filepath.Join(r.dir, "keys"), filepath.Join(r.dir, "paths")
	for file, lines := range map[string][]string{keysFile: keys, pathsFile: r.paths()} {
		if err := os.WriteFile(file, []byte(strings.Join(lines, "\n")), 0o600); err != nil {
			return nil, err
		}
	}
	runs := 0
	return func(ctx context.Context, d time.Duration) (load, error) {
		ctx, cancel := context.WithTimeout(ctx, d+time.Minute)
		defer cancel()
		runs++
		output, err := command(ctx, "wrk", "--threads", "1", "--connections", strconv.Itoa(r.connections), "--timeout", "10s",
			"--duration", strconv.Itoa(int(d.Seconds())), "--script", script, url, "--", keysFile, strconv.Itoa(runs), pathsFile)
		if err != nil {
			return load{}, err
		}
		return parseWrk(output)
	}, nil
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
