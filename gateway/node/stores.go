package node

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/installation"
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

// Stores say where an installation keeps its counts.
type Stores struct {
	DataDir           DataDir
	Redis, ClickHouse string // URLs: both for a fleet, or neither for one node on SQLite
}

func (s Stores) mode() mode {
	if s.Redis != "" {
		return fleet
	}
	return embedded
}

func (n *Node) openStores(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	open := n.openEmbedded
	if n.cfg.mode() == fleet {
		open = n.openOwnFleet
	}
	if err := n.cfg.CheckMode(); err != nil {
		return err
	}
	if err := open(ctx); err != nil {
		return err
	}
	if n.cfg.Hooks.Store != nil {
		n.Store = n.cfg.Hooks.Store(n.Store)
	}
	return n.cfg.noteMode()
}

func (n *Node) openEmbedded(ctx context.Context) error {
	db, err := sqlite.OpenDB(ctx, n.cfg.DataDir.Database())
	if err != nil {
		return err
	}
	n.atStop(db.Close)
	n.Store, n.Ledger, err = embeddedStores(ctx, db, n.cfg.Now)
	return err
}

func embeddedStores(ctx context.Context, db *sqlite.DB, now func() time.Time) (meter.Store, rollup.Ledger, error) {
	store, err := metersqlite.NewStore(ctx, db, now)
	if err != nil {
		return nil, nil, err
	}
	ledger, err := sqlite.NewLedger(ctx, db)
	return store, ledger, err
}

// openOwnFleet refuses the stores of another installation.
func (n *Node) openOwnFleet(ctx context.Context) error {
	if err := n.openFleet(ctx, installation.Serve); err != nil {
		return err
	}
	return n.joinInstallation(ctx)
}

func (n *Node) openFleet(ctx context.Context, intent installation.Intent) error {
	store, err := redis.Open(ctx, n.cfg.Redis)
	if err != nil {
		return fmt.Errorf("cannot use %w", mended(err, mendRedis))
	}
	n.atStop(store.Close)
	for _, warning := range store.Warnings(ctx) {
		n.log.Warn(warning)
	}
	ledger, err := clickhouse.Open(ctx, n.cfg.ClickHouse)
	if err != nil {
		return fmt.Errorf("cannot use %w", mended(err, mendClickHouse))
	}
	n.atStop(ledger.Close)
	n.Store, n.Ledger = store, ledger
	self, err := n.cfg.describe(intent)
	n.installation = &installation.Member{Node: self, Store: store, Ledger: ledger, Now: n.cfg.Now, Log: n.log}
	return err
}

// InspectStore says whether a node could use Redis, or the SQLite file, and changes nothing.
func (s Stores) InspectStore(ctx context.Context) (warnings []string, err error) {
	if s.mode() == fleet {
		warnings, err = redis.Inspect(ctx, s.Redis)
		return warnings, mended(err, mendRedis)
	}
	db, err := sqlite.OpenReadOnly(s.DataDir.Database())
	if err != nil {
		return nil, err
	}
	_, _, err = embeddedStores(ctx, db, time.Now)
	return nil, errors.Join(err, db.Close())
}

// InspectLedger does so for ClickHouse, and says whether it has this build's tables.
func (s Stores) InspectLedger(ctx context.Context) (current bool, err error) {
	current, err = clickhouse.Inspect(ctx, s.ClickHouse)
	return current, mended(err, mendClickHouse)
}

// mended says how to mend an error, unless it does so itself after a semicolon.
func mended(err error, mend string) error {
	if err == nil || strings.Contains(err.Error(), "; ") {
		return err
	}
	return fmt.Errorf("%w; %s", err, mend)
}
