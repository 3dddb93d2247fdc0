package caller_test

import (
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func TestADormantOrgCostsNothingAndIsReadBeforeItsNextRequest(t *testing.T) {
	f := NewFleet(t, "redis")
	link := NewLink(t, f.RedisURL)
	store := &UnheardStore{Store: OpenRedis(t, link.URL)}
	n, other := f.Start(t.TempDir(), store, 0), f.Node()
	revoked, billed := other.SignUp("small"), other.SignUpOrg("globex", "billed")
	n.Serve(1, revoked, "/call")
	n.Serve(1, billed, "/call")
	Eventually(t, "the leases close", func() bool {
		for range 120 {
			n.Tick()
		}
		return n.OpenLeases() == 0
	})
	id := Must(other.Account(t.Context(), "acme"))(t).Keys[0].ID
	Check(t, other.RevokeKey(t.Context(), Operator, "acme", id))

	store.Accounts.Store(0)
	Check(t, n.Sweep(t.Context()))
	Equal(t, "accounts read", store.Accounts.Load(), 0)
	n.Refused(revoked, "/call", meter.InvalidKey)
	link.Cut()
	n.Serve(1, billed, "/call")
}

func rest(n *Node, ticks int) {
	Eventually(n.T, "the leases close", func() bool {
		n.Tick()
		return n.OpenLeases() == 0
	})
	for range ticks {
		n.Tick()
	}
}

func TestADormantOrgIsReadThoughAnotherOrgsClaimFailed(t *testing.T) {
	f := NewFleet(t, "redis")
	n, other := f.Start(t.TempDir(), &UnheardStore{Store: &InterruptedStore{Store: f.Store, Failing: "globex"}}, 0), f.Node()
	revoked, globex := other.SignUp("small"), other.SignUpOrg("globex", "small")
	n.Serve(1, revoked, "/call")
	rest(n, 120)
	Check(t, n.Sweep(t.Context()))
	Check(t, other.RevokeKey(t.Context(), Operator, "acme", Must(other.Account(t.Context(), "acme"))(t).Keys[0].ID))
	n.Refused(globex, "/call", meter.Unavailable)
	Eventually(t, "the failed round is noted", n.Away)
	n.Refused(revoked, "/call", meter.InvalidKey)
}

func TestAKeyLookedUpWhileItsOrgIsForgottenIsNotUnknown(t *testing.T) {
	f := NewFleet(t, "redis")
	store := &InterruptedStore{Store: f.Store}
	n, other := f.Start(t.TempDir(), &UnheardStore{Store: store}, 0), f.Node()
	n.Serve(1, other.SignUp("small"), "/call")
	rest(n, 24*3600)
	_, key, err := other.CreateKey(t.Context(), Operator, "acme", "", time.Time{})
	Check(t, err)
	store.AfterGet.Store(new(func() { _ = n.Sweep(t.Context()) }))
	n.Reserve(key, "/call")
	n.Admitted(key, "/call")
}
