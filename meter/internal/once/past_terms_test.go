package once_test

import (
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func TestUsageUnderAPlanThatHasLeftTheCatalogGetsThePresentTerms(t *testing.T) {
	for name, c := range map[string]struct {
		plans    string
		billable int64
	}{
		"still there": {Plans, 0},
		"gone":        {strings.Replace(Plans, "  large:", "  other:", 1), 30},
	} {
		t.Run(name, func(t *testing.T) {
			EachStore(t, func(t *testing.T, f *Fleet) {
				ledger := NewLedger(t)
				n := f.NodeOn(f.Store, ledger)
				n.SignUp("large")
				onLarge := f.Clock.Now().Add(time.Hour)
				f.Clock.Advance(Day)
				n.Move("billed")
				f.Clock.Advance(Day)
				Check(t, n.SetCatalog(t.Context(), Must(catalog.Parse("plans.yaml", []byte(c.plans)))(t)))

				Equal(t, "outcome", n.Send(Happened(130, onLarge, "a")), "1 new, 0 again")
				q := n.Quota("calls")
				Equal(t, "used and billed on the counter", []int64{q.Used, q.Overage}, []int64{130, c.billable})
				Equal(t, "the ledger", Placed(ledger, n), meter.Placement{Included: 130 - c.billable, Billable: c.billable})
			})
		})
	}
}
