package drills

import (
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// Stripe goes away in the middle of a report, once having counted it and once
// not. When it is back it has forgotten the identifier.
func TestStripeAwayForOverADay(t *testing.T) {
	fullOnly(t)
	d := newDrill(t, Redis(t), ClickHouse(t))
	d.start()
	for _, counted := range []bool{true, false} {
		d.newQuota()
		d.interruptReport(func(_ *node, count func()) {
			if counted {
				count()
			}
			d.stripe.SetDown(true)
		})
		for _, step := range []time.Duration{0, 12 * time.Hour, 10 * time.Hour, 4 * time.Hour} {
			d.setClocks(d.now().Add(step))
			round := ask[struct {
				Pending int64 `json:"units_pending"`
			}](d.anyNode(), "POST /v1/billing/report", "")
			Equal(t, "overage is pending", round.Pending > 0, true)
		}
		before := len(d.stripe.Events())
		d.stripe.SetDown(false)
		Eventually(t, "reports go out again", func() bool { return len(d.stripe.Events()) > before })
	}
	d.finish()
}
