package meter

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/roster"
)

// settleLag is ample for live nodes to tell the counters of all that they have shipped.
const settleLag = 2 * time.Second

// A Node is one of a fleet, as it last described itself.
type Node = roster.Node

// MemberConfig configures [Join].
type MemberConfig = roster.Config

// A Directory is where a node keeps its journal, and with it its id.
type Directory = roster.Directory

var (
	// ErrCopy means that another data directory is the node that this one claims to be.
	ErrCopy = roster.ErrCopy
	// ErrUnknownNode means that no listed node has the id.
	ErrUnknownNode = roster.ErrUnknownNode
	// ErrNodeLive means that a node cannot be retired, since it is running.
	ErrNodeLive = roster.ErrNodeLive
)

// A Member is a node's place on its fleet's list, for one run of an [Engine].
type Member struct{ roster *roster.Roster }

// Join lists a node. It refuses a copy of another's directory, and a store that has a node
// whose format this build cannot count with. Call it before the journal is opened.
func Join(ctx context.Context, cfg MemberConfig) (*Member, error) {
	r, err := roster.Join(ctx, cfg)
	if err != nil {
		return nil, err
	}
	return &Member{r}, nil
}

// ID names the node.
func (m *Member) ID() string { return m.roster.ID() }

// Run shows that the node lives, until ctx ends. It ends early with [ErrCopy] if a copy
// of the directory has started in the node's place, and the node must then stop.
func (m *Member) Run(ctx context.Context) error { return m.roster.Run(ctx) }

// Leave comes after Run and the engine have ended. A node that may still have leases stays listed, as silent.
func (m *Member) Leave(ctx context.Context) error { return m.roster.Leave(ctx) }

// Nodes lists this node and then the rest of its fleet.
func (e *Engine) Nodes(ctx context.Context) ([]Node, error) { return e.roster.Nodes(ctx) }

// RetireNode gives back the leases of a node that is not running, and returns their units.
// What it used and never shipped is not counted, unless its journal turns up. It needs a ledger.
func (e *Engine) RetireNode(ctx context.Context, by Origin, id string) (units int64, err error) {
	if e.aligner == nil {
		return 0, errNoLedger
	}
	units, err = e.roster.Retire(ctx, id, func(holders []string) (int64, error) {
		return e.aligner.Retire(ctx, holders, func(ctx context.Context) error { return Pause(ctx, settleLag) })
	})
	if err == nil {
		e.log.Warn("a node was retired, and its leases given back", "node", id, "units", units, "actor", by.Actor, "reason", by.Reason)
	}
	return units, err
}

var errNoLedger = errors.New("a node can be retired only by an engine that has a ledger")

func (e *Engine) join(ctx context.Context, cfg Config) (err error) {
	member := cfg.Member
	if e.listsItself = member == nil; e.listsItself {
		host, _ := os.Hostname() // it is only shown
		if member, err = Join(ctx, MemberConfig{Store: cfg.Store, Host: host, Now: e.now, Log: e.log}); err != nil {
			return fmt.Errorf("join the fleet: %w", err)
		}
		e.workers.Go(func() { _ = member.Run(e.running) }) // it has no directory to be copied
	}
	e.roster, e.holder = member.roster, member.roster.Holder()
	e.roster.Export(cfg.Metrics)
	return nil
}

func (e *Engine) leave(ctx context.Context) {
	if e.listsItself {
		_ = e.roster.Leave(ctx) // otherwise it is silent, and the others drop it in time
	}
}

// begin tells the list that the leases of earlier runs are settled.
func (e *Engine) begin(ctx context.Context, settled lease.Leftovers) {
	var runs []string
	for _, claim := range settled.Claims(time.Time{}) {
		if run := roster.RunOf(claim.Holder); !slices.Contains(runs, run) {
			runs = append(runs, run)
		}
	}
	e.roster.Begin(ctx, runs, func() (*catalog.Catalog, int) { return e.Catalog(), e.gate.Busy() })
}
