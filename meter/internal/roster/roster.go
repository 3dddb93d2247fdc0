package roster

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

const (
	// stepRounds is how often a node with leases moves its directory's identity on.
	stepRounds = 5
	// silentLife is how long a silent node without leases stays on the list.
	silentLife = time.Hour
)

// A Roster is one node's place on the list, and its view of the others.
type Roster struct {
	Config
	holder string

	mu       sync.Mutex
	identity identity
	self     record
	work     func() (_ *catalog.Catalog, leases int) // nil until the earlier runs are settled
	settled  bool                                    // this run holds nothing, and will take no more
	hashed   *catalog.Catalog                        // the one that self has the hash of
	others   []entry                                 // as last read
}

// Holder names this run on the counters. It is new each time.
func (r *Roster) Holder() string { return r.holder }

// ID names the node.
func (r *Roster) ID() string { return r.self.ID }

// Begin says that the holders in the journal are settled, and where to learn what this run is doing.
func (r *Roster) Begin(ctx context.Context, settled []string, work func() (_ *catalog.Catalog, leases int)) {
	r.mu.Lock()
	r.self.EarlierHolders, r.work = nil, work
	r.mu.Unlock()
	// A failure leaves what the next round, or a harmless retire, puts right.
	_ = r.beat(ctx)
	entries, _ := r.read(ctx)
	for _, e := range entries {
		if slices.Contains(settled, e.Ref.ID) {
			_ = r.drop(ctx, e)
		}
	}
}

// End says that this run has given back every lease.
func (r *Roster) End() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.settled = true
}

func (r *Roster) describe() record {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.self.HeardAt = r.Now().UTC().Truncate(time.Second); r.work != nil {
		var cat *catalog.Catalog
		if cat, r.self.Leases = r.work(); cat != r.hashed {
			r.self.Catalog, r.hashed = hashOf(cat), cat
		}
	}
	return r.self
}

// hashOf goes by what a catalog means, so comments and layout do not change it.
func hashOf(cat *catalog.Catalog) string {
	sum := sha256.New()
	if err := json.NewEncoder(sum).Encode(cat); err != nil {
		return ""
	}
	return hex.EncodeToString(sum.Sum(nil)[:6])
}

// Run shows that this node lives and watches the others, until ctx ends or it finds [ErrCopy].
func (r *Roster) Run(ctx context.Context) error {
	var unchanged map[string]quiet
	for round := 1; background.Pause(ctx, roundEvery) == nil; round++ {
		if round%stepRounds == 0 && r.describe().Leases > 0 {
			_ = r.step() // the journal reports a full disk
		}
		err := r.beat(ctx)
		if errors.Is(err, ErrCopy) {
			return err
		}
		// A store that refuses this node's entry refuses the others' too.
		if err != nil {
			unchanged = nil
		} else if entries, err := r.read(ctx); err == nil {
			unchanged = r.review(ctx, entries, unchanged)
		}
	}
	return nil
}

func (r *Roster) beat(ctx context.Context) error {
	return r.rewrite(ctx, func(s standing) error { return r.put(ctx, s.list(r.describe())...) })
}

// rewrite calls write with this node's documents, unless they have become another directory's.
func (r *Roster) rewrite(ctx context.Context, write func(standing) error) error {
	if r.Alone {
		return nil
	}
	return docstore.RetryConflicts(ctx, func() error {
		s, err := r.standingOf(ctx, r.self.ID)
		if err != nil {
			return err
		}
		r.mu.Lock()
		id := r.identity
		r.mu.Unlock()
		if last, _ := s.latest(); !id.leadsTo(last) {
			return fmt.Errorf("%w, or has one: while this node was silent another started as %s", ErrCopy, last.name())
		}
		return write(s)
	})
}

// read returns the other nodes' entries.
func (r *Roster) read(ctx context.Context) ([]entry, error) {
	entries, err := readList(ctx, r.Store, kindListed)
	if err != nil {
		return nil, err
	}
	entries = slices.DeleteFunc(entries, func(e entry) bool { return e.Ref.ID == r.self.ID })
	r.mu.Lock()
	defer r.mu.Unlock()
	r.others = entries
	return entries, nil
}

func (r *Roster) lastRead() []entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.others
}

// quiet is for how many rounds an entry has had one version.
type quiet struct {
	version int64
	rounds  int
}

// review marks the nodes that have gone silent, and drops those that no longer
// matter. A write that fails is made again at the next round.
func (r *Roster) review(ctx context.Context, entries []entry, before map[string]quiet) map[string]quiet {
	now := map[string]quiet{}
	for _, e := range entries {
		n, q := &e.Value, quiet{version: e.Version}
		if last := before[n.ID]; last.version == e.Version {
			q.rounds = last.rounds + 1
		}
		switch now[n.ID] = q; {
		case n.ID == r.holder: // it was taken for dead while the list was lost
			_ = r.drop(ctx, e)
		case n.Silent && n.Leases == 0 && r.Now().Sub(n.HeardAt) > silentLife:
			_ = r.drop(ctx, e)
		case !n.Silent && q.rounds >= silentRounds:
			if n.Silent = true; r.put(ctx, e.Next()) == nil {
				r.Log.Warn("a node has gone silent; its leases count as used until it starts again or is retired", "node", n.ID, "host", n.Host, "leases", n.Leases)
			}
		}
	}
	return now
}

// Leave takes the node off the list, or shows it as silent if it may still hold anything.
func (r *Roster) Leave(ctx context.Context) error {
	if r.Alone {
		return nil
	}
	_ = r.step() // otherwise a copy from the last few seconds passes for this directory
	err := r.rewrite(ctx, func(s standing) error {
		self := r.describe()
		r.mu.Lock()
		self.Silent = !r.settled && (r.work != nil || len(self.EarlierHolders) > 0)
		r.mu.Unlock()
		switch {
		case self.Silent:
			return r.put(ctx, s.list(self)...)
		case r.Directory == nil:
			return r.put(ctx, s.listed.Removal())
		default:
			return r.put(ctx, s.unlist(self)...)
		}
	})
	if err == nil {
		r.forgetFormer(ctx)
	}
	return err
}

// forgetFormer keeps former nodes for as long as counters do. What it misses waits for the next stop.
func (r *Roster) forgetFormer(ctx context.Context) {
	entries, _ := readList(ctx, r.Store, kindFormer)
	for _, e := range entries {
		if r.Now().Sub(e.Value.HeardAt) > counter.HolderMemory && r.put(ctx, e.Removal()) != nil {
			return
		}
	}
}

// Nodes lists this node and then the others.
func (r *Roster) Nodes(ctx context.Context) ([]Node, error) {
	entries, err := r.read(ctx)
	nodes := []Node{r.describe().Node}
	for _, e := range entries {
		nodes = append(nodes, e.Value.Node)
	}
	return nodes, err
}
