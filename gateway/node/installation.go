package node

import (
	"context"
	"errors"
	"os"
	"strings"

	"github.com/tollgate-gw/tollgate/gateway/internal/installation"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
)

// ledgerFile has the id of the ledger that this directory's journal is for.
const ledgerFile = "ledger"

// ErrMixedStores means that a Redis, a ClickHouse or a data directory belongs to another installation.
var ErrMixedStores = installation.ErrMixed

func (s Stores) describe(intent installation.Intent) (node installation.Node, err error) {
	node = installation.Node{Intent: intent, DataDir: string(s.DataDir)}
	if node.Namespace, err = redis.Namespace(s.Redis); err != nil || intent == installation.Restore {
		return node, err // a fleet's restore has no data directory
	}
	id, err := os.ReadFile(s.DataDir.file(ledgerFile))
	if errors.Is(err, os.ErrNotExist) {
		err = nil
	}
	segments, _ := os.ReadDir(s.DataDir.Journal()) // opening the journal reports its errors
	node.LedgerID, node.Unshipped = strings.TrimSpace(string(id)), len(segments) > 0
	return node, err
}

// joinInstallation comes before anything is read from a fleet's stores, or written to them.
func (n *Node) joinInstallation(ctx context.Context) error {
	id, err := n.installation.Join(ctx)
	if err != nil {
		return err
	}
	if id != n.installation.LedgerID {
		if err := writeWhole(n.cfg.DataDir.file(ledgerFile), id+"\n"); err != nil { // a node must start on a full disk
			n.log.Warn("the data directory does not say yet which installation it belongs to", "error", err)
		}
	}
	listening, stop := context.WithCancel(context.WithoutCancel(ctx))
	go meter.KeepRunning(listening, n.log, n.installation.Listen)
	n.atStop(func() error {
		stop() // and does not wait, since a ClickHouse that hangs would hold up the stop
		return nil
	})
	return nil
}

// Adopt makes one installation of cfg's Redis and ClickHouse, and of its data
// directory if that exists, whatever each belonged to.
func Adopt(ctx context.Context, cfg Config) error {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	n := newNode(cfg)
	var id string
	steps := []func(context.Context) error{func(ctx context.Context) (err error) {
		if err = n.openFleet(ctx, installation.Adopt); err == nil {
			id, err = n.installation.Join(ctx)
		}
		return err
	}}
	if _, err := os.Stat(string(cfg.DataDir)); err == nil {
		checkMode := func(context.Context) error { return cfg.CheckMode() }
		label := func(context.Context) error { return writeWhole(cfg.DataDir.file(ledgerFile), id+"\n") }
		steps = []func(context.Context) error{checkMode, n.claimDataDir, steps[0], label}
	}
	if err := n.start(ctx, steps...); err != nil {
		return err
	}
	return n.unwind()
}

// InspectInstallation says whether a fleet's stores and data directory belong together, and changes nothing.
func (s Stores) InspectInstallation(ctx context.Context) error {
	node, err := s.describe(installation.Serve)
	if err != nil {
		return err
	}
	var ledger rollup.Ledger
	switch opened, err := clickhouse.OpenToExport(ctx, s.ClickHouse); {
	case err == nil:
		defer opened.Close()
		ledger = opened
	case !errors.Is(err, clickhouse.ErrNoLedger):
		return err
	}
	return redis.Peek(s.Redis, func(store redis.Reader) error { return installation.Check(ctx, node, store, ledger) })
}
