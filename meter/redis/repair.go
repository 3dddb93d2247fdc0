package redis

import (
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
	calls := make([]*call, len(docs))
	for i, d := range docs {
		keys := []string{s.key(d.Scope, "docs:"+d.Kind), s.key(d.Scope, "ids:"+d.Kind)}
		calls[i] = &call{script: overwriteScript, keys: keys, args: []any{d.ID, d.Version, d.Body}}
	}
	return s.run(ctx, calls...)
}

// RestoreReceipts sends every receipt in one pipeline.
func (s *Store) RestoreReceipts(ctx context.Context, receipts []meter.Receipt) error {
	calls := make([]*call, len(receipts))
	for i, r := range receipts {
		key, _ := s.place(meter.Ref{Scope: r.Scope, Kind: r.Kind, ID: r.ID})
		calls[i] = new(command("set", key, "1 "+r.Body, "px", r.Life.Milliseconds()))
	}
	return s.run(ctx, calls...)
}

// Forget deletes counters in one pipeline.
func (s *Store) Forget(ctx context.Context, counters []meter.Counter) error {
	calls := make([]*call, len(counters))
	for i, c := range counters {
		calls[i] = new(command("del", s.counterKey(c)))
	}
	return s.run(ctx, calls...)
}

// Testify counts a node's pulse, reads a document and who is serving, and looks for this store's latest writes.
func (s *Store) Testify(ctx context.Context, node string, ref meter.Ref) (meter.Testimony, error) {
	pipe := s.client.Pipeline()
	if s.sharded.Load() {
		return s.testify(ctx, pipe, node, ref)
	}
	answered, err := s.trail.probe(ctx, pipe)
	if err != nil {
		return meter.Testimony{}, err
	}
	t, err := s.testify(ctx, pipe, node, ref)
	if err != nil {
		answered(nil)
		return meter.Testimony{}, err
	}
	answered(&t)
	return t, nil
}

func (s *Store) testify(ctx context.Context, pipe goredis.Pipeliner, node string, ref meter.Ref) (meter.Testimony, error) {
	key := s.key("", "checks:"+node)
	place, _ := s.place(ref)
	pulse, stored := pipe.Incr(ctx, key), pipe.HMGet(ctx, place, ref.ID)
	pipe.Expire(ctx, key, meter.PulseLife)
	// The server that took the write names itself. Another connection could be to a former primary.
	var self *goredis.StringCmd
	if _, clustered := s.client.(*goredis.ClusterClient); !clustered {
		self = pipe.Info(ctx, "server")
	}
	otherFailed := func(cmd goredis.Cmder) bool { return cmd != self && cmd.Err() != nil }
	if cmds, err := pipe.Exec(ctx); err != nil && (self == nil || !forbidden(self.Err()) || slices.ContainsFunc(cmds, otherFailed)) {
		return meter.Testimony{}, err
	}
	t := meter.Testimony{Pulse: pulse.Val(), Document: rollup.Document{Scope: ref.Scope, Kind: ref.Kind, ID: ref.ID}}
	var err error
	if value, found := stored.Val()[0].(string); found {
		t.Document = readValue(ref, value)
	} else {
		err = s.raiseFormat(ctx) // an emptied Redis has lost that too
	}
	if self != nil {
		t.Servers = runID.FindString(self.Val())
	} else if err == nil {
		t.Servers, err = s.clusterServers(ctx)
	}
	return t, err
}

// clusterServers changes with each restart and failover, and also when one
// primary is flushed, which a key on another would not show.
func (s *Store) clusterServers(ctx context.Context) (string, error) {
	var (
		mu  sync.Mutex
		all []string
	)
	err := s.eachPrimary(ctx, func(ctx context.Context, primary *goredis.Client) error {
		pipe := primary.Pipeline()
		server, commands := pipe.Info(ctx, "server"), pipe.Info(ctx, "commandstats")
		if _, err := pipe.Exec(ctx); forbidden(server.Err()) {
			return nil
		} else if err != nil {
			return err
		}
		flushed := flushes.FindAllString(commands.Val(), -1)
		slices.Sort(flushed)
		mu.Lock()
		defer mu.Unlock()
		all = append(all, runID.FindString(server.Val())+strings.Join(flushed, ","))
		return nil
	})
	slices.Sort(all)
	return strings.Join(all, " "), err
}

// forbidden reports that a command is denied or renamed. Without INFO, the pulse is left.
func forbidden(err error) bool {
	return goredis.HasErrorPrefix(err, "NOPERM") || goredis.HasErrorPrefix(err, "unknown command")
}
