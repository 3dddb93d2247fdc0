package redis

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/internal/roster"
)

// A node of format 1 is on no list. It adds to a key of its own four times a second, and renews its expiry.
const (
	format1Pulse = "pulse:"
	// One whose key is older than format1Recent, by Redis's clock, is not waited for.
	format1Recent  = 30 * time.Second
	format1Silence = 3 * time.Second
	format1Poll    = 100 * time.Millisecond
)

// formatKey has the oldest format that a node may write here. A build of an older one does not start.
func (s *Store) formatKey() string { return s.prefix + ":format" }

// checkFormat says whether this build may use the store beside the nodes that do. It changes nothing.
func (s *Store) checkFormat(ctx context.Context) error {
	stored, err := s.client.Get(ctx, s.formatKey()).Int()
	if err != nil && !errors.Is(err, goredis.Nil) {
		return err
	}
	if err := roster.CheckFormats(ctx, s); err != nil {
		return err
	}
	if stored > 1 {
		return knownFormat(stored)
	}
	running, err := s.format1Nodes(ctx)
	switch {
	case forbidden(err) && stored == 0: // no node has used it
		return nil
	case forbidden(err):
		return fmt.Errorf("cannot look for nodes of format 1: %w; allow SCAN and PTTL for this start", err)
	case len(running) > 0:
		return fmt.Errorf("a node of format 1 is running on it (%s), and this build, of format %d, cannot count beside one; stop every node of the old build first",
			strings.Join(running, ", "), roster.Format)
	default:
		return err
	}
}

// raiseFormat keeps out the builds that this one cannot count with.
func (s *Store) raiseFormat(ctx context.Context) error {
	if err := s.client.SetNX(ctx, s.formatKey(), roster.OldestFormat, 0).Err(); err != nil {
		return err
	}
	stored, err := s.client.Get(ctx, s.formatKey()).Int()
	if err == nil && stored < roster.OldestFormat {
		err = s.client.Set(ctx, s.formatKey(), roster.OldestFormat, 0).Err()
	}
	if err != nil {
		return err
	}
	return knownFormat(stored)
}

func knownFormat(stored int) error {
	if stored > roster.Format {
		return fmt.Errorf("it holds format %d and this build knows up to %d; run the newer Tollgate that wrote it", stored, roster.Format)
	}
	return nil
}

// format1Nodes names those that run.
func (s *Store) format1Nodes(ctx context.Context) (running []string, err error) {
	prefix := s.key("", format1Pulse)
	keys, err := s.recentKeys(ctx, prefix)
	if err != nil || len(keys) == 0 {
		return nil, err
	}
	first, err := s.client.MGet(ctx, keys...).Result()
	changed := map[string]bool{}
	for polls := format1Silence / format1Poll; polls > 0 && len(changed) < len(keys) && err == nil; polls-- {
		var now []any
		if err = meter.Pause(ctx, format1Poll); err == nil {
			now, err = s.client.MGet(ctx, keys...).Result()
		}
		for i := range now {
			if now[i] != nil && now[i] != first[i] {
				changed[strings.TrimPrefix(keys[i], prefix)] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(changed)), err
}

// recentKeys finds the pulses that have been renewed lately, or have no expiry to tell by.
func (s *Store) recentKeys(ctx context.Context, prefix string) (keys []string, err error) {
	var server goredis.Cmdable = s.client
	if cluster, ok := s.client.(*goredis.ClusterClient); ok {
		if server, err = cluster.MasterForKey(ctx, prefix); err != nil {
			return nil, err
		}
	}
	found := server.Scan(ctx, 0, strings.ReplaceAll(prefix, "*", `\*`)+"*", 10_000).Iterator()
	for key := range found.Vals(ctx) {
		left, err := s.client.PTTL(ctx, key).Result()
		if err != nil {
			return nil, err
		}
		if (left < 0 || left > meter.PulseLife-format1Recent) && !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys, found.Err()
}
