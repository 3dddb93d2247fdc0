//go:build !race

package relay_test

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// The race detector makes sync.Pool drop things, so this holds only without it.
func TestSmallRequestAllocatesNothing(t *testing.T) {
	g := startGateway(t, "http://"+serveFast(t, sayOK), typicalFields)
	Equal(t, "allocations", testing.AllocsPerRun(1000, repeatable(g.dial(t))), 0)
}
