package main

import (
	"bytes"
	"io"
	"log/slog"
	"os"
	"sync/atomic"
	"time"
)

const queuedLogLines = 4096

// newLog returns a logger that never makes its caller wait, and a function
// that writes out what is still queued.
func newLog(format, level string) (log *slog.Logger, flush func()) {
	var threshold slog.Level
	_ = threshold.UnmarshalText([]byte(level)) // the flag is an enum
	handler := func(w io.Writer) slog.Handler {
		if format == "json" {
			return slog.NewJSONHandler(w, &slog.HandlerOptions{Level: threshold})
		}
		return slog.NewTextHandler(w, &slog.HandlerOptions{Level: threshold})
	}
	q := newLogQueue(os.Stderr, slog.New(handler(os.Stderr)))
	return slog.New(handler(q)), q.flush
}

// A logQueue drops lines, and says how many, when its reader cannot keep up.
type logQueue struct {
	lines   chan []byte // nil asks for a flush
	flushed chan struct{}
	dropped atomic.Int64
}

func newLogQueue(out io.Writer, direct *slog.Logger) *logQueue {
	q := &logQueue{lines: make(chan []byte, queuedLogLines), flushed: make(chan struct{}, 1)}
	go func() {
		for line := range q.lines {
			if n := q.dropped.Swap(0); n > 0 {
				direct.Warn("log lines were dropped because the log could not keep up", "lines", n)
			}
			if line == nil {
				q.flushed <- struct{}{}
				continue
			}
			_, _ = out.Write(line) // there is nowhere else to report it
		}
	}()
	return q
}

func (q *logQueue) Write(line []byte) (int, error) {
	select {
	case q.lines <- bytes.Clone(line):
	default:
		q.dropped.Add(1)
	}
	return len(line), nil
}

func (q *logQueue) flush() {
	giveUp := time.After(2 * time.Second)
	select {
	case q.lines <- nil:
	case <-giveUp:
		return
	}
	select {
	case <-q.flushed:
	case <-giveUp:
	}
}
