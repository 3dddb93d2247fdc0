package meter_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

// A restartFleet has two nodes on a Redis of its own, and 30 of acme's 200 calls used.
type restartFleet struct {
	*mendingFleet
	server   *RedisNode
	url, key string
	a, b     *mendingNode
}

func newRestartFleet(t *testing.T, config ...string) *restartFleet {
	f, setup := &restartFleet{mendingFleet: newMendingFleet(t)}, RedisSetup{Dir: t.TempDir()}
	f.server = Must(StartRedisNode(setup, config...))(t)
	t.Cleanup(f.server.Close)
	f.url = setup.URL("", "", f.server)
	f.a, f.b = f.start(t.TempDir(), "", f.url), f.start(t.TempDir(), "", f.url)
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
func provedAfter(fault func(), nodes ...*mendingNode) {
	const proved, repairing = "has lost nothing", "may have lost data"
	var logged []int
	for _, n := range nodes {
		logged = append(logged, len(n.log.String()))
	}
	fault()
	for i, n := range nodes {
		says := func(text string) bool { return strings.Contains(n.log.String()[logged[i]:], text) }
		Eventually(n.T, "the node has decided", func() bool { return says(proved) || says("the store is repaired") })
		Equal(n.T, "it began a repair", says(repairing), false)
	}
}

func TestACleanRestartRebuildsNothing(t *testing.T) {
	f := newRestartFleet(t, "appendonly yes")
	for range 2 {
		provedAfter(f.restartCleanly, f.a, f.b)
	}
	Equal(t, "served afterwards", f.a.use(f.key, 100)+f.b.use(f.key, 1000), 170)
}

func TestANodeThatHasLeftIsNotWaitedForAfterARestart(t *testing.T) {
	f := newRestartFleet(t, "appendonly yes")
	f.b.Stop()
	provedAfter(f.restartCleanly, f.a)
	Equal(t, "served afterwards", f.a.use(f.key, 1000), 170)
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
	Check(t, f.b.shipper.Flush(t.Context()))
	repairedAfter(func() {
		f.b.Crash()
		f.restartCleanly()
	}, f.a)
	Equal(t, "served afterwards", f.a.use(f.key, 1000), 170)
}

func TestARestartFromAnOlderFileIsRepaired(t *testing.T) {
	f := newRestartFleet(t)
	repairedAfter(func() {
		Check(t, f.server.Client.Save(t.Context()).Err())
		Check(t, f.b.revokeFirstKey())
		f.server.Kill()
		Check(t, f.server.Restart())
	}, f.a, f.b)
	f.start(t.TempDir(), "", f.url).Refused(f.key, "/call", meter.InvalidKey)
	Equal(t, "calls", f.a.Quota("calls").Used, 30)
}

// Redis takes subscriptions while it loads. An org that asked it anything then would refuse until its next turn.
func TestNoRestingOrgAsksARedisThatIsStillLoading(t *testing.T) {
	f := newMendingFleet(t)
	setup := RedisSetup{Dir: t.TempDir()}
	server := Must(StartRedisNode(setup, "appendonly yes", "loading-process-events-interval-bytes 1024"))(t)
	t.Cleanup(server.Close)
	for i := range 100 {
		Check(t, server.Client.Set(t.Context(), fmt.Sprint("ballast", i), strings.Repeat("x", 1024), 0).Err())
	}
	Check(t, server.Client.ConfigSet(t.Context(), "rdbcompression", "no").Err())
	Check(t, server.Client.BgRewriteAOF(t.Context()).Err())
	Eventually(t, "the ballast is in the part that loads slowly", func() bool {
		return strings.Contains(server.Client.Info(t.Context(), "persistence").Val(), "aof_rewrite_in_progress:0")
	})
	n := f.start(t.TempDir(), "", setup.URL("", "", server))
	n.Serve(1, n.SignUp("huge"), "/call")
	n.Quota("calls") // its lease now has nothing to settle

	provedAfter(func() {
		Check(t, server.Stop())
		Check(t, server.Restart("--key-load-delay", "10000"))
	}, n)
	Equal(t, "an org found it away", strings.Contains(n.log.String(), "cannot reach the store"), false)
}
