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
	// leaderSilence is how long a seal stands still before another node takes the lead.
	leaderSilence = 5 * time.Second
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
	guard   *guard
	repairs prometheus.Counter
}

// guardStore must come before anything else is given the engine's store.
func (e *Engine) guardStore(cfg RepairConfig, registry prometheus.Registerer) *repairer {
	g := &guard{Store: e.store, witness: cfg.Witness, node: e.holder, alarm: make(chan struct{}, 1), opened: make(chan struct{})}
	e.store, e.documents.Store = g, g
	metrics := promauto.With(registry)
	metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "tollgate_store_repairing", Help: "1 while this node waits for the store to be repaired."}, func() float64 {
		if epoch, _ := g.trusted(); epoch == "" {
			return 1
		}
		return 0
	})
	return &repairer{cfg, e, g, metrics.NewCounter(prometheus.CounterOpts{
		Name: "tollgate_store_repairs_total", Help: "Repairs of the store from the ledger that this node took part in."})}
}

// join returns once the store is whole, and has all that an earlier run left.
func (r *repairer) join(ctx context.Context, left map[int64]*leftLease) error {
	for {
		f, err := r.guard.examine(ctx)
		if err != nil {
			return err
		}
		if f.Value.Whole && f.current() && (f.Value.Epoch == r.Epoch || !r.journal.Inherited()) {
			return r.reopen(f.Value.Epoch)
		}
		if f.Version > 0 || r.journal.Inherited() {
			return r.repair(ctx, left)
		}
		kinds, err := within(ctx, r.Ledger.Kinds)
		if err != nil || slices.Contains(kinds, kindAccount) {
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
		if errors.Is(r.guard.check(ctx), errUnderRepair) && r.repair(ctx, nil) == nil {
			r.hear(Signal{Missed: true})
		}
	}
}

// repair tries until it succeeds or ctx ends.
func (r *repairer) repair(ctx context.Context, left map[int64]*leftLease) error {
	r.log.Warn("the store (Redis) may have lost data; it is not used until it has been repaired from the ledger")
	began, told := time.Now(), false
	for {
		err := r.takePart(ctx, left)
		if err == nil {
			r.repairs.Inc()
			r.log.Info("the store is repaired", "took", time.Since(began).Round(time.Millisecond))
			return nil
		}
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
	epoch, err := r.breakSeal(ctx)
	if err != nil {
		return err
	}
	if err := r.announce(ctx, part{Epoch: epoch}); err != nil {
		return err
	}
	if err := Pause(ctx, repairPoll); err != nil { // for changes that the store has just confirmed to reach the journal
		return err
	}
	mine := part{Epoch: epoch, Cut: rand.Text()}
	release, err := r.Shipper.Hold(ctx, func(mark func()) (err error) {
		mine.InFlight, err = r.cut(mark, left)
		return err
	})
	if err != nil {
		return fmt.Errorf("ship the journal: %w", err)
	}
	defer release()
	if err := r.announce(ctx, mine); err != nil {
		return err
	}
	if err := r.awaitSeal(ctx, mine); err != nil {
		return err
	}
	return r.reopen(epoch)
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
	var (
		seen   int64
		seenAt time.Time
	)
	for {
		r.guard.pulse.Store(0) // it counts on from whatever the store has now
		f, err := r.guard.examine(ctx)
		if f.Version != seen {
			seen, seenAt = f.Version, time.Now()
		}
		switch s := f.Value; {
		case err != nil:
			return err
		case !f.current() || s.Epoch != mine.Epoch || (s.Whole && !slices.Contains(s.Cuts, mine.Cut)):
			return errOvertaken
		case s.Whole:
			return nil
		case s.Leader == "" || s.Leader == r.holder || time.Since(seenAt) > leaderSilence:
			if err = r.lead(ctx, f.Versioned); errors.Is(err, ErrConflict) {
				err = nil
			}
		default:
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
	r.Epoch = epoch
	r.guard.trust(epoch)
	return nil
}

// write passes the guard.
func (r *repairer) write(ctx context.Context, docs ...rollup.Document) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	return r.guard.Store.Put(ctx, docs...)
}

// Pause waits on real time, unless ctx ends first.
func Pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
