package redis

import (
	"cmp"
	"context"
	_ "embed"
	"regexp"
	"slices"
	"strings"
	"sync"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

var (
	//go:embed overwrite.lua
	overwriteSource string
	overwriteScript = goredis.NewScript(overwriteSource)

	runID   = regexp.MustCompile(`run_id:\w+`)
	flushes = regexp.MustCompile(`cmdstat_flush(all|db):calls=[1-9]\d*`)
)

// Overwrite sends every document in one pipeline.
func (s *Store) Overwrite(ctx context.Context, docs []rollup.Document) error {
	calls, errs := make([]call, len(docs)), make([]error, len(docs))
	for i, d := range docs {
		keys := []string{s.key(d.Scope, "docs:"+d.Kind), s.key(d.Scope, "ids:"+d.Kind)}
		calls[i] = call{script: overwriteScript, keys: keys, args: []any{d.ID, d.Version, d.Body}, runs: new([]meter.Spending), err: &errs[i]}
	}
	s.runAll(ctx, calls)
	return cmp.Or(errs...)
}

// Forget deletes counters in one pipeline.
func (s *Store) Forget(ctx context.Context, counters []meter.Counter) error {
	pipe := s.client.Pipeline()
	for _, c := range counters {
		pipe.Del(ctx, s.counterKey(c))
	}
	_, err := pipe.Exec(ctx)
	return err
}

// Testify counts a node's pulse, and reads a document and who is serving.
func (s *Store) Testify(ctx context.Context, node string, ref meter.Ref) (meter.Testimony, error) {
	pipe, key := s.client.Pipeline(), s.key("", "pulse:"+node)
	place, _ := s.place(ref)
	pulse, stored := pipe.Incr(ctx, key), pipe.HMGet(ctx, place, ref.ID)
	pipe.Expire(ctx, key, meter.PulseLife)
	if _, err := pipe.Exec(ctx); err != nil {
		return meter.Testimony{}, err
	}
	t := meter.Testimony{Pulse: pulse.Val(), Document: rollup.Document{Scope: ref.Scope, Kind: ref.Kind, ID: ref.ID}}
	var err error
	if value, found := stored.Val()[0].(string); found {
		err = readValue(&t.Document, value)
	} else {
		err = s.checkFormat(ctx) // an emptied Redis has lost that too
	}
	if err == nil {
		t.Servers, err = s.servers(ctx)
	}
	return t, err
}

// servers changes with each restart and failover. In a Cluster it also changes
// when one primary is flushed, which a key on another would not show.
func (s *Store) servers(ctx context.Context) (string, error) {
	_, clustered := s.client.(*goredis.ClusterClient)
	var (
		mu  sync.Mutex
		all []string
	)
	err := s.eachPrimary(ctx, func(ctx context.Context, primary *goredis.Client) error {
		var flushed string
		id, err := infoMatching(ctx, primary, "server", runID)
		if clustered && err == nil {
			flushed, err = infoMatching(ctx, primary, "commandstats", flushes)
		}
		mu.Lock()
		defer mu.Unlock()
		all = append(all, id+flushed)
		return err
	})
	slices.Sort(all)
	return strings.Join(all, " "), err
}

// infoMatching is empty where INFO is forbidden or renamed, which leaves the pulse.
func infoMatching(ctx context.Context, server goredis.Cmdable, section string, pattern *regexp.Regexp) (string, error) {
	info, err := server.Info(ctx, section).Result()
	if goredis.HasErrorPrefix(err, "NOPERM") || goredis.HasErrorPrefix(err, "unknown command") {
		return "", nil
	}
	found := pattern.FindAllString(info, -1)
	slices.Sort(found)
	return strings.Join(found, ","), err
}
