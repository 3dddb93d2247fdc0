package repair_test

import (
	"fmt"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

// Counting a promise describes its leases again, in a segment that outlives the repair.
func TestALeaseThatAStartRecoveredIsNotStatedAgainAfterARepair(t *testing.T) {
	f := NewRepairingFleet(t)
	n := f.Node()
	key := n.SignUp("small")
	n.Serve(30, key, "/call")
	Check(t, n.Admitted(key, "/text").Promise(meter.Use{Status: 200}))
	crash := func() {
		n.Crash()
		n = f.Start(n.Dir, n.Epoch(), f.RedisURL)
	}
	for i, fault := range []func(){crash, func() { RepairedAfter(func() { f.Replace() }, n) }, crash} {
		fault()
		Equal(t, fmt.Sprint("calls and chars after fault ", i), []int64{n.Quota("calls").Used, n.Quota("chars").Used}, []int64{31, 40})
	}
}
