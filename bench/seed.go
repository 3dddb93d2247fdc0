package main

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// seededFrom is the number of orgs that would take too long to enrol in each turn.
	seededFrom = 1000
	dumpFile   = "dump.rdb"
)

const formatKey = "tollgate:format"

// A seed is the Redis of an installation that has many orgs and no job to do.
type seed struct {
	dump string
	keys []string
}

type seedName struct {
	binary string
	orgs   int
}

// seed makes the rig's seed, once in a run. The binary under measurement enrols
// one org, and the others are copies of it with keys of their own.
func (r *rig) seed(ctx context.Context) (*seed, error) {
	name := seedName{r.system.binary, r.orgs}
	if s := r.seeds[name]; s != nil {
		return s, nil
	}
	began, s := time.Now(), &seed{dump: filepath.Join(r.benchmark.dir, fmt.Sprint(len(r.seeds), dumpFile))}
	if err := r.onRig(workload{}, r.system, func(maker *rig) error {
		g, err := maker.startNode(ctx, "127.0.0.1:1", "")
		if err != nil {
			return err
		}
		store, err := openBesideAnyBuild(ctx, g.redis)
		if err != nil {
			return err
		}
		defer store.Close()
		key, err := g.control.enrol(ctx, orgName(0), orgSettings{Plan: roomyPlan})
		if err != nil {
			return err
		}
		if err := errors.Join(awaitTending(ctx, store), maker.processes[len(maker.processes)-1].Stop(), unstamp(ctx, store)); err != nil {
			return err
		}
		if s.keys, err = copyOrg(ctx, store, key, name.orgs); err != nil {
			return err
		}
		config, err := g.redis.ConfigGet(ctx, "dir").Result()
		if err = errors.Join(err, g.redis.Save(ctx).Err()); err != nil {
			return err
		}
		return os.Rename(filepath.Join(config["dir"], dumpFile), s.dump)
	}); err != nil {
		return nil, err
	}
	fmt.Printf("  (seeded %d orgs in %.1f s)\n", name.orgs, time.Since(began).Seconds())
	r.seeds[name] = s
	return s, nil
}

// openBesideAnyBuild leaves the format as the node set it. A baseline may be of
// format 1, which this build's store would refuse and then lock out.
func openBesideAnyBuild(ctx context.Context, client *goredis.Client) (*redis.Store, error) {
	const firstListed = 2
	format, err := client.SetArgs(ctx, formatKey, firstListed, goredis.SetArgs{Get: true}).Result()
	if err != nil {
		return nil, err
	}
	store, err := redis.Open(ctx, "redis://"+client.Options().Addr)
	return store, errors.Join(err, client.Set(ctx, formatKey, format, 0).Err())
}

// awaitTending waits until the store says that its orgs were visited under this
// catalog. Without that, each turn's node would visit them all while it is measured.
func awaitTending(ctx context.Context, store meter.Store) error {
	return await(ctx, func() error {
		tended, err := meter.Load[string](ctx, store, meter.Ref{Kind: "tended", ID: "catalog"})
		if err == nil && tended.Version == 0 {
			err = errors.New("the node has not noted its catalog in the store")
		}
		return err
	})
}

// unstamp lets another Redis process serve the data without a repair.
func unstamp(ctx context.Context, store meter.Store) error {
	stamp, err := meter.Load[struct{}](ctx, store, meter.Ref{Kind: "seal", ID: "seal"})
	if err != nil {
		return err
	}
	return store.Put(ctx, stamp.Removal())
}

// copyOrg returns the keys of all the orgs, the first one's included.
func copyOrg(ctx context.Context, store meter.Store, firstKey string, orgs int) ([]string, error) {
	const workers, indexEntriesPerPut = 256, 200
	first, err := meter.Load[meter.Account](ctx, store, meter.Ref{Scope: orgName(0), Kind: "account", ID: "account"})
	if err != nil || len(first.Value.Keys) != 1 {
		return nil, errors.Join(err, errors.New("the first org's account and key were not found"))
	}
	var group errgroup.Group
	group.SetLimit(workers)
	keys, index := []string{firstKey}, []rollup.Document(nil)
	for i := 1; i < orgs; i++ {
		org, secret := orgName(i), "tg_"+strings.ToLower(rand.Text()[:26])
		hash, key := sha256.Sum256([]byte(secret)), first.Value.Keys[0]
		key.Hash, key.Last4 = hex.EncodeToString(hash[:]), secret[len(secret)-4:]
		account := meter.Versioned[meter.Account]{Ref: first.Ref, Value: first.Value}
		account.Ref.Scope, account.Value.Org, account.Value.Keys = org, org, []meter.Key{key}
		group.Go(func() error { return store.Put(ctx, account.Next()) })

		for _, ref := range []meter.Ref{{Kind: "org", ID: org}, {Kind: "key", ID: key.Hash}} {
			entry := meter.Versioned[string]{Ref: ref, Value: org}
			index = append(index, entry.Next())
		}
		keys = append(keys, secret)
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	for entries := range slices.Chunk(index, indexEntriesPerPut) {
		if err := store.Put(ctx, entries...); err != nil {
			return nil, err
		}
	}
	return keys, nil
}
