package installation

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
)

// ErrMixed begins each refusal.
var ErrMixed = errors.New("two installations are mixed up")

var errRedisInUse = mixed("this ClickHouse database belongs to an installation whose nodes are running on another Redis; " +
	"give this node that Redis, or a ClickHouse database of its own")

func mixed(format string, args ...any) error {
	return fmt.Errorf("%w: %s; to move on purpose, stop every node and run tollgate adopt", ErrMixed, fmt.Sprintf(format, args...))
}

// An Intent is why stores are brought together.
type Intent int

// The intents, each of which allows more than the one before.
const (
	Serve   Intent = iota
	Restore        // the Redis of the backup's own installation may be kept
	Adopt          // the operator says that they belong together
)

// A Node is what one node brings to its stores.
type Node struct {
	Intent    Intent
	Namespace string // see [redis.Namespace]
	DataDir   string // its path
	LedgerID  string // that the data directory has, if any
	// Unshipped reports whether its journal may have all that a ledger lacks.
	Unshipped bool
}

// Check refuses what [Join] would, as far as that shows without a write.
func Check(ctx context.Context, node Node, store redis.Reader, ledger rollup.Ledger) error {
	stored, err := readLabel(ctx, store)
	if err != nil {
		return err
	}
	var r records
	if ledger != nil { // otherwise there is none yet
		if r, err = readRecords(ctx, ledger); err != nil {
			return err
		}
	}
	if err := node.check(stored.Value, r); err != nil || node.Intent != Serve || stored.Version > 0 || node.Unshipped {
		return err
	}
	return checkUnlabelled(ctx, store, ledger)
}

func (n Node) check(l label, r records) error {
	switch {
	case n.Intent == Adopt:
		return nil
	case l.Ledger != "" && !slices.Contains(r.ids, l.Ledger) && (n.Intent != Restore || !r.continues(l.Ledger)):
		return mixed("this Redis (%s) belongs to an installation with another ClickHouse database, or another server behind the same address; "+
			"give all nodes the same --clickhouse, with ?cluster=NAME for replicas, or give this one a Redis prefix of its own", n.Namespace)
	case n.LedgerID != "" && !r.continues(n.LedgerID):
		return mixed("the data directory %s belongs to an installation with another ClickHouse database; "+
			"give that installation's --redis and --clickhouse, or another --data-dir", n.DataDir)
	case n.Intent == Serve && r.inUse.Version > 0 && !r.areOf(l) && r.namespace() != n.Namespace && !slices.Contains(r.ids, n.LedgerID):
		return mixed("this ClickHouse database belongs to an installation whose Redis has %s, and this node's has %s; "+
			"give this node that Redis, or a ClickHouse database of its own", r.namespace(), n.Namespace)
	}
	return nil
}

// checkUnlabelled is for a Redis from before labels, which has only its orgs to go by.
func checkUnlabelled(ctx context.Context, store redis.Reader, ledger rollup.Ledger) error {
	orgs, err := store.List(ctx, anyOrg)
	if err != nil || len(orgs) == 0 {
		return err
	}
	var kinds []string
	if ledger != nil {
		kinds, err = ledger.Kinds(ctx)
	}
	if err == nil && !slices.Contains(kinds, anyOrg.Kind) {
		return mixed("this Redis has orgs and this ClickHouse database has none, so it belongs to an installation with another; " +
			"give all nodes the same --clickhouse")
	}
	return err
}
