// Package repair notices that the store has lost data, and rebuilds it from the ledger.
//
// A stamp in the store names the servers on which it was last known whole. Each
// node checks the stamp, and that the store still has the node's own writes,
// four times a second and before it believes what matters ([Guard]).
//
// If the servers have changed, the nodes first try to prove that nothing was
// lost (members.go). Otherwise one of them breaks the stamp, and all stop using
// the store. Each makes a checkpoint: it ships its journal up to one instant and
// no further, and starts its leases' totals again from there. One node rebuilds
// the store from the ledger, which now has all that came before the checkpoints
// and nothing after, and stamps it with a list of them (lead.go). A node that is
// not on the list starts another repair. Idempotency keys and the ids of events
// come back last, and only the calls that need them wait for that (memos.go).
package repair

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	checkEvery = 250 * time.Millisecond
	// pollEvery is how often a node looks whether others have done their part.
	pollEvery = 50 * time.Millisecond
)

var errOvertaken = errors.New("the repair went on without this node")

// A Node is all that a repair needs of the part that serves requests.
type Node interface {
	// Checkpoint starts every lease's totals again at the instant at which it
	// calls mark. It returns the claims that keep room for the requests in flight.
	Checkpoint(mark func()) (inFlight []counter.Claim, err error)
	// MissedSignals says that anything in the store may have changed unannounced.
	MissedSignals()
	Catalog() *catalog.Catalog
}

// Config configures [New].
type Config struct {
	Node    Node
	Name    string // of this run of the node
	Store   Store
	Probe   Probe
	Journal *rollup.Journal
	Shipper *rollup.Shipper
	Ledger  rollup.Ledger
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer      // optional
	Expired func(rollup.Document) bool // as in [Rebuild]
	// Unchecked is a kind of document that is read only ahead of a write, which is checked.
	Unchecked string
	// Epoch is what Remember was last given for this journal, if anything.
	Epoch    string
	Remember func(epoch string) error
}

// A Repairer is one node's part in repairs. Join, Watch and Leave run one after another.
type Repairer struct {
	Config
	guard    *Guard
	repairs  prometheus.Counter
	progress *progress   // of the repair under way
	missed   atomic.Bool // signals, and the node has not been told
	blank    bool        // this node has done nothing that a repair must take in
}

// New returns a repairer, and the store for everything else to use. That is closed until Join.
func New(cfg Config) (*Repairer, *Guard) {
	g, metrics := newGuard(cfg), promauto.With(cfg.Metrics)
	metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "tollgate_store_repairing", Help: "1 while this node waits for the store to be repaired."}, func() float64 {
		if g.memos.isOpen() {
			return 0
		}
		return 1
	})
	return &Repairer{Config: cfg, guard: g, repairs: metrics.NewCounter(prometheus.CounterOpts{
		Name: "tollgate_store_repairs_total", Help: "Repairs of the store from the ledger that this node took part in."})}, g
}

// Join returns once the store is whole, and has all that an earlier run left.
func (r *Repairer) Join(ctx context.Context) error {
	r.blank = !r.Journal.Inherited()
	err := r.enter(ctx)
	for err == nil {
		if err = r.awaitMemos(ctx); !errors.Is(err, ErrUnderRepair) {
			break
		}
		err = r.repair(ctx)
	}
	return err
}

func (r *Repairer) enter(ctx context.Context) error {
	for {
		f, err := r.guard.checker.examineAfresh(ctx)
		if err != nil {
			return err
		}
		if f.Value.Whole && f.current() && (f.Value.Epoch == r.Epoch || r.blank) {
			return r.reopen(ctx, f.Value)
		}
		if f.Version > 0 || !r.blank {
			return r.repair(ctx)
		}
		kinds, err := docstore.Within(ctx, r.Ledger.Kinds)
		if err != nil || slices.Contains(kinds, account.Kind) {
			return r.repair(ctx)
		}
		// A new installation has nothing to bring back.
		f.Value = stamp{Epoch: rand.Text(), Servers: f.servers, Whole: true}
		if err := r.write(ctx, f.Next()); err != nil && !errors.Is(err, docstore.ErrConflict) {
			return err
		}
	}
}

// Watch checks the store and mends it, until ctx ends.
func (r *Repairer) Watch(ctx context.Context) {
	checks, roll := time.NewTicker(checkEvery), time.NewTicker(rollCallEvery)
	defer checks.Stop()
	defer roll.Stop()
	var others absences
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
			return
		case <-roll.C:
			others = r.callRoll(ctx, others)
		case <-checks.C:
		case <-r.guard.alarm:
		}
		if !errors.Is(r.check(ctx), ErrUnderRepair) {
			continue
		}
		if !r.proveWhole(ctx) && r.repair(ctx) == nil {
			r.PassOnMissed()
		}
		_ = r.awaitMemos(ctx) // the next check finds what stopped it
	}
}

// check is the guard's, and then tells the node of any signals that it has missed.
func (r *Repairer) check(ctx context.Context) error {
	missed, err := r.missed.Load(), r.guard.check(ctx)
	if missed && err == nil {
		r.missed.Store(false)
		r.Node.MissedSignals()
	}
	return err
}

// PassOnMissed tells the node that it has missed signals, once the store is fit to
// be asked. A subscription comes back before new servers are proved whole, and
// every org that asked then would take the store for away.
func (r *Repairer) PassOnMissed() {
	r.missed.Store(true)
	background.Poke(r.guard.alarm)
}

// repair tries until it succeeds or ctx ends.
func (r *Repairer) repair(ctx context.Context) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	r.Log.Warn("the store (Redis) may have lost data; it is not used until it has been repaired from the ledger")
	began := time.Now()
	err := r.persist(ctx, r.takePart)
	if err == nil {
		r.repairs.Inc()
		r.Log.Info("the store is repaired", "took", time.Since(began).Round(time.Millisecond))
	}
	return err
}

// persist repeats a step until it succeeds, ends with ErrUnderRepair or ctx ends, and logs what keeps it.
func (r *Repairer) persist(ctx context.Context, step func(context.Context) error) error {
	r.progress = &progress{}
	ctx, done := context.WithCancel(ctx)
	defer done()
	go r.progress.tell(ctx, r.Log)
	for told := false; ; {
		err := step(ctx)
		if err == nil || errors.Is(err, ErrUnderRepair) {
			return err
		}
		r.progress.restart(err)
		wait := pollEvery
		if !errors.Is(err, docstore.ErrConflict) && !errors.Is(err, errOvertaken) && ctx.Err() == nil {
			if wait = checkEvery; !told {
				r.Log.Error("cannot repair the store yet, which needs both Redis and ClickHouse; trying on", "error", err)
			}
			told = true
		}
		if err := background.Pause(ctx, wait); err != nil {
			return err
		}
	}
}

func (r *Repairer) takePart(ctx context.Context) error {
	r.progress.await("Redis")
	epoch, err := r.breakStamp(ctx)
	if err != nil {
		return err
	}
	mine, release, err := r.ship(ctx, epoch)
	defer release()
	if err != nil {
		_ = r.announce(ctx, part{}) // otherwise the leader waits out this node's silence
		return err
	}
	if err := r.announce(ctx, mine); err != nil {
		return err
	}
	whole, err := r.awaitStamp(ctx, mine)
	if err != nil {
		return err
	}
	return r.reopen(ctx, whole)
}

// ship makes this node's checkpoint, and has the leader wait for it.
func (r *Repairer) ship(ctx context.Context, epoch string) (mine part, release func(), err error) {
	mine, release = part{Epoch: epoch, Checkpoint: rand.Text()}, func() {}
	err = showingLife(ctx, beatEvery, func() error { return r.announce(ctx, part{Epoch: epoch}) }, func(ctx context.Context) error {
		r.progress.await("ClickHouse to take this node's journal")
		// A checkpoint adds to the journal, so none is made while that cannot be shipped.
		if err := r.Shipper.Flush(ctx); err != nil {
			return fmt.Errorf("ship the journal: %w", err)
		}
		held, err := r.Shipper.Hold(ctx, func(mark func()) (err error) {
			r.guard.checkpoint(func() { mine.InFlight, err = r.Node.Checkpoint(mark) })
			return err
		})
		if err != nil {
			return fmt.Errorf("make a checkpoint in the journal: %w", err)
		}
		release = held
		return nil
	})
	return mine, release, err
}

// breakStamp returns the epoch of the repair under way, and starts one if none is.
func (r *Repairer) breakStamp(ctx context.Context) (epoch string, err error) {
	f, err := r.guard.checker.examine(ctx)
	if err != nil || (f.current() && !f.Value.Whole) {
		return f.Value.Epoch, err
	}
	if f.current() {
		// The others may be content, so they are not stopped for a node that cannot do its part.
		if err := errors.Join(r.Journal.Sync(), r.Remember(r.Epoch), r.Shipper.Flush(ctx)); err != nil {
			return "", err
		}
	}
	f.Value = stamp{Epoch: rand.Text(), Servers: f.servers}
	return f.Value.Epoch, r.write(ctx, f.Next())
}

// awaitStamp leads the repair if nobody else does.
func (r *Repairer) awaitStamp(ctx context.Context, mine part) (stamp, error) {
	var leader silence
	for {
		f, err := r.guard.checker.examineAfresh(ctx)
		switch s := f.Value; {
		case err != nil:
		case f.Version > 0 && !f.current():
			err = fmt.Errorf("%w: its stamp names the Redis servers %q, and this node reaches %q", errOvertaken, s.Servers, f.servers)
		case s.Epoch != mine.Epoch:
			err = fmt.Errorf("%w: its stamp was replaced", errOvertaken)
		case s.Whole && !r.blank && !slices.Contains(s.Checkpoints, mine.Checkpoint):
			err = fmt.Errorf("%w: this node's checkpoint came too late", errOvertaken)
		case s.Whole:
			return s, nil
		case s.Leader == "" || s.Leader == r.Name || leader.tooLong(f.Version):
			err = r.lead(ctx, f.Versioned)
		default:
			r.progress.await("the node that leads the repair, whose log says more")
			err = background.Pause(ctx, pollEvery)
		}
		if err != nil {
			return stamp{}, err
		}
	}
}

func (r *Repairer) reopen(ctx context.Context, s stamp) error {
	if s.Epoch != r.Epoch {
		if err := r.Remember(s.Epoch); err != nil {
			return err
		}
	}
	r.Epoch, r.blank = s.Epoch, false
	_ = r.signIn(ctx, s.Servers) // otherwise the next roll call does
	r.guard.trust(s)
	return nil
}

// write does not wait for the guard.
func (r *Repairer) write(ctx context.Context, docs ...rollup.Document) error {
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	return r.Store.Put(ctx, docs...)
}

// load does not wait for the guard.
func load[T any](ctx context.Context, r *Repairer, ref docstore.Ref) (docstore.Versioned[T], error) {
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	return docstore.Load[T](ctx, r.Store, ref)
}

// maxNodes bounds a list of the nodes' own documents.
const maxNodes = 10_000

// list returns every node's document of a kind.
func list[T any](ctx context.Context, r *Repairer, kind string) (all []docstore.Versioned[T], err error) {
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	docs, err := r.Store.List(ctx, docstore.ListQuery{Kind: kind, Limit: maxNodes})
	for _, doc := range docs {
		v, _ := docstore.Decode[T](doc) // one that is unreadable says nothing, and is removed in time
		all = append(all, v)
	}
	return all, err
}
