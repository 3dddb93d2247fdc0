package meter

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/errgroup"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A repair goes like this. A node that finds the store behind breaks its seal,
// and every node stops using it. Each makes a cut: it ships its journal up to
// one instant and no further, and starts its leases' totals again from there.
// One node rebuilds the store from the ledger, which now has all that came
// before the cuts and nothing after, and seals it with a list of them. A node
// that is not on the list starts another repair.
const (
	checkEvery = 250 * time.Millisecond
	repairPoll = 50 * time.Millisecond
	// A node at work rewrites its part, or as the leader the seal, this often.
	// One that leaves it alone for deadSilence is taken for dead.
	beatEvery   = time.Second
	deadSilence = 5 * time.Second
)

var errOvertaken = errors.New("the repair went on without this node")

// RepairConfig lets an engine notice that its store has lost data, and mend it.
type RepairConfig struct {
	Witness Witness
	Ledger  rollup.Ledger
	Shipper *rollup.Shipper
	Expired func(rollup.Document) bool // as in [Rebuild]
	// Epoch is what Remember was last given for this journal, if anything.
	Epoch    string
	Remember func(epoch string) error
}

// A repairer is one node's part in repairs.
type repairer struct {
	RepairConfig
	*Engine
	guard    *guard
	repairs  prometheus.Counter
	progress *progress // of the repair under way
	blank    bool      // this node has done nothing that a repair must take in
}

// guardStore must come before anything else is given the engine's store.
func (e *Engine) guardStore(cfg RepairConfig, registry prometheus.Registerer) *repairer {
	g := &guard{Store: e.store, witness: cfg.Witness, node: e.holder, alarm: make(chan struct{}, 1), opened: make(chan struct{})}
	e.guard, e.store, e.documents.Store = g, g, g
	metrics := promauto.With(registry)
	metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "tollgate_store_repairing", Help: "1 while this node waits for the store to be repaired."}, func() float64 {
		if epoch, _ := g.trusted(); epoch == "" {
			return 1
		}
		return 0
	})
	return &repairer{RepairConfig: cfg, Engine: e, guard: g, repairs: metrics.NewCounter(prometheus.CounterOpts{
		Name: "tollgate_store_repairs_total", Help: "Repairs of the store from the ledger that this node took part in."})}
}

// join returns once the store is whole, and has all that an earlier run left.
func (r *repairer) join(ctx context.Context, left map[int64]*leftLease) error {
	r.blank = !r.journal.Inherited()
	for {
		f, err := r.guard.examine(ctx)
		if err != nil {
			return err
		}
		if f.Value.Whole && f.current() && (f.Value.Epoch == r.Epoch || r.blank) {
			return r.reopen(f.Value.Epoch)
		}
		if f.Version > 0 || !r.blank {
			return r.repair(ctx, left)
		}
		kinds, err := docstore.Within(ctx, r.Ledger.Kinds)
		if err != nil || slices.Contains(kinds, account.Kind) {
			return r.repair(ctx, left)
		}
		// A new installation has nothing to bring back.
		f.Value = seal{Epoch: rand.Text(), Servers: f.servers, Whole: true}
		if err := r.write(ctx, f.Next()); err != nil && !errors.Is(err, ErrConflict) {
			return err
		}
	}
}

func (r *repairer) watch(ctx context.Context) {
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-r.guard.alarm:
		}
		if ctx.Err() == nil && errors.Is(r.guard.check(ctx), errUnderRepair) && r.repair(ctx, nil) == nil {
			r.hear(Signal{Missed: true})
		}
	}
}

// repair tries until it succeeds or ctx ends.
func (r *repairer) repair(ctx context.Context, left map[int64]*leftLease) error {
	r.log.Warn("the store (Redis) may have lost data; it is not used until it has been repaired from the ledger")
	began, told := time.Now(), false
	r.progress = &progress{}
	ctx, done := context.WithCancel(ctx)
	defer done()
	go r.tellProgress(ctx, r.progress, began)
	for {
		err := r.takePart(ctx, left)
		if err == nil {
			r.repairs.Inc()
			r.log.Info("the store is repaired", "took", time.Since(began).Round(time.Millisecond))
			return nil
		}
		r.progress.restart(err)
		wait := repairPoll
		if !errors.Is(err, ErrConflict) && !errors.Is(err, errOvertaken) && ctx.Err() == nil {
			if wait = retryAway; !told {
				r.log.Error("cannot repair the store yet, which needs both Redis and ClickHouse; trying on", "error", err)
			}
			told = true
		}
		if err := Pause(ctx, wait); err != nil {
			return err
		}
	}
}

func (r *repairer) takePart(ctx context.Context, left map[int64]*leftLease) error {
	r.progress.await("Redis")
	epoch, err := r.breakSeal(ctx)
	if err != nil {
		return err
	}
	mine, release, err := r.ship(ctx, epoch, left)
	defer release()
	if err != nil {
		_ = r.announce(ctx, part{}) // otherwise the leader waits out this node's silence
		return err
	}
	if err := r.announce(ctx, mine); err != nil {
		return err
	}
	if err := r.awaitSeal(ctx, mine); err != nil {
		return err
	}
	return r.reopen(epoch)
}

// ship makes this node's cut, and has the leader wait for it.
func (r *repairer) ship(ctx context.Context, epoch string, left map[int64]*leftLease) (mine part, release func(), err error) {
	mine, release = part{Epoch: epoch, Cut: rand.Text()}, func() {}
	err = showingLife(ctx, func() error { return r.announce(ctx, part{Epoch: epoch}) }, func(ctx context.Context) error {
		r.progress.await("ClickHouse to take this node's journal")
		// A cut adds to the journal, so none is made while that cannot be shipped.
		if err := r.Shipper.Flush(ctx); err != nil {
			return fmt.Errorf("ship the journal: %w", err)
		}
		held, err := r.Shipper.Hold(ctx, func(mark func()) (err error) {
			r.guard.writes.Lock()
			defer r.guard.writes.Unlock()
			r.guard.checkpoints.Add(1)
			mine.InFlight, err = r.cut(mark, left)
			return err
		})
		if err != nil {
			return fmt.Errorf("cut the journal: %w", err)
		}
		release = held
		return nil
	})
	return mine, release, err
}

// showingLife beats before it works and then each second, and ends the work if a beat fails.
func showingLife(ctx context.Context, beat func() error, work func(context.Context) error) error {
	if err := beat(); err != nil {
		return err
	}
	group, working := errgroup.WithContext(ctx)
	done := make(chan struct{})
	group.Go(func() error {
		defer close(done)
		return work(working)
	})
	group.Go(func() error {
		for {
			select {
			case <-done:
				return nil
			case <-time.After(beatEvery):
			}
			if err := beat(); err != nil {
				return err
			}
		}
	})
	return group.Wait()
}

// A vigil tells when another node's document has stood still for too long.
type vigil struct {
	version int64
	since   time.Time
}

func (v *vigil) silent(version int64) bool {
	if version != v.version {
		*v = vigil{version, time.Now()}
	}
	return time.Since(v.since) > deadSilence
}

// breakSeal returns the epoch of the repair under way, and starts one if none is.
func (r *repairer) breakSeal(ctx context.Context) (epoch string, err error) {
	f, err := r.guard.examine(ctx)
	if err != nil || (f.current() && !f.Value.Whole) {
		return f.Value.Epoch, err
	}
	if f.current() {
		// The others may be content, so they are not stopped for a node that cannot do its part.
		if err := errors.Join(r.journal.Sync(), r.Remember(r.Epoch), r.Shipper.Flush(ctx)); err != nil {
			return "", err
		}
	}
	f.Value = seal{Epoch: rand.Text(), Servers: f.servers}
	return f.Value.Epoch, r.write(ctx, f.Next())
}

// awaitSeal leads the repair if nobody else does.
func (r *repairer) awaitSeal(ctx context.Context, mine part) error {
	var leader vigil
	for {
		r.guard.pulse.Store(0) // it counts on from whatever the store has now
		f, err := r.guard.examine(ctx)
		switch s := f.Value; {
		case err != nil:
			return err
		case f.Version > 0 && !f.current():
			return fmt.Errorf("%w: its seal names the Redis servers %q, and this node reaches %q", errOvertaken, s.Servers, f.servers)
		case s.Epoch != mine.Epoch:
			return fmt.Errorf("%w: its seal was replaced", errOvertaken)
		case s.Whole && !r.blank && !slices.Contains(s.Cuts, mine.Cut):
			return fmt.Errorf("%w: this node's cut came too late", errOvertaken)
		case s.Whole:
			return nil
		case s.Leader == "" || s.Leader == r.holder || leader.silent(f.Version):
			err = r.lead(ctx, f.Versioned)
		default:
			r.progress.await("the node that leads the repair, whose log says more")
			err = Pause(ctx, repairPoll)
		}
		if err != nil {
			return err
		}
	}
}

func (r *repairer) reopen(epoch string) error {
	if epoch != r.Epoch {
		if err := r.Remember(epoch); err != nil {
			return err
		}
	}
	r.Epoch, r.blank = epoch, false
	r.guard.trust(epoch)
	return nil
}

// write passes the guard.
func (r *repairer) write(ctx context.Context, docs ...rollup.Document) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	return r.guard.Store.Put(ctx, docs...)
}
