//go:build drills

package main

import (
	"os"
	"strconv"
	"time"
)

// Only the binary that bench/drills builds has this file. Its clock is ahead by
// the duration in a file, which a drill replaces while it runs.
func init() {
	segmentSize = orPanic(strconv.Atoi(os.Getenv("DRILL_SEGMENT_SIZE")))
	systemClock = func() time.Time {
		ahead := orPanic(os.ReadFile(os.Getenv("DRILL_CLOCK_FILE")))
		return time.Now().Add(orPanic(time.ParseDuration(string(ahead))))
	}
}

func orPanic[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
