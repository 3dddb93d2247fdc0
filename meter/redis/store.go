// Package redis keeps a fleet's counters, rate limits and documents in Redis.
//
// Keys begin with a prefix and a hash tag, so that all of an org's are in one
// Cluster slot:
//
//	PREFIX:format                       the oldest format that a node may write; see format.go
//	PREFIX:{ORG}:counter:METER:WINDOW   see claim.lua
//	PREFIX:{ORG}:rate                   see draw.lua
//	PREFIX:{ORG}:docs:KIND              see put.lua; ORG is * for the installation's own
//	PREFIX:{ORG}:ids:KIND
//	PREFIX:{ORG}:receipt:KEY
//	PREFIX:{*}:checks:NODE              see repair.go; in format 1 it was pulse:NODE
//	PREFIX:{*}:trail:RANDOM             see trail.go
//	PREFIX:{*}:marks:GENERATION:HASH    see mark.lua
package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

	goredis "github.com/redis/go-redis/v9"
)

// Store is a [meter.Store] in Redis.
type Store struct {
	client  goredis.UniversalClient
	prefix  string
	channel string
	queue   chan *queuedCall
	closed  chan struct{}
	trail   *trail
	// sharded is set where one script cannot touch the keys of two orgs.
	sharded atomic.Bool
	// generation is that of new marks, as Redis last told it; see mark.lua.
	generation atomic.Int64
}

// Open connects to one server, a Sentinel group or a Cluster. The URL's option
// prefix lets several installations share a Redis; the default is "tollgate".
// It refuses one on which a node runs that this build cannot count with, and keeps such nodes out.
func Open(ctx context.Context, redisURL string) (*Store, error) {
	t, err := parseURL(redisURL)
	if err != nil {
		return nil, fmt.Errorf("the Redis URL: %w; %s", err, urlShapes)
	}
	// Channels, unlike keys, are shared by all of a server's databases.
	s := &Store{client: t.connect(), prefix: t.prefix, channel: fmt.Sprintf("%s:signals:%d", t.prefix, t.options.DB)}
	s.queue, s.closed = make(chan *queuedCall, maxBatch), make(chan struct{})
	s.trail = newTrail(s.key("", "trail:"))
	_, clustered := s.client.(*goredis.ClusterClient)
	s.sharded.Store(clustered)
	for range batchWorkers {
		go s.runBatches()
	}
	if err = s.checkFormat(ctx); err == nil {
		err = s.raiseFormat(ctx)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("the Redis at %s: %w", strings.Join(t.options.Addrs, ","), explain(err)), s.Close())
	}
	return s, nil
}

func (s *Store) key(scope, name string) string {
	return s.prefix + ":{" + cmp.Or(scope, "*") + "}:" + name
}

// Close ends the connections.
func (s *Store) Close() error {
	close(s.closed)
	return s.client.Close()
}

// go-redis prints to standard error what its callers also get as errors.
var quietDriver = sync.OnceFunc(func() { goredis.SetLogger(driverLog{}) })

type driverLog struct{}

func (driverLog) Printf(ctx context.Context, format string, args ...any) {
	slog.DebugContext(ctx, fmt.Sprintf(format, args...))
}
