package roster

import (
	"context"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
)

// RunOf gives a holder's run. In format 1 a run had a second name, with a plus, on some counters.
func RunOf(holder string) string { return strings.TrimSuffix(holder, "+") }

// ownerOf prefers a live node, since a holder is listed by itself while its node's entry is lost.
func ownerOf(entries []entry, run string) (owner entry, found bool) {
	for _, e := range entries {
		if slices.Contains(e.Value.holders(), run) && (!found || !e.Value.Silent) {
			owner, found = e, true
		}
	}
	return owner, found
}

// Stranded gives the units that dead holders have of each reading. It puts those on the
// list as having leases, if they are not, for which it needs the same counters read again.
func (r *Roster) Stranded(ctx context.Context, readings []counter.Reading, again func() ([]counter.Reading, error)) ([]int64, error) {
	entries := r.lastRead()
	unaccounted := r.unaccounted(entries, readings)
	if len(unaccounted) > 0 {
		// A holder that is not on this list, and holds units both before and after it, is dead.
		var err error
		if entries, err = r.read(ctx); err != nil {
			return nil, err
		}
		if len(r.unaccounted(entries, readings)) > 0 {
			if readings, err = again(); err != nil {
				return nil, err
			}
		}
		still := r.unaccounted(entries, readings)
		for run := range unaccounted {
			if unaccounted[run] = still[run]; still[run] {
				r.showLeases(ctx, entries, run)
			}
		}
	}
	units := make([]int64, len(readings))
	for i := range readings {
		for _, h := range readings[i].Holders {
			run := RunOf(h.Name)
			if owner, _ := ownerOf(entries, run); run != r.holder && (owner.Value.Silent || unaccounted[run]) {
				units[i] += h.Held
			}
		}
	}
	return units, nil
}

// unaccounted gives the runs that hold units, and are neither live nor known to have left leases.
func (r *Roster) unaccounted(entries []entry, readings []counter.Reading) (runs map[string]bool) {
	for i := range readings {
		for _, h := range readings[i].Holders {
			if run := RunOf(h.Name); h.Held > 0 && run != r.holder {
				if owner, found := ownerOf(entries, run); !found || (owner.Value.Silent && owner.Value.Leases == 0) {
					runs = nilmap.With(runs, run, true)
				}
			}
		}
	}
	return runs
}

// showLeases leaves a write that fails to the next who reads the counter.
func (r *Roster) showLeases(ctx context.Context, entries []entry, run string) {
	e, found := ownerOf(entries, run)
	if !found {
		e = entry{Ref: docstore.Ref{Kind: kindListed, ID: run}, Value: record{Node: Node{ID: run, Holder: run, Silent: true}}}
	}
	if e.Value.Leases = 1; r.put(ctx, e.Next()) == nil {
		r.Log.Warn("a node that is not running holds units; they count as used until its journal is shipped or it is retired", "node", e.Ref.ID)
	}
}

// Export adds the metrics of the list. The registerer may be nil.
func (r *Roster) Export(registerer prometheus.Registerer) {
	gauge := func(name, help string, each func(Node) int) {
		promauto.With(registerer).NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() (sum float64) {
			for _, e := range r.lastRead() {
				if e.Value.Silent {
					sum += float64(each(e.Value.Node))
				}
			}
			return sum
		})
	}
	gauge("tollgate_silent_nodes", "Listed nodes that are not being heard.", func(Node) int { return 1 })
	gauge("tollgate_stranded_leases", "Leases that silent nodes had open, one for each node and org.", func(n Node) int { return n.Leases })
}
