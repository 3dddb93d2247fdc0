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
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/meter/internal/roster"
)

// settleLag is ample for live nodes to ship all that they have settled, and to settle all that they have shipped.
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
	// ErrUsageAmbiguous means that a node cannot be retired without another that is down, which the error names.
	ErrUsageAmbiguous = roster.ErrUsageAmbiguous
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

// RetireNodes gives back the leases of nodes that are not running, and returns their units.
// What they used and never shipped is not counted, unless their journals turn up. It needs a ledger.
func (e *Engine) RetireNodes(ctx context.Context, by Origin, ids []string) (units int64, err error) {
	if e.aligner == nil {
		return 0, errNoLedger
	}
	// What this node has settled and not shipped would hide as much that the dead ones shipped and never settled.
	if err := e.aligner.Shipper.Flush(ctx); err != nil {
		return 0, fmt.Errorf("ship this node's journal: %w", err)
	}
	wait := func(ctx context.Context) error { return Pause(ctx, settleLag) }
	units, err = e.roster.Retire(ctx, ids, roster.Leases{
		Contenders: func(retiring, running []string) ([]string, error) {
			if err := wait(ctx); err != nil { // for the others to ship theirs
				return nil, err
			}
			return e.aligner.Contenders(ctx, retiring, running, wait)
		},
		GiveBack: func(retiring []string) (int64, error) { return e.aligner.Retire(ctx, retiring, wait) },
	})
	if err == nil {
		e.log.Warn("nodes were retired, and their leases given back", "nodes", ids, "units", units, "actor", by.Actor, "reason", by.Reason)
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

// begin tells the list that the leases of earlier runs are settled, and undoes what a retirement guessed of them.
func (e *Engine) begin(ctx context.Context, settled lease.Leftovers) {
	if err := repair.Reinstate(ctx, e.store, settled.Claims(e.now())); err != nil {
		e.log.Warn("if this node was retired, some of its usage may count twice until it leaves its rolling window", "error", err)
	}
	var runs []string
	for _, claim := range settled.Claims(time.Time{}) {
		if run := roster.RunOf(claim.Holder); !slices.Contains(runs, run) {
			runs = append(runs, run)
		}
	}
	e.roster.Begin(ctx, runs, func() (*catalog.Catalog, int) { return e.Catalog(), e.gate.Busy() })
}
