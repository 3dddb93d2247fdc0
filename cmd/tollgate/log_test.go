package main

import (
	"io"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestAStuckLogBlocksNobodyAndOwnsUpToLostLines(t *testing.T) {
	stuck, out := io.Pipe()
	direct := NewLog(t)
	q := newLogQueue(out, direct.Logger)
	for range 2 * queuedLogLines {
		Must(q.Write([]byte("line\n")))(t)
	}
	Check(t, stuck.Close())
	q.flush()
	Contains(t, direct.String(), "log lines were dropped")
}
