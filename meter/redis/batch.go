package redis

import (
	"context"
	"errors"
	"runtime"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

const (
	batchWorkers = 2
	maxBatch     = 256
	batchTimeout = 2 * time.Second
)

var errClosed = errors.New("the store is closed")

// A queuedCall is one of many small ones that share a pipeline. Alone, each
// would cost more in system calls, here and in Redis, than in work.
type queuedCall struct {
	call
	done chan struct{}
}

// runBatched returns once the call's results are filled in. After an error it
// may still run, and its results must not be read.
func (s *Store) runBatched(ctx context.Context, c call) error {
	q := &queuedCall{c, make(chan struct{})}
	for queue := s.queue; ; {
		select {
		case queue <- q:
			queue = nil
		case <-q.done:
			return *c.err
		case <-ctx.Done():
			return ctx.Err()
		case <-s.closed:
			return errClosed
		}
	}
}

// ask batches a plain command that answers yes or no. It costs Redis a fraction
// of what the smallest script does.
func (s *Store) ask(ctx context.Context, command ...any) (bool, error) {
	yes := new(int64)
	err := s.runBatched(ctx, call{args: command, results: []*int64{yes}, err: new(error)})
	return err == nil && *yes == 1, err
}

func yesOrNo(cmd *goredis.Cmd) (int64, error) {
	switch answer, err := cmd.Result(); {
	case errors.Is(err, goredis.Nil):
		return 0, nil
	case answer == "OK":
		return 1, nil
	default:
		return cmd.Int64()
	}
}

func (s *Store) runBatches() {
	var (
		batch []*queuedCall
		calls []call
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
			calls = append(calls, q.call)
		}
		ctx, cancel := context.WithTimeout(context.Background(), batchTimeout)
		s.runAll(ctx, calls)
		cancel()
		for _, q := range batch {
			close(q.done)
		}
	}
}
