package redis

import (
	"context"
	"crypto/rand"
	"slices"
	"strconv"
	"sync"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/meter"
)

// maxTrail bounds the numbers that wait to be looked for.
const maxTrail = 8192

// A trail tells whether Redis still has every write that it confirmed to this process.
//
// Each pipeline that writes ends by adding a number of its own to a sorted set.
// A server loses only its latest writes, whether it starts from a file or was a
// replica, so if it has the number it has the pipeline. Each probe looks for the
// numbers since the last probe, and its own then stands for them all.
// That proves nothing of other servers, so no trail is laid in a Cluster.
type trail struct {
	key     string
	probing chan struct{} // held for each probe

	mu        sync.Mutex
	last      int64
	sent      []int64 // in order; not answered yet
	confirmed []int64
	started   bool // by the first probe; without probes no trail is laid
	broken    bool // since the last probe a write has been confirmed that left no number
}

func newTrail(key string) *trail {
	return &trail{key: key + rand.Text()[:13], probing: make(chan struct{}, 1)}
}

// follow ends a pipeline with a number. The caller then says whether any of its writes was confirmed.
func (t *trail) follow(ctx context.Context, pipe goredis.Pipeliner) (answered func(wrote bool)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.started {
		return func(bool) {}
	}
	if len(t.confirmed) >= maxTrail {
		return func(wrote bool) { t.answered(0, wrote, false) }
	}
	t.last++
	number := t.last
	t.sent = append(t.sent, number)
	added := pipe.ZAdd(ctx, t.key, goredis.Z{Score: float64(number), Member: number})
	return func(wrote bool) { t.answered(number, wrote, added.Err() == nil) }
}

func (t *trail) answered(number int64, wrote, added bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sent = slices.DeleteFunc(t.sent, func(n int64) bool { return n == number })
	if wrote && added {
		t.confirmed = append(t.confirmed, number)
	}
	t.broken = t.broken || (wrote && !added)
}

// probe adds its commands to a pipeline. Its caller then gives it the testimony
// to fill in, or nil if the pipeline failed.
func (t *trail) probe(ctx context.Context, pipe goredis.Pipeliner) (answered func(*meter.Testimony), err error) {
	select {
	case t.probing <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	t.mu.Lock()
	sought, broken := make([]string, len(t.confirmed)), t.broken || !t.started
	for i, number := range t.confirmed {
		sought[i] = strconv.FormatInt(number, 10)
	}
	oldest := slices.Min(slices.Concat(t.confirmed, t.sent, []int64{t.last + 1}))
	t.started, t.broken = true, false
	t.mu.Unlock()

	var found *goredis.FloatSliceCmd
	if len(sought) > 0 {
		found = pipe.ZMScore(ctx, t.key, sought...)
	}
	pipe.ZRemRangeByScore(ctx, t.key, "-inf", "("+strconv.FormatInt(oldest, 10))
	own := t.follow(ctx, pipe)
	pipe.Expire(ctx, t.key, meter.PulseLife)
	return func(testimony *meter.Testimony) {
		defer func() { <-t.probing }()
		defer own(testimony != nil)
		t.mu.Lock()
		defer t.mu.Unlock()
		if testimony == nil {
			t.broken = t.broken || broken
			return
		}
		t.confirmed = slices.Delete(t.confirmed, 0, len(sought))
		testimony.Lost = found != nil && slices.Contains(found.Val(), 0) // no number is 0
		testimony.Kept = !testimony.Lost && !broken
	}, nil
}
