package repair_test

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

// A restartFleet has two nodes on a Redis of its own, and 30 of acme's 200 calls used.
type restartFleet struct {
	*RepairingFleet
	server   *RedisNode
	url, key string
	a, b     *RepairingNode
}

func newRestartFleet(t *testing.T, config ...string) *restartFleet {
	f, setup := &restartFleet{RepairingFleet: newMeddledFleet(t)}, RedisSetup{Dir: t.TempDir()}
	f.server = Must(StartRedisNode(setup, config...))(t)
	t.Cleanup(f.server.Close)
	f.url = setup.URL("", "", f.server)
	f.a, f.b = f.Start(t.TempDir(), "", f.url), f.Start(t.TempDir(), "", f.url)
	f.key = f.a.SignUp("small")
	f.a.Serve(20, f.key, "/call")
	f.b.Serve(10, f.key, "/call")
	return f
}

func (f *restartFleet) restartCleanly() {
	Check(f.T, f.server.Stop())
	Check(f.T, f.server.Restart())
}

// provedAfter returns once each node has taken new servers for whole, and fails if any began a repair.
func provedAfter(fault func(), nodes ...*RepairingNode) {
	const proved, repairing = "has lost nothing", "may have lost data"
	var logged []int
	for _, n := range nodes {
		logged = append(logged, len(n.Log.String()))
	}
	fault()
	for i, n := range nodes {
		says := func(text string) bool { return strings.Contains(n.Log.String()[logged[i]:], text) }
		Eventually(n.T, "the node has decided", func() bool { return says(proved) || says("the store is repaired") })
		Equal(n.T, "it began a repair", says(repairing), false)
	}
}

func TestACleanRestartRebuildsNothing(t *testing.T) {
	f := newRestartFleet(t, "appendonly yes")
	for range 2 {
		provedAfter(f.restartCleanly, f.a, f.b)
	}
	Equal(t, "served afterwards", use(f.a, f.key, 100)+use(f.b, f.key, 1000), 170)
}

func TestANodeThatHasLeftIsNotWaitedForAfterARestart(t *testing.T) {
	f := newRestartFleet(t, "appendonly yes")
	f.b.Stop()
	provedAfter(f.restartCleanly, f.a)
	Equal(t, "served afterwards", use(f.a, f.key, 1000), 170)
}

func TestANodeThatDiedLongAgoIsNotWaitedForAfterARestart(t *testing.T) {
	f := newRestartFleet(t, "appendonly yes")
	f.b.Crash()
	Within(t, 2*time.Minute, "it is off the list", func() bool {
		return len(Must(f.a.Documents().Store.List(t.Context(), meter.ListQuery{Kind: "repair_member", Limit: 9}))(t)) == 1
	})
	provedAfter(f.restartCleanly, f.a)
}

// Nobody can say that Redis has the last writes of a node that died with it.
func TestARestartIsRepairedIfANodeIsSilent(t *testing.T) {
	f := newRestartFleet(t, "appendonly yes")
	Check(t, f.b.Shipper.Flush(t.Context()))
	RepairedAfter(func() {
		f.b.Crash()
		f.restartCleanly()
	}, f.a)
	Equal(t, "served afterwards", use(f.a, f.key, 1000), 170)
}

func TestARestartFromAnOlderFileIsRepaired(t *testing.T) {
	f := newRestartFleet(t)
	RepairedAfter(func() {
		Check(t, f.server.Client.Save(t.Context()).Err())
		Check(t, revokeFirstKey(f.b))
		f.server.Kill()
		Check(t, f.server.Restart())
	}, f.a, f.b)
	f.Start(t.TempDir(), "", f.url).Refused(f.key, "/call", meter.InvalidKey)
	Equal(t, "calls", f.a.Quota("calls").Used, 30)
}

// An org that asked the store before it was proved whole would take it for away, and refuse until its next turn.
func TestNoRestingOrgIsSentToAStoreThatIsNotProvedWholeYet(t *testing.T) {
	f, setup := newMeddledFleet(t), RedisSetup{Dir: t.TempDir()}
	server := Must(StartRedisNode(setup, "appendonly yes"))(t)
	t.Cleanup(server.Close)
	n := f.Start(t.TempDir(), "", setup.URL("", "", server))
	n.Serve(1, n.SignUp("huge"), "/call")
	n.Quota("calls") // its lease now has nothing to settle

	vouching, goOn := make(chan struct{}), make(chan struct{})
	var held atomic.Bool
	meddle(n).put.Store(new(func(kind string, put func() error) error {
		if kind == "repair_member" && n.Documents().Store.Ping(t.Context()) != nil && server.Client.Ping(t.Context()).Err() == nil && !held.Swap(true) {
			close(vouching)
			<-goOn
		}
		return put()
	}))
	provedAfter(func() {
		defer close(goOn)
		Check(t, server.Stop())
		Check(t, server.Restart())
		<-vouching
		Check(t, server.Client.ClientKillByFilter(t.Context(), "TYPE", "pubsub").Err())
		Eventually(t, "the node listens again", func() bool { return len(server.Client.PubSubChannels(t.Context(), "*").Val()) > 0 })
		time.Sleep(300 * time.Millisecond) // ample for a claim that does not wait
		Equal(t, "an org found the store away", n.Away(), false)
	}, n)
}
