package meter_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
)

func claim(f *Fleet, c meter.Claim) meter.Award {
	f.T.Helper()
	claims := []meter.Claim{c}
	f.Store.Sync(f.T.Context(), claims, nil)
	Check(f.T, claims[0].Err)
	return claims[0].Award
}

func spent(total int64) []meter.Spending {
	return []meter.Spending{{Allowance: meter.Allowance{Units: catalog.Unlimited}, Total: total}}
}

func TestRepeatedAndLateClaimsChangeNothing(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		first := meter.Claim{
			Counter: meter.Counter{Org: "acme", Meter: "calls", Window: "w"}, Holder: "a", Lease: 1, Seq: 1,
			Bound: meter.Bound{Limit: 90}, Least: 1, Need: 10, Want: 50,
		}
		Equal(t, "need and an eighth of the rest", claim(f, first), meter.Award{Held: 20, Pool: 90})
		second := first
		second.Seq, second.Spent, second.Least, second.Need, second.Want = 2, spent(15), 0, 0, 5
		want := meter.Award{Count: meter.Count{Used: 15}, Held: 5}
		Equal(t, "pool", claim(f, second).Pool, 75)
		for _, c := range []meter.Claim{second, first} {
			Equal(t, "award", claim(f, c), want)
		}

		// A failover lost the claim that closed lease 1; it may have spent all it held.
		next := second
		next.Lease, next.Seq, next.Spent, next.Want = 2, 1, spent(1), 0
		Equal(t, "award", claim(f, next), meter.Award{Count: meter.Count{Used: 21}, Pool: 69})
	})
}

func TestTheLargestLimitIsExact(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		const most = catalog.MaxLimit
		Equal(t, "award", claim(f, meter.Claim{
			Counter: meter.Counter{Org: "acme"}, Holder: "a", Lease: 1, Seq: 1, Bound: meter.Bound{Limit: most, Cap: most},
			Spent: []meter.Spending{{Allowance: meter.Allowance{Units: most}, Total: 2*most - 1}}, Least: 1, Need: 2, Want: 2,
		}), meter.Award{Count: meter.Count{Used: 2*most - 1, Overage: most - 1}, Held: 1, Pool: 1})
	})
}

func TestDrawsNeverPassTheBurst(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		draw := func(need, want int64) int64 {
			draws := []meter.Draw{{Org: "acme", Interval: time.Hour + 1, Burst: 10, Floor: 5, Need: need, Want: want}}
			f.Store.Sync(t.Context(), nil, draws)
			Check(t, draws[0].Err)
			return draws[0].Granted
		}
		Equal(t, "granted", []int64{draw(1, 3), draw(1, 9), draw(1, 9), draw(9, 9), draw(1, 1)}, []int64{3, 2, 1, 4, 0})
	})
}

func TestLoansShareFiftyMillisecondsOfARate(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		lent := func(holder string, seq, keep int64) int64 {
			draws := []meter.Draw{{Org: "acme", Interval: time.Millisecond, Burst: 1000, Floor: 500, Need: 1, Want: 1, Holder: holder, Seq: seq, Keep: keep}}
			f.Store.Sync(t.Context(), nil, draws)
			Check(t, draws[0].Err)
			Equal(t, "granted", draws[0].Granted, 1)
			return draws[0].Lent
		}
		Equal(t, "half of what is left", []int64{lent("a", 2, 0), lent("b", 1, 0), lent("c", 1, 0), lent("", 0, 0)}, []int64{25, 13, 6, 0})
		Equal(t, "a late draw, and a repeated one", []int64{lent("a", 1, 0), lent("a", 2, 0)}, []int64{0, 16})
		Equal(t, "beside the larger of the two answers", lent("d", 1, 0), 3)
		Equal(t, "topped up, and kept only as far as there is room", []int64{lent("a", 3, 5), lent("e", 1, 40), lent("f", 1, 0)}, []int64{14, 14, 0})
	})
}

func TestABrokenCounterFailsOnlyItsOwnClaim(t *testing.T) {
	f := NewFleet(t, "redis")
	client, prefix := RedisClient(t, f.RedisURL)
	Check(t, client.Set(t.Context(), prefix+":{1}:counter:calls:w", "not a hash", 0).Err())
	claims := make([]meter.Claim, 300)
	for i := range claims {
		claims[i] = meter.Claim{Counter: meter.Counter{Org: fmt.Sprint(i), Meter: "calls", Window: "w"}, Holder: "a", Lease: 1, Seq: 1, Spent: spent(int64(i))}
	}
	f.Store.Sync(t.Context(), claims, nil)
	Fails(t, claims[1].Err, "WRONGTYPE")
	for i, c := range claims {
		if i != 1 {
			Check(t, c.Err)
			Equal(t, "used", c.Award.Count.Used, int64(i))
		}
	}
}

func TestDocumentsChangeByCompareAndSet(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		doc := func(id string, version int64, body string) rollup.Document {
			return rollup.Document{Scope: "acme", Kind: "note", ID: id, Version: version, Body: body}
		}
		ctx := t.Context()
		for range 2 {
			Check(t, f.Store.Put(ctx, doc("a", 1, "one two"), doc("c", 1, "three")))
		}
		for _, stale := range []rollup.Document{doc("a", 1, "other"), doc("a", 3, "skipped")} {
			Equal(t, "conflict", errors.Is(f.Store.Put(ctx, doc("b", 1, "half"), stale), meter.ErrConflict), true)
		}
		Equal(t, "stored", Must(f.Store.Get(ctx, meter.Ref{Scope: "acme", Kind: "note", ID: "b"}, meter.Ref{Scope: "acme", Kind: "note", ID: "a"}))(t),
			[]rollup.Document{doc("b", 0, ""), doc("a", 1, "one two")})

		Check(t, f.Store.Put(ctx, doc("a", 2, "new"), doc("b", 1, "whole")))
		list := func(q meter.ListQuery) (ids string) {
			q.Kind, q.Limit = "note", 2
			for _, d := range Must(f.Store.List(ctx, q))(t) {
				ids += d.ID
			}
			return ids
		}
		Equal(t, "pages", []string{
			list(meter.ListQuery{Scope: "acme"}), list(meter.ListQuery{Scope: "acme", After: "b"}),
			list(meter.ListQuery{Scope: "acme", Descending: true}), list(meter.ListQuery{Scope: "acme", Descending: true, After: "b"}),
			list(meter.ListQuery{Scope: "globex"}),
		}, []string{"ab", "c", "cb", "a", ""})

		Equal(t, "stale deletion", errors.Is(f.Store.Put(ctx, doc("a", 2, "")), meter.ErrConflict), true)
		for range 2 {
			Check(t, f.Store.Put(ctx, doc("a", 3, "")))
		}
		Equal(t, "after a deletion", list(meter.ListQuery{Scope: "acme"}), "bc")
	})
}

func TestANewerRedisFormatIsRefused(t *testing.T) {
	url := Redis(t)
	client, prefix := RedisClient(t, url)
	Check(t, client.Set(t.Context(), prefix+":format", 3, 0).Err())
	_, err := redis.Open(t.Context(), url)
	Fails(t, err, "format 3", "newer Tollgate")
}

func TestARollingCounterLetsGoOfALongSilentHolder(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		dead := meter.Claim{
			Counter: meter.Counter{Org: "acme"}, TTL: time.Hour, NowMilli: 1, Holder: "dead", Lease: 1, Seq: 1,
			Bound: meter.Bound{Limit: 10}, Least: 10, Need: 10, Want: 10,
		}
		live := dead
		live.Holder = "live"
		Equal(t, "held", []int64{claim(f, dead).Held, claim(f, live).Held}, []int64{10, 0})

		f.Clock.Advance(5 * time.Millisecond)
		time.Sleep(5 * time.Millisecond) // Redis has a clock of its own
		live.Seq, live.TTL = 2, time.Millisecond
		Equal(t, "held", claim(f, live).Held, 10)
	})
}
