package admit_test

import (
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestANodeThatOnlyChecksLearnsWhatOthersSpend(t *testing.T) {
	for _, plan := range []string{"billed", "large"} {
		t.Run(plan, func(t *testing.T) {
			t.Parallel()
			f := NewFleet(t, "sqlite")
			n, other := f.Node(), f.Node()
			key := n.SignUp(plan)
			remaining := func() int64 { return *Must(n.Check(t.Context(), Ask("calls", 1, "")))(t).Remaining }
			before := remaining()
			other.Serve(5, key, "/call")
			other.Stop()
			Eventually(t, "it has the new count", func() bool {
				n.Tick()
				return remaining() == before-5
			})
		})
	}
}

func TestAnOrgWithLittleTrafficDrawsOnce(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		store := &UnheardStore{Store: f.Store}
		n := f.Start(t.TempDir(), store, 0)
		key := n.SignUp("quick")
		for range 15 {
			n.Serve(1, key, "/call")
			f.Clock.Advance(10 * time.Second)
		}
		Equal(t, "draws", store.Draws.Load(), 1)
	})
}

func TestOrgsThatAreAlikeShareNoCountAndNoChange(t *testing.T) {
	t.Parallel()
	n := NewFleet(t, "sqlite").Node()
	acme, globex := n.SignUp("trial"), n.SignUpOrg("globex", "trial")
	n.Serve(1, globex, "/call")
	Equal(t, "served", n.ServeAll(acme), 3)
	n.Move("small")
	Equal(t, "served", []int64{n.ServeAll(globex), n.ServeAll(acme)}, []int64{2, 197})
}

// A tick passes over orgs that rest, but not when their notes are about to go.
func TestRestingLeasesSurviveTheirSegments(t *testing.T) {
	t.Parallel()
	f := NewFleet(t, "redis")
	n := f.Node()
	keys := f.AddOrgs(50, "huge")
	for _, key := range keys {
		n.Serve(1, string(key), "/call")
	}
	shipper := rollup.NewShipper(rollup.ShipperConfig{Journal: n.Journal, Ledger: discardingLedger{}, Now: f.Clock.Now})
	for n.Journal.Segment() < 3 {
		n.Serve(1, string(keys[0]), "/call")
	}
	for range 4 {
		n.Tick()
	}
	Check(t, shipper.Flush(t.Context()))
	n.Crash()
	left := Must(meter.InspectJournal(n.Dir))(t)
	Equal(t, "segments and leases", []int{len(left.Segments), left.OpenLeases}, []int{1, 3 * len(keys)}) // calls are counted in three windows
}
