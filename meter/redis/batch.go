package redis

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"slices"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

const (
	batchWorkers = 2
	maxBatch     = 256
	batchTimeout = 2 * time.Second
)

var errClosed = errors.New("the store is closed")

// A call is one run of a script, or without one a plain command.
type call struct {
	script *goredis.Script
	keys   []string
	args   []any
	reply  *goredis.Cmd
}

// run sends calls in one pipeline, fills in their replies and returns the first error.
func (s *Store) run(ctx context.Context, calls ...*call) (err error) {
	s.send(ctx, calls, (*goredis.Script).EvalSha)
	var unknown []*call // a Redis that has restarted has forgotten the scripts
	for _, c := range calls {
		if goredis.HasErrorPrefix(c.reply.Err(), "NOSCRIPT") {
			unknown = append(unknown, c)
		}
	}
	s.send(ctx, unknown, (*goredis.Script).Eval)
	for _, c := range calls {
		err = cmp.Or(err, c.reply.Err())
	}
	return err
}

type evaluator func(*goredis.Script, context.Context, goredis.Scripter, []string, ...any) *goredis.Cmd

func (s *Store) send(ctx context.Context, calls []*call, eval evaluator) {
	if len(calls) == 0 {
		return
	}
	pipe := s.client.Pipeline()
	for _, c := range calls {
		if c.script == nil {
			c.reply = pipe.Do(ctx, c.args...)
		} else {
			c.reply = eval(c.script, ctx, pipe, c.keys, c.args...)
		}
	}
	answered := s.trail.follow(ctx, pipe)
	_, _ = pipe.Exec(ctx) // each command has its own error
	answered(slices.ContainsFunc(calls, func(c *call) bool { return c.reply.Err() == nil || errors.Is(c.reply.Err(), goredis.Nil) }))
}

// A queuedCall is one of many small ones that share a pipeline. Alone, each
// would cost more in system calls, here and in Redis, than in work.
type queuedCall struct {
	call
	done chan struct{}
}

// ask batches a call that answers yes or no. After an error it may still run.
func (s *Store) ask(ctx context.Context, c call) (bool, error) {
	q := &queuedCall{c, make(chan struct{})}
	for queue := s.queue; ; {
		select {
		case queue <- q:
			queue = nil
		case <-q.done:
			answer, err := q.reply.Result()
			if errors.Is(err, goredis.Nil) {
				err = nil
			}
			return answer == "OK" || answer == int64(1), err
		case <-ctx.Done():
			return false, ctx.Err()
		case <-s.closed:
			return false, errClosed
		}
	}
}

// command costs Redis a fraction of what the smallest script does.
func command(args ...any) call { return call{args: args} }

func (s *Store) runBatches() {
	var (
		batch []*queuedCall
		calls []*call
	)
	for {
		select {
		case first := <-s.queue:
			batch, calls = append(batch[:0], first), calls[:0]
		case <-s.closed:
			return
		}
		runtime.Gosched() // lets callers that are ready to run join in
		for more := true; more && len(batch) < maxBatch; {
			select {
			case next := <-s.queue:
				batch = append(batch, next)
			default:
				more = false
			}
		}
		for _, q := range batch {
			calls = append(calls, &q.call)
		}
		ctx, cancel := context.WithTimeout(context.Background(), batchTimeout)
		_ = s.run(ctx, calls...) // each has its own error
		cancel()
		for _, q := range batch {
			close(q.done)
		}
	}
}
