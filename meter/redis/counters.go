package redis

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/meter"
)

// keysPerCall keeps each run of a script under a millisecond.
const keysPerCall = 128

var (
	//go:embed claim.lua
	claimSource string
	//go:embed draw.lua
	drawSource string

	claimScript = goredis.NewScript(claimSource)
	drawScript  = goredis.NewScript(drawSource)
)

// A job is the work of a script on many keys, each with one packed argument and
// one packed answer. Starting a script costs as much as its work on a key.
type job struct {
	script    *goredis.Script
	constants []any
	keys      []string
	args      []any
	// answer gets the outcome for the key at an index.
	answer func(i int, packed string, err error)
}

// Sync sends every claim and draw in one pipeline.
func (s *Store) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	size := keysPerCall
	if s.sharded.Load() {
		size = 1
	}
	parts := slices.Concat(s.claimJob(claims).split(size), s.drawJob(draws).split(size))
	// Where Redis refuses a call for one of its keys, the others must not suffer.
	var singles []job
	for _, refused := range s.runJobs(ctx, parts) {
		singles = append(singles, refused.split(1)...)
	}
	s.runJobs(ctx, singles)
}

func (s *Store) claimJob(claims []meter.Claim) job {
	j := job{
		script: claimScript, constants: []any{s.channel, meter.SpareShare, meter.RecallQuiet.Milliseconds(), meter.HolderMemory.Milliseconds()},
		keys: make([]string, len(claims)), args: make([]any, len(claims)),
	}
	b := make([]byte, 0, 160*len(claims))
	for i := range claims {
		c := &claims[i]
		b = pack(packName(append(b[len(b):], "h:"...), c.Holder), c.Lease, c.Seq, c.Bound.Limit, c.Bound.Cap,
			c.Keep, c.Least, c.Need, c.Want, c.Answers, c.Awaits, c.GaveUpOn, c.TTL.Milliseconds(), c.NowMilli)
		for _, spent := range c.Spent {
			b = pack(b, spent.Allowance.Revision, spent.Allowance.SinceMilli, spent.Allowance.Units, spent.Total)
		}
		j.keys[i], j.args[i] = s.counterKey(c.Counter), b
	}
	j.answer = func(i int, packed string, err error) {
		if a := &claims[i].Award; err == nil {
			a.Runs, err = unpack(packed, &a.Count.Used, &a.Count.Overage, &a.Held, &a.Recall, &a.Answered, &a.Awaits, &a.Unanswered, &a.Silent, &a.Pool)
		}
		claims[i].Err = err
	}
	return j
}

func (s *Store) drawJob(draws []meter.Draw) job {
	j := job{
		script: drawScript, constants: []any{int64(meter.LoanShare), int64(meter.LoanMemory)},
		keys: make([]string, len(draws)), args: make([]any, len(draws)),
	}
	b := make([]byte, 0, 72*len(draws))
	for i := range draws {
		d := &draws[i]
		b = pack(packName(b[len(b):], d.Holder), d.Seq, int64(d.Interval), d.Burst, d.Need, d.Want, d.Floor, d.Keep)
		j.keys[i], j.args[i] = s.key(d.Org, "rate"), b
	}
	j.answer = func(i int, packed string, err error) {
		if d := &draws[i]; err == nil {
			_, err = unpack(packed, &d.Granted, &d.Lent, (*int64)(&d.Debt))
		}
		draws[i].Err = err
	}
	return j
}

func (j job) split(size int) (parts []job) {
	for from := 0; from < len(j.keys); from += size {
		to := min(from+size, len(j.keys))
		parts = append(parts, job{j.script, j.constants, j.keys[from:to], j.args[from:to],
			func(i int, packed string, err error) { j.answer(from+i, packed, err) }})
	}
	return parts
}

// runJobs answers every key, and returns the jobs of several that Redis refused.
func (s *Store) runJobs(ctx context.Context, jobs []job) (refused []job) {
	calls := make([]*call, len(jobs))
	for i, j := range jobs {
		calls[i] = &call{script: j.script, keys: j.keys, args: slices.Concat(j.constants, j.args)}
	}
	_ = s.run(ctx, calls...) // each has its own error
	for i, j := range jobs {
		answers, err := calls[i].reply.StringSlice()
		if _, replied := errors.AsType[goredis.Error](err); replied && len(j.keys) > 1 {
			refused = append(refused, j)
		}
		if goredis.HasErrorPrefix(err, "CROSSSLOT") {
			s.sharded.Store(true)
		}
		if len(answers) != len(j.keys) {
			answers = make([]string, len(j.keys))
		}
		for k, packed := range answers {
			j.answer(k, packed, err)
		}
	}
	return refused
}

// Counts reads counters without changing them.
func (s *Store) Counts(ctx context.Context, counters []meter.Counter) ([]meter.Reading, error) {
	pipe := s.client.Pipeline()
	cmds := make([]*goredis.SliceCmd, len(counters))
	for i, c := range counters {
		cmds[i] = pipe.HMGet(ctx, s.counterKey(c), "count")
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, err
	}
	readings := make([]meter.Reading, len(counters))
	for i, cmd := range cmds {
		packed, found := cmd.Val()[0].(string)
		if !found {
			continue
		}
		var held, recall, recalledAt int64
		runs, err := unpack(packed, &held, &recall, &recalledAt)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", s.counterKey(counters[i]), err)
		}
		readings[i].Runs = runs
		for _, run := range runs {
			readings[i].Count.Add(run.Total, run.Allowance.Units)
		}
	}
	return readings, nil
}

func (s *Store) counterKey(c meter.Counter) string {
	return s.prefix + ":{" + c.Org + "}:counter:" + c.Meter + ":" + c.Window
}

// counterAt undoes counterKey.
func (s *Store) counterAt(key string) (c meter.Counter, ok bool) {
	var rest string
	c.Org, rest, _ = strings.Cut(strings.TrimPrefix(key, s.prefix+":{"), "}:counter:")
	c.Meter, c.Window, ok = strings.Cut(rest, ":")
	return c, ok
}
