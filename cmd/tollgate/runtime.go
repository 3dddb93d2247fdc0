package main

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// ensureTwoThreads is for a node on one core. With one thread for Go code, every
// request would wait for each sync of the journal and each turn of the collector.
func ensureTwoThreads() {
	if os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) == 1 {
		runtime.GOMAXPROCS(2)
	}
}

// paceCollector sets GOGC to suit the live heap until ctx ends, unless the operator has set it.
func paceCollector(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for current := 100; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		metrics.Read(live)
		if wanted := growthPercent(live[0].Value.Uint64()); wanted != current { // setting it stops the world
			debug.SetGCPercent(wanted)
			current = wanted
		}
	}
}

// growthPercent lets a small heap grow further than Go would, since each
// collection delays requests, and a large one less far, to bound memory.
func growthPercent(live uint64) int {
	switch {
	case live < 48<<20:
		return 200
	case live < 128<<20:
		return 100
	case live < 192<<20:
		return 50
	default:
		return 25
	}
}
