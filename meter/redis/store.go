// Package redis keeps a fleet's counters, rate limits and documents in Redis.
//
// Keys begin with a prefix and a hash tag, so that all of an org's are in one
// Cluster slot:
//
//	PREFIX:format                       the version of this layout
//	PREFIX:{ORG}:counter:METER:WINDOW   see claim.lua
//	PREFIX:{ORG}:rate                   see draw.lua
//	PREFIX:{ORG}:docs:KIND              see put.lua; ORG is * for the installation's own
//	PREFIX:{ORG}:ids:KIND
//	PREFIX:{ORG}:receipt:KEY
//	PREFIX:{*}:marks:GENERATION:HASH    see mark.lua
package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"regexp"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

const format = 1

var validPrefix = regexp.MustCompile(`^[A-Za-z0-9_.:-]+$`)

// Store is a [meter.Store] in Redis.
type Store struct {
	client  *goredis.Client
	prefix  string
	channel string
	queue   chan *queuedCall
	closed  chan struct{}
}

// Open connects to a go-redis URL. Its own parameter, prefix, lets several
// installations share a Redis; the default is "tollgate".
func Open(ctx context.Context, redisURL string) (*Store, error) {
	options, prefix, err := parseURL(redisURL)
	if err != nil {
		return nil, err
	}
	quietDriver()
	// Channels, unlike keys, are shared by all of a server's databases.
	s := &Store{client: goredis.NewClient(options), prefix: prefix, channel: fmt.Sprintf("%s:signals:%d", prefix, options.DB)}
	s.queue, s.closed = make(chan *queuedCall, maxBatch), make(chan struct{})
	for range batchWorkers {
		go s.runBatches()
	}
	if err := s.checkFormat(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("the Redis at %s: %w", options.Addr, err), s.Close())
	}
	return s, nil
}

func parseURL(redisURL string) (options *goredis.Options, prefix string, err error) {
	const shape = "write it as redis://host:6379/0, or rediss:// for TLS, with any password percent-encoded"
	u, err := url.Parse(redisURL)
	if err != nil || (u.Scheme != "redis" && u.Scheme != "rediss" && u.Scheme != "unix") {
		return nil, "", errors.New("the Redis URL: it cannot be read; " + shape) // the parser's message would quote the password
	}
	query := u.Query()
	if prefix = cmp.Or(query.Get("prefix"), "tollgate"); !validPrefix.MatchString(prefix) {
		return nil, "", fmt.Errorf("the Redis prefix %q: it must be made of letters, digits and _ . : -", prefix)
	}
	query.Del("prefix")
	u.RawQuery = query.Encode()
	if options, err = goredis.ParseURL(u.String()); err != nil {
		return nil, "", fmt.Errorf("the Redis URL: %w; %s", err, shape)
	}
	options.ContextTimeoutEnabled = true
	options.DialTimeout = cmp.Or(options.DialTimeout, 2*time.Second)
	options.DialerRetries = 1 // a command's own retries dial again
	options.PoolSize = cmp.Or(options.PoolSize, 32)
	options.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return options, prefix, nil
}

func (s *Store) checkFormat(ctx context.Context) error {
	key := s.prefix + ":format"
	if err := s.client.SetNX(ctx, key, format, 0).Err(); err != nil {
		return err
	}
	stored, err := s.client.Get(ctx, key).Int()
	if err == nil && stored > format {
		return fmt.Errorf("it holds format %d and this build knows up to %d; run the newer Tollgate that wrote it", stored, format)
	}
	return err
}

func (s *Store) key(scope, name string) string {
	return s.prefix + ":{" + cmp.Or(scope, "*") + "}:" + name
}

// Ping reports whether Redis answers.
func (s *Store) Ping(ctx context.Context) error { return s.client.Ping(ctx).Err() }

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
