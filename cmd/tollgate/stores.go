package main

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/redis"
	metersqlite "github.com/tollgate-gw/tollgate/meter/sqlite"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

const (
	openTimeout = 30 * time.Second

	mendRedis      = "check --redis, and that the server is running"
	mendClickHouse = "check --clickhouse (clickhouse:// takes the native port, usually 9000, and http:// the HTTP one), and that the server is running"
)

func (n *node) openStores(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	open := n.openEmbedded
	if n.flags.mode() == fleet {
		open = n.openFleet
	}
	if err := checkMode(n.flags.DataDir, n.flags.mode()); err != nil {
		return err
	}
	if err := open(ctx); err != nil {
		return err
	}
	return noteMode(n.flags.DataDir, n.flags.mode())
}

func (n *node) openEmbedded(ctx context.Context) error {
	db, err := sqlite.OpenDB(ctx, filepath.Join(n.flags.DataDir, databaseFile))
	if err != nil {
		return err
	}
	n.atStop(db.Close)
	n.store, n.ledger, err = embeddedStores(ctx, db, n.now)
	return err
}

func embeddedStores(ctx context.Context, db *sqlite.DB, now clock) (meter.Store, rollup.Ledger, error) {
	store, err := metersqlite.NewStore(ctx, db, now)
	if err != nil {
		return nil, nil, err
	}
	ledger, err := sqlite.NewLedger(ctx, db)
	return store, ledger, err
}

func (n *node) openFleet(ctx context.Context) error {
	store, err := redis.Open(ctx, n.flags.Redis)
	if err != nil {
		return fmt.Errorf("cannot use %w", mended(err, mendRedis))
	}
	n.atStop(store.Close)
	for _, warning := range store.Warnings(ctx) {
		n.log.Warn(warning)
	}
	ledger, err := clickhouse.Open(ctx, n.flags.Clickhouse)
	if err != nil {
		return fmt.Errorf("cannot use %w", mended(err, mendClickHouse))
	}
	n.atStop(ledger.Close)
	n.store, n.ledger = store, ledger
	return nil
}
