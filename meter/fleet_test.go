package meter_test

import (
	"os"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

const plans, day = metertest.Plans, metertest.Day

var operator, ask, says, openRedis = metertest.Operator, metertest.Ask, metertest.Says, metertest.OpenRedis

// The tests of this package add methods of their own to the harness's types.
type (
	fleet struct {
		*metertest.Fleet
		metrics *prometheus.Registry // of a live node
	}
	node struct{ *metertest.Node }
)

func newFleet(t testing.TB, store string) *fleet { return &fleet{Fleet: metertest.NewFleet(t, store)} }

func eachStore(t *testing.T, test func(*testing.T, *fleet)) {
	metertest.EachStore(t, func(t *testing.T, f *metertest.Fleet) { test(t, &fleet{Fleet: f}) })
}

func (f *fleet) node() *node { return &node{f.Node()} }

func (f *fleet) start(dir string, store meter.Store, recallWait time.Duration) *node {
	return &node{f.Start(dir, store, recallWait)}
}
