package once_test

import (
	"context"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func TestEventsOnABlockingQuotaWaitForItsCount(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		b, _ := f.CreditNode("blocked")
		id := b.Credit("calls", 50, time.Time{})
		b.Spend(100)
		b.Stop()
		store := &InterruptedStore{Store: f.Store}
		a := f.Start(t.TempDir(), store, 0)
		store.Claimless.Store(true) // the store goes away just after it has marked the ids
		Equal(t, "meanwhile", a.Send(Happened(30, time.Time{}, "a")), "Limits cannot be checked just now.")
		store.Claimless.Store(false)
		Eventually(t, "they are counted", func() bool {
			status, err := a.Status(t.Context(), "acme")
			return err == nil && status.Quotas[0].Used+a.GrantStatus(id).Used["calls"] == 130
		})
		Equal(t, "allowance and credits used", []int64{a.Quota("calls").Used, a.GrantStatus(id).Used["calls"]}, []int64{100, 30})
	})
}

func TestAStoppingNodeCountsAWaitingBatchOfAnOrgWithCredits(t *testing.T) {
	for name, credits := range map[string]int64{"without credits": 0, "with credits": 50} {
		t.Run(name, func(t *testing.T) {
			f := NewFleet(t, "redis")
			store := &marklessStore{Store: f.Store}
			n := f.Start(t.TempDir(), store, 0)
			key := n.SignUp("billed")
			if credits > 0 {
				n.Credit("calls", credits, time.Time{})
			}
			n.Serve(1, key, "/call")
			store.broken.Store(true)
			Equal(t, "while the store is away", n.Send(Happened(7, time.Time{}, "a")), "no answer")
			store.broken.Store(false)
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
			defer cancel()
			Check(t, n.Close(ctx))
			other := f.Node()
			Equal(t, "sent again", other.Send(Happened(7, time.Time{}, "a")), "0 new, 1 again")
			Equal(t, "used", other.Quota("calls").Used, 8)
		})
	}
}
