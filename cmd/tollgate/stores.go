package main

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/tollgate-gw/tollgate/meter/redis"
	metersqlite "github.com/tollgate-gw/tollgate/meter/sqlite"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

const openTimeout = 30 * time.Second

func (n *node) openStores(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	n.mode = embedded
	open := n.openEmbedded
	if n.flags.Redis != "" {
		n.mode, open = fleet, n.openFleet
	}
	if err := checkMode(n.flags.DataDir, n.mode); err != nil {
		return err
	}
	if err := open(ctx); err != nil {
		return err
	}
	return noteMode(n.flags.DataDir, n.mode)
}

func (n *node) openEmbedded(ctx context.Context) error {
	db, err := sqlite.OpenDB(ctx, filepath.Join(n.flags.DataDir, databaseFile))
	if err != nil {
		return err
	}
	n.atStop(db.Close)
	if n.store, err = metersqlite.NewStore(ctx, db, n.now); err != nil {
		return err
	}
	n.ledger, err = sqlite.NewLedger(ctx, db)
	return err
}

func (n *node) openFleet(ctx context.Context) error {
	store, err := redis.Open(ctx, n.flags.Redis)
	if err != nil {
		return fmt.Errorf("cannot use %w; check --redis, and that the server is running", err)
	}
	n.atStop(store.Close)
	for _, warning := range store.Warnings(ctx) {
		n.log.Warn(warning)
	}
	ledger, err := clickhouse.Open(ctx, n.flags.Clickhouse)
	if err != nil {
		return fmt.Errorf("cannot use %w; check --clickhouse (clickhouse:// takes the native port, usually 9000, and http:// the HTTP one), and that the server is running", err)
	}
	n.atStop(ledger.Close)
	n.store, n.ledger = store, ledger
	return nil
}
