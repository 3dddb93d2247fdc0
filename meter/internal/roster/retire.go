package roster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

// The reasons why a node cannot be retired.
var (
	ErrUnknownNode    = errors.New("no such node is listed")
	ErrNodeLive       = errors.New("the node is running")
	ErrUsageAmbiguous = errors.New("some usage in the ledger may be that of another node that is down")
)

// Leases are the work that a retirement does on the counters.
type Leases struct {
	// Contenders lists the other runs that are down and may have spent what would be counted as the retiring ones'.
	Contenders func(retiring, running []string) (runs []string, err error)
	// GiveBack ends the runs' holdings.
	GiveBack func(retiring []string) (units int64, err error)
}

// Retire ends the holdings of nodes that are not running, and takes them off the list.
// It refuses all of them or none, and before it changes a counter.
func (r *Roster) Retire(ctx context.Context, ids []string, leases Leases) (units int64, err error) {
	entries, err := r.read(ctx)
	if err != nil {
		return 0, err
	}
	var retiring []entry
	for _, id := range ids {
		switch at := slices.IndexFunc(entries, func(e entry) bool { return e.Ref.ID == id }); {
		case id == r.self.ID || id == r.holder:
			return 0, fmt.Errorf("%s: %w", id, ErrNodeLive)
		case at < 0:
			return 0, fmt.Errorf("%s: %w", id, ErrUnknownNode)
		default:
			retiring = append(retiring, entries[at])
		}
	}
	running, err := r.running(ctx, entries)
	if err != nil {
		return 0, err
	}
	var runs []string
	for _, e := range retiring {
		if owner, _ := ownerOf(entries, e.Value.Holder); slices.Contains(running, owner.Value.Holder) {
			return 0, fmt.Errorf("%s: %w", e.Ref.ID, ErrNodeLive)
		}
		runs = append(runs, e.Value.holders()...)
	}
	contenders, err := leases.Contenders(runs, running)
	if err != nil {
		return 0, fmt.Errorf("compare the counters with the ledger: %w", err)
	}
	if err := r.refuseFor(ctx, contenders, entries, ids); err != nil {
		return 0, err
	}
	if units, err = leases.GiveBack(runs); err != nil {
		return units, fmt.Errorf("give back the leases: %w", err)
	}
	for _, e := range retiring {
		err = errors.Join(err, r.dropRetired(ctx, e))
	}
	_, _ = r.read(ctx) // otherwise the metrics follow at the next round
	return units, err
}

// running lists the present runs of this node and of those that it hears. It listens,
// since nodes that went down together may not all be marked as silent yet.
func (r *Roster) running(ctx context.Context, entries []entry) ([]string, error) {
	runs := []string{r.holder}
	for _, e := range entries {
		if e.Value.Silent {
			continue
		}
		if heard, err := r.listen(ctx, e); err != nil {
			return nil, err
		} else if heard {
			runs = append(runs, e.Value.Holder)
		}
	}
	return runs, nil
}

// refuseFor names the contenders' nodes in an error. It passes over a run that has started since the list was read.
func (r *Roster) refuseFor(ctx context.Context, contenders []string, before []entry, ids []string) error {
	if len(contenders) == 0 {
		return nil
	}
	entries, err := r.read(ctx)
	if err != nil {
		return err
	}
	var others []string
	for _, run := range contenders {
		_, known := ownerOf(before, run)
		switch owner, found := ownerOf(entries, run); {
		case !found:
			r.showLeases(ctx, entries, run) // so that it can be retired
			others = append(others, run)
		case known || owner.Value.Silent || owner.Value.Holder != run:
			others = append(others, owner.Ref.ID)
		}
	}
	if len(others) == 0 {
		return nil
	}
	slices.Sort(others)
	others = slices.Compact(others)
	return fmt.Errorf("%w, so nothing was retired; start %s first, or retire them together: tollgate node retire %s",
		ErrUsageAmbiguous, strings.Join(others, " and "), strings.Join(slices.Concat(ids, others), " "))
}

func (r *Roster) dropRetired(ctx context.Context, e entry) error {
	return docstore.RetryConflicts(ctx, func() error {
		s, err := r.standingOf(ctx, e.Ref.ID)
		if n := s.listed; err != nil || n.Version == 0 || (n.Version != e.Version && !n.Value.Silent) || n.Value.Holder != e.Value.Holder {
			return err // it has gone, or come back
		}
		return r.drop(ctx, s.listed)
	})
}
