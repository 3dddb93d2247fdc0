package redis

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/rate"
)

// Each script is a second writing of a rule in Go. Given the same random
// questions at the same times, both give the same answers and keep the same state.
func TestScriptsFollowTheirRulesInGo(t *testing.T) {
	s := Must(Open(t.Context(), Redis(t)))(t)
	t.Cleanup(func() { Check(t, s.Close()) })
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 9))
		compareClaims(t, s, random, counter.Counter{Org: fmt.Sprint(seed)}, seed%3 == 0)
		compareDraws(t, s, random, fmt.Sprint(seed))
	}
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func compareClaims(t *testing.T, s *Store, random *rand.Rand, name counter.Counter, rolling bool) {
	var (
		state   counter.State
		holders [4]counter.Claim
		now     = time.UnixMilli(1_800_000_000_000)
	)
	for i := range holders {
		holders[i] = counter.Claim{Counter: name, Holder: fmt.Sprint(i), Lease: 1, TTL: time.Hour, Replaces: i == 0 && !rolling}
	}
	for step := range 80 {
		now = now.Add(pick(random, 0, 0, 300*time.Millisecond, time.Second, 40*time.Minute, 3*time.Hour, 20*24*time.Hour))
		c := &holders[random.IntN(len(holders))]
		if c.Seq, c.Spent = max(1, c.Seq+random.Int64N(4)-1), slices.Clone(c.Spent); random.IntN(15) == 0 {
			c.Lease++
		}
		under := counter.Allowance{
			Revision: random.Int64N(30), SinceMilli: 1_800_000_000_000 + random.Int64N(2),
			Units: pick(random, catalog.Unlimited, 20, 40), Cap: pick(random, "", "", "0.002 15 5"),
		}
		if rolling {
			under, c.NowMilli = counter.Leaving(now, pick(random, time.Second, 50*time.Minute), true), now.UnixMilli()
		}
		if len(c.Spent) == 0 || random.IntN(3) > 0 {
			c.Spent = counter.AddRun(c.Spent, counter.Spending{Allowance: under, Total: 1})
		}
		if len(c.Spent) > 0 {
			c.Spent[random.IntN(len(c.Spent))].Total += random.Int64N(7) - 2
		}
		c.Bound = counter.Bound{Limit: pick(random, 0, 60+random.Int64N(100)), Cap: random.Int64N(10)}
		c.Keep, c.Least = pick(random, 0, random.Int64N(5)), pick(random, 0, random.Int64N(20))
		c.Need = c.Least + pick(random, 0, random.Int64N(10))
		c.Want = c.Need + pick(random, 0, random.Int64N(20))
		c.Answers, c.Awaits, c.GaveUpOn = random.Int64N(state.Recall+2), random.Int64N(state.Recall+2), random.Int64N(state.Recall+2)
		c.Amends, c.WantsRuns, c.Rebound = random.IntN(6) == 0, random.IntN(2) == 0, random.IntN(6) == 0

		inGo, inRedis := *c, []counter.Claim{*c}
		state.Apply(&inGo, now)
		s.runJobs(t.Context(), []job{s.claimJob(inRedis, now.UnixMilli())})
		Check(t, inRedis[0].Err)
		what := fmt.Sprintf("seed %s, step %d: %+v", name.Org, step, *c)
		Equal(t, what, inRedis[0].Award, inGo.Award)
		Equal(t, what, tidy(Must(s.Counts(t.Context(), []counter.Counter{name}))(t)[0]), tidy(state.Reading()))
	}
}

// tidy takes out the differences that mean nothing: the order of holders, and empty for nil.
func tidy(r counter.Reading) counter.Reading {
	r.Runs = append([]counter.Spending{}, r.Runs...)
	for i := range r.Holders {
		r.Holders[i].Spent = append([]counter.Spending{}, r.Holders[i].Spent...)
	}
	slices.SortFunc(r.Holders, func(a, b counter.Holder) int { return cmp.Compare(a.Name, b.Name) })
	return r
}

func compareDraws(t *testing.T, s *Store, random *rand.Rand, org string) {
	var bucket rate.Bucket
	now, interval := time.UnixMilli(1_800_000_000_000), time.Millisecond
	for step := range int64(40) {
		if now = now.Add(pick(random, 0, 1500*time.Microsecond, 40*time.Millisecond, 4*time.Minute)); random.IntN(10) == 0 {
			interval = pick(random, time.Millisecond, 7*time.Millisecond, time.Hour)
		}
		d := rate.Draw{
			Org: org, Interval: interval, Burst: pick[int64](random, 10, 200), Need: random.Int64N(8), Floor: random.Int64N(8),
			Holder: pick(random, "", "a", "b"), Seq: step - random.Int64N(3), Keep: random.Int64N(10),
		}
		d.Want = d.Need + random.Int64N(30)
		inRedis := []rate.Draw{d}
		bucket.Draw(&d, now)
		s.runJobs(t.Context(), []job{s.drawJob(inRedis, now.UnixMicro())})
		Equal(t, fmt.Sprintf("seed %s, draw %d", org, step), inRedis[0], d)
	}
}
