package drills

import (
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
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
		var away atomic.Bool
		var turn sync.Mutex
		d.beforeStripe.Store(new(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			turn.Lock()
			defer turn.Unlock()
			if !away.Load() && r.URL.Path != "/v1/billing/meter_events" {
				d.stripe.ServeHTTP(w, r)
				return
			}
			if !away.Swap(true) && counted {
				d.stripe.ServeHTTP(httptest.NewRecorder(), r)
			}
			panic(http.ErrAbortHandler)
		})))
		Eventually(t, "a report is under way", away.Load)

		for _, hours := range []time.Duration{0, 12, 10, 4} {
			d.setClocks(d.now().Add(hours * time.Hour))
			round := ask[struct {
				Pending int64 `json:"units_pending"`
			}](d.anyNode(), "POST /v1/billing/report", "")
			Equal(t, "overage is pending", round.Pending > 0, true)
		}
		before := len(d.stripe.Events())
		d.beforeStripe.Store(nil)
		Eventually(t, "reports go out again", func() bool { return len(d.stripe.Events()) > before })
	}
	d.finish()
}
