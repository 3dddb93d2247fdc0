package redis_test

import (
	"fmt"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
)

// No pulse follows the write, and later writes reach the new server before any probe does.
func TestAStoreTellsWhetherARestartLostItsVeryLastWrite(t *testing.T) {
	t.Parallel()
	ctx, setup := t.Context(), RedisSetup{Dir: t.TempDir()}
	server := Must(StartRedisNode(setup))(t)
	t.Cleanup(server.Close)
	store := Must(redis.Open(ctx, setup.URL("", "", server)))(t)
	defer store.Close()
	probe := func() []bool {
		testimony := Must(store.Testify(ctx, "node", meter.Ref{Kind: "note", ID: "n"}))(t)
		return []bool{testimony.Kept, testimony.Lost}
	}
	Equal(t, "kept and lost, at the first probe", probe(), []bool{false, false})

	written, calls := 0, meter.Counter{Org: "acme", Meter: "calls", Window: "lifetime"}
	put := func(kind string) func() error {
		return func() error {
			written++
			return store.Put(ctx, rollup.Document{Scope: "acme", Kind: kind, ID: fmt.Sprint(written), Version: 1, Body: "{}"})
		}
	}
	for name, write := range map[string]func() error{
		"document": put("note"), "receipt": put(meter.ReceiptKind),
		"mark":   func() error { return store.Mark(ctx, "one", []meter.Mark{{}}) },
		"forget": func() error { return store.Forget(ctx, []meter.Counter{calls}) },
		"claim": func() error {
			claims := []meter.Claim{{Counter: calls, Holder: "node", Lease: 1}}
			store.Sync(ctx, claims, nil)
			return claims[0].Err
		},
	} {
		for _, lost := range []bool{false, true} {
			Check(t, server.Client.Save(ctx).Err())
			if Check(t, write()); !lost {
				Check(t, server.Client.Save(ctx).Err())
			}
			server.Kill()
			Check(t, server.Restart())
			Eventually(t, "the new server takes writes", func() bool { return write() == nil && server.Client.Ping(ctx).Err() == nil })
			Equal(t, fmt.Sprint("kept and lost, after a ", name, " that was lost: ", lost), probe(), []bool{!lost, lost})
			Equal(t, "kept and lost, at the next probe", probe(), []bool{true, false})
		}
	}
	trails := Must(server.Client.Keys(ctx, "*:trail:*").Result())(t)
	Equal(t, "numbers left in Redis", Must(server.Client.ZCard(ctx, trails[0]).Result())(t), 2)
}
