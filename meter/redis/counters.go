package redis

import (
	"context"
	_ "embed"
	"fmt"
	"strconv"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/meter"
)

var (
	//go:embed claim.lua
	claimSource string
	//go:embed draw.lua
	drawSource string

	claimScript = goredis.NewScript(claimSource)
	drawScript  = goredis.NewScript(drawSource)
)

// A call is one run of a script, and where its answer goes.
type call struct {
	script  *goredis.Script
	keys    []string
	args    []any
	results []*int64
	runs    *[]meter.Spending // takes the values after the results
	err     *error
}

// Sync sends every claim and draw in one pipeline.
func (s *Store) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	calls := make([]call, 0, len(claims)+len(draws))
	for i := range claims {
		c := &claims[i]
		args := []any{
			c.Holder, s.channel, encodeSignal(meter.Signal{Counter: c.Counter}), c.Lease, c.Seq,
			c.Bound.Limit, c.Bound.Cap, c.Keep, c.Least, c.Need, c.Want, c.Answers, c.Awaits, c.GaveUpOn, c.TTL.Milliseconds(),
			meter.SpareShare, meter.RecallQuiet.Milliseconds(), meter.HolderMemory.Milliseconds(), c.NowMilli,
		}
		for _, spent := range c.Spent {
			args = append(args, spent.Allowance.Revision, spent.Allowance.SinceMilli, spent.Allowance.Units, spent.Total)
		}
		g := &c.Award
		calls = append(calls, call{claimScript, []string{s.counterKey(c.Counter)}, args,
			[]*int64{&g.Count.Used, &g.Count.Overage, &g.Held, &g.Recall, &g.Answered, &g.Awaits, &g.Unanswered, &g.Silent, &g.Pool}, &g.Runs, &c.Err})
	}
	for i := range draws {
		d := &draws[i]
		calls = append(calls, call{drawScript, []string{s.key(d.Org, "rate")},
			[]any{int64(d.Interval / time.Nanosecond), d.Burst, d.Need, d.Want, d.Floor},
			[]*int64{&d.Granted, (*int64)(&d.Debt)}, new([]meter.Spending), &d.Err})
	}
	s.runAll(ctx, calls)
}

func (s *Store) runAll(ctx context.Context, calls []call) {
	// A Redis that has restarted has forgotten the scripts.
	if unknown := s.run(ctx, calls, (*goredis.Script).EvalSha); len(unknown) > 0 {
		s.run(ctx, unknown, (*goredis.Script).Eval)
	}
}

type evaluator func(*goredis.Script, context.Context, goredis.Scripter, []string, ...any) *goredis.Cmd

func (s *Store) run(ctx context.Context, calls []call, eval evaluator) (unknown []call) {
	pipe := s.client.Pipeline()
	cmds := make([]*goredis.Cmd, len(calls))
	for i, c := range calls {
		if c.script == nil {
			cmds[i] = pipe.Do(ctx, c.args...)
		} else {
			cmds[i] = eval(c.script, ctx, pipe, c.keys, c.args...)
		}
	}
	_, _ = pipe.Exec(ctx) // each command has its own error
	for i, c := range calls {
		if c.script == nil {
			*c.results[0], *c.err = yesOrNo(cmds[i])
			continue
		}
		values, err := cmds[i].Int64Slice()
		if err == nil && len(values) < len(c.results) {
			err = fmt.Errorf("a script returned %d values in place of %d", len(values), len(c.results))
		}
		if *c.err = err; err == nil {
			for j, result := range c.results {
				*result = values[j]
			}
			*c.runs = spendings(values[len(c.results):])
		} else if goredis.HasErrorPrefix(err, "NOSCRIPT") {
			unknown = append(unknown, c)
		}
	}
	return unknown
}

// Counts reads counters without changing them.
func (s *Store) Counts(ctx context.Context, counters []meter.Counter) ([]meter.Reading, error) {
	pipe := s.client.Pipeline()
	cmds := make([]*goredis.SliceCmd, len(counters))
	for i, c := range counters {
		cmds[i] = pipe.HMGet(ctx, s.counterKey(c), "used", "overage", "runs")
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, err
	}
	readings := make([]meter.Reading, len(counters))
	for i, cmd := range cmds {
		var fields struct {
			Used    int64  `redis:"used"`
			Overage int64  `redis:"overage"`
			Runs    string `redis:"runs"`
		}
		if err := cmd.Scan(&fields); err != nil {
			return nil, err
		}
		var numbers []int64
		for word := range strings.FieldsSeq(fields.Runs) {
			n, err := strconv.ParseInt(word, 10, 64)
			if err != nil {
				return nil, fmt.Errorf("the counter %s is unreadable: %w", s.counterKey(counters[i]), err)
			}
			numbers = append(numbers, n)
		}
		readings[i] = meter.Reading{Count: meter.Count{Used: fields.Used, Overage: fields.Overage}, Runs: spendings(numbers)}
	}
	return readings, nil
}

func spendings(numbers []int64) (all []meter.Spending) {
	for n := numbers; len(n) >= 4; n = n[4:] {
		all = append(all, meter.Spending{Allowance: meter.Allowance{Revision: n[0], SinceMilli: n[1], Units: n[2]}, Total: n[3]})
	}
	return all
}

func (s *Store) counterKey(c meter.Counter) string {
	return s.key(c.Org, "counter:"+c.Meter+":"+c.Window)
}
