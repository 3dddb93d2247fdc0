package meter_test

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

// A mortalNode can die with usage that the ledger has and the counters lack.
type mortalNode struct {
	*metertest.RepairingNode
	id   string
	mute *atomic.Bool
}

// A mutedStore loses every claim once it is mute.
type mutedStore struct {
	meter.Store
	mute *atomic.Bool
}

func (s mutedStore) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	if !s.mute.Load() {
		s.Store.Sync(ctx, claims, draws)
		return
	}
	for i := range claims {
		claims[i].Err = errors.New("the claim was lost")
	}
}

func startMortal(f *metertest.RepairingFleet, dir, epoch string) *mortalNode {
	mute := new(atomic.Bool)
	n := f.StartWith(dir, epoch, f.RedisURL, func(s meter.Store) meter.Store { return mutedStore{s, mute} })
	return &mortalNode{n, Must(n.Nodes(f.T.Context()))(f.T)[0].ID, mute}
}

// dieServing takes a lease for each call, serves and ships them, and dies before it settles.
func (n *mortalNode) dieServing(served, unserved int, keys ...string) {
	var tickets []*meter.Ticket
	for _, key := range keys {
		for i := range served + unserved {
			if ticket := n.Admitted(key, "/call"); i < served {
				tickets = append(tickets, ticket)
			}
		}
	}
	n.mute.Store(true)
	for _, ticket := range tickets {
		n.Settle(ticket, 0)
	}
	Check(n.T, n.Shipper.Flush(n.T.Context()))
	n.Crash()
}

func (n *mortalNode) retire(nodes ...*mortalNode) error {
	var ids []string
	for _, dead := range nodes {
		ids = append(ids, dead.id)
	}
	_, err := n.RetireNodes(n.T.Context(), metertest.Operator, ids)
	return err
}

func TestANodeIsNotRetiredAloneWhileUnsettledUsageMayBeAnothers(t *testing.T) {
	for name, resolve := range map[string]func(f *metertest.RepairingFleet, live, a, b *mortalNode) error{
		"the other starts": func(f *metertest.RepairingFleet, live, a, b *mortalNode) error {
			startMortal(f, b.Dir, b.Epoch())
			return live.retire(a)
		},
		"both are retired": func(_ *metertest.RepairingFleet, live, a, b *mortalNode) error { return live.retire(a, b) },
	} {
		t.Run(name, func(t *testing.T) {
			f := metertest.NewRepairingFleet(t)
			live, a, b := startMortal(f, t.TempDir(), ""), startMortal(f, t.TempDir(), ""), startMortal(f, t.TempDir(), "")
			key, unshared := live.SignUp("large"), live.SignUpOrg("aardvark", "large")
			a.dieServing(0, 50, key, unshared)
			b.dieServing(30, 20, key)

			err := live.retire(a)
			Equal(t, "refused", errors.Is(err, meter.ErrUsageAmbiguous), true)
			Contains(t, err.Error(), "start "+b.id, "tollgate node retire "+a.id+" "+b.id)
			Equal(t, "used after the refusal", live.Quota("calls").Used, 0)
			Eventually(t, "the org that only a served still has its units stranded", func() bool {
				return Must(live.Status(t.Context(), "aardvark"))(t).Quotas[0].Stranded >= 50
			})

			Check(t, resolve(f, live, a, b))
			q := live.Quota("calls")
			Equal(t, "used, and stranded", [2]int64{q.Used, q.Stranded}, [2]int64{30, 0})
			Equal(t, "served after", live.ServeAll(key), 970)
		})
	}
}

func TestANodeIsRetiredAloneIfNoSharedCounterLacksUsage(t *testing.T) {
	f := metertest.NewRepairingFleet(t)
	live, a, b := startMortal(f, t.TempDir(), ""), startMortal(f, t.TempDir(), ""), startMortal(f, t.TempDir(), "")
	key, shared := live.SignUp("large"), live.SignUpOrg("shared", "large")
	a.Admitted(shared, "/call")
	a.dieServing(30, 20, key)
	b.dieServing(0, 50, shared)
	Check(t, live.retire(a))
	Equal(t, "served after", live.ServeAll(key), 970)
}

func TestARetiredNodesJournalCountsOnceInARollingWindow(t *testing.T) {
	f := metertest.NewRepairingFleet(t)
	plans := strings.Replace(metertest.Plans, "  nothing:\n", "  rolling: {quotas: {calls: {limit: 1000, per: rolling 1h}}}\n", 1)
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(plans)))(t)
	live, dead := startMortal(f, t.TempDir(), ""), startMortal(f, t.TempDir(), "")
	dead.dieServing(30, 20, live.SignUp("rolling"))
	f.Clock.Advance(5 * time.Minute)
	Check(t, live.retire(dead))
	Equal(t, "used after the retirement", live.Quota("calls").Used, 30)
	startMortal(f, dead.Dir, dead.Epoch())
	Equal(t, "used after the replay", live.Quota("calls").Used, 30)
	f.Clock.Advance(56 * time.Minute)
	Equal(t, "used an hour after the calls", live.Quota("calls").Used, 0)
}
