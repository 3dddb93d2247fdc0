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
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// keysPerCall keeps each run of a script under a millisecond.
const keysPerCall = 128

// holderField and a holder's name make its field in a counter's hash.
const holderField = "h:"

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
	parts := slices.Concat(s.claimJob(claims, 0).split(size), s.drawJob(draws, 0).split(size))
	// Where Redis refuses a call for one of its keys, the others must not suffer.
	var singles []job
	for _, refused := range s.runJobs(ctx, parts) {
		singles = append(singles, refused.split(1)...)
	}
	s.runJobs(ctx, singles)
}

// claimJob, like drawJob, goes by the clock of Redis unless it is given a time.
func (s *Store) claimJob(claims []meter.Claim, nowMilli int64) job {
	j := job{
		script: claimScript, keys: make([]string, len(claims)), args: make([]any, len(claims)),
		constants: []any{s.channel, nowMilli, counter.SpareShare, counter.RecallQuiet.Milliseconds(), counter.HolderMemory.Milliseconds(), counter.MostRuns},
	}
	b := make([]byte, 0, 160*len(claims))
	for i := range claims {
		c := &claims[i]
		b = packFlags(packName(append(b[len(b):], holderField...), c.Holder), c.Amends, c.Replaces, c.WantsRuns, c.Rebound)
		b = pack(b, c.Lease, c.Seq, c.Bound.Limit, c.Bound.Cap,
			c.Keep, c.Least, c.Need, c.Want, c.Answers, c.Awaits, c.GaveUpOn, c.TTL.Milliseconds(), c.NowMilli)
		for i := range c.Spent {
			b = packSpending(b, &c.Spent[i])
		}
		j.keys[i], j.args[i] = s.counterKey(c.Counter), b
	}
	j.answer = func(i int, packed string, err error) {
		if a := &claims[i].Award; err == nil {
			a.Runs, err = unpack(packed, &a.Count.Used, &a.Count.Overage, &a.Held, &a.Recall, &a.Answered, &a.Awaits, &a.Unanswered, &a.Silent, &a.Pool)
		}
		claims[i].Err = explain(err)
	}
	return j
}

func (s *Store) drawJob(draws []meter.Draw, nowMicro int64) job {
	j := job{
		script: drawScript, constants: []any{nowMicro, int64(meter.LoanShare), int64(meter.LoanMemory)},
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
		draws[i].Err = explain(err)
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
	cmds := make([]*goredis.MapStringStringCmd, len(counters))
	for i, c := range counters {
		cmds[i] = pipe.HGetAll(ctx, s.counterKey(c))
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, err
	}
	readings := make([]meter.Reading, len(counters))
	for i, cmd := range cmds {
		if err := readCounter(&readings[i], cmd.Val()); err != nil {
			return nil, fmt.Errorf("%s: %w", s.counterKey(counters[i]), err)
		}
	}
	return readings, nil
}

func readCounter(r *meter.Reading, fields map[string]string) (err error) {
	var unused int64
	for field, packed := range fields {
		if name, isHolder := strings.CutPrefix(field, holderField); isHolder {
			h := counter.Holder{Name: name}
			h.Spent, err = unpack(packed, &h.Lease, &h.Seq, &h.Held, &unused, &unused)
			r.Holders = append(r.Holders, h)
		} else {
			r.Runs, err = unpack(packed, &unused, &unused, &unused)
		}
		if err != nil {
			return err
		}
	}
	r.Count = counter.CountOf(r.Runs)
	return nil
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
