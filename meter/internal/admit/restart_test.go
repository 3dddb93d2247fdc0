package admit_test

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

// A counter keeps few runs apart, and restarts must not use them up.
func TestOnlyAnotherCatalogAddsARunToACounter(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		key := f.Node().SignUp("billed")
		var billed atomic.Pointer[meter.Counter]
		store := meddlingStore{f.Store, func(c *meter.Claim) {
			if len(c.Spent) > 0 && c.Spent[0].Allowance.Units != catalog.Unlimited {
				billed.Store(new(c.Counter))
			}
		}}
		runsAfterARestart := func() int {
			f.Clock.Advance(time.Hour)
			n := f.Start(t.TempDir(), store, 0)
			n.Serve(1, key, "/call")
			n.Stop()
			return len(Must(f.Store.Counts(t.Context(), []meter.Counter{*billed.Load()}))(t)[0].Runs)
		}
		Equal(t, "runs", []int{runsAfterARestart(), runsAfterARestart(), runsAfterARestart()}, []int{1, 1, 1})
		f.Catalog = Must(catalog.Parse("plans.yaml", []byte(strings.Replace(Plans, "limit: 200,", "limit: 201,", 1))))(t)
		Equal(t, "runs on another catalog", []int{runsAfterARestart(), runsAfterARestart()}, []int{2, 2})
	})
}
