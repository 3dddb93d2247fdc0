package meter

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// PulseLife is how long a store keeps the pulse of a node that has gone quiet.
	PulseLife = 24 * time.Hour
	// repairPatience is how long a call on documents waits for a repair to end.
	repairPatience = 5 * time.Second
)

var errUnderRepair = errors.New("the store may have lost data, and is being repaired from the ledger")

// A Witness is a store that can lose what it has confirmed, and can show it.
type Witness interface {
	// Testify adds one to a node's pulse, and reads a document.
	Testify(ctx context.Context, node string, ref Ref) (Testimony, error)
}

// A Testimony is what a store says of itself.
type Testimony struct {
	Pulse    int64
	Servers  string // differs after any restart or failover; empty if the store may not tell
	Document rollup.Document
}

var sealRef = Ref{Kind: "seal", ID: "seal"}

// A seal says that the store was whole on some servers, or is being made so.
// Each repair has an epoch of its own.
type seal struct {
	Epoch   string   `json:"epoch"`
	Servers string   `json:"servers"`
	Whole   bool     `json:"whole"`
	Leader  string   `json:"leader,omitempty"`
	Cuts    []string `json:"cuts,omitempty"` // those that the counters were rebuilt from
}

// A finding is a testimony as one node understands it.
type finding struct {
	Versioned[seal]
	servers string
	skipped bool // the store has forgotten a pulse that it confirmed
}

// current lets a node that cannot tell the servers agree with one that can.
func (f finding) current() bool {
	return f.Version > 0 && (f.Value.Servers == f.servers || f.servers == "")
}

// A guard is a store that is not used while it may be behind. Every write of a
// document is preceded by a check. Since writes are compare-and-set, none that
// was worked out from a store that had lost data gets into one.
type guard struct {
	Store
	witness Witness
	node    string
	pulse   atomic.Int64 // the highest that the store has confirmed
	alarm   chan struct{}
	writes  sync.RWMutex // held from a write's check until it is journaled, so that no cut falls in between
	// checkpoints counts this node's, and changes only while writes is held.
	checkpoints atomic.Int64

	mu     sync.Mutex
	next   *checkRound   // the one that callers can still join
	busy   bool          // a goroutine is making checks
	epoch  string        // of the seal that this node trusts; empty while it trusts none
	opened chan struct{} // closed when it does again
}

func (g *guard) examine(ctx context.Context) (finding, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	before := g.pulse.Load()
	t, err := g.witness.Testify(ctx, g.node, sealRef)
	if err != nil {
		return finding{}, err
	}
	for known := before; t.Pulse > known && !g.pulse.CompareAndSwap(known, t.Pulse); {
		known = g.pulse.Load()
	}
	s, err := Decode[seal](t.Document)
	return finding{s, t.Servers, t.Pulse <= before}, err
}

func (g *guard) trusted() (epoch string, opened <-chan struct{}) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.epoch, g.opened
}

func (g *guard) trust(epoch string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.epoch = epoch
	close(g.opened)
}

// A checkRound is one check, shared by all who asked before it began.
type checkRound struct {
	done chan struct{}
	err  error
}

// check returns errUnderRepair unless the store is as this node last knew it.
func (g *guard) check(ctx context.Context) error {
	g.mu.Lock()
	if g.next == nil {
		g.next = &checkRound{done: make(chan struct{})}
	}
	round := g.next
	if !g.busy {
		g.busy = true
		go g.runChecks(context.WithoutCancel(ctx))
	}
	g.mu.Unlock()
	select {
	case <-round.done:
		return round.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (g *guard) runChecks(ctx context.Context) {
	for {
		runtime.Gosched() // lets callers that are ready to run join in
		g.mu.Lock()
		round := g.next
		g.next, g.busy = nil, round != nil
		g.mu.Unlock()
		if round == nil {
			return
		}
		round.err = g.checkNow(ctx)
		close(round.done)
	}
}

func (g *guard) checkNow(ctx context.Context) error {
	epoch, _ := g.trusted()
	if epoch == "" {
		return errUnderRepair
	}
	f, err := g.examine(ctx)
	if err != nil || (f.current() && f.Value.Whole && !f.skipped && f.Value.Epoch == epoch) {
		return err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.epoch == epoch {
		g.epoch, g.opened = "", make(chan struct{})
		g.raiseAlarm()
	}
	return errUnderRepair
}

func (g *guard) raiseAlarm() {
	select {
	case g.alarm <- struct{}{}:
	default:
	}
}

// whenWhole makes a call once no repair is under way, and again if it finds the need for one.
func (g *guard) whenWhole(ctx context.Context, call func() error) error {
	for {
		if epoch, opened := g.trusted(); epoch == "" {
			select {
			case <-opened:
			case <-ctx.Done():
				return errUnderRepair
			case <-time.After(repairPatience):
				return errUnderRepair
			}
		}
		if err := call(); !errors.Is(err, errUnderRepair) {
			return err
		}
	}
}

// Sync checks the store before it believes that a hard quota has less use than it had, or none.
func (g *guard) Sync(ctx context.Context, claims []Claim, draws []Draw) {
	err := errUnderRepair
	if epoch, _ := g.trusted(); epoch != "" {
		g.Store.Sync(ctx, claims, draws)
		if err = g.believe(ctx, claims); err == nil {
			return
		}
	}
	for i := range claims {
		claims[i].Err = err
	}
	for i := range draws {
		draws[i].Err = err
	}
}

// believe takes an unused counter on trust when no check can be made, as while
// one primary of a Cluster is away. It never takes one that has fallen.
func (g *guard) believe(ctx context.Context, claims []Claim) error {
	unused, fallen := false, false
	for i := range claims {
		if c := &claims[i]; c.Err == nil && c.Award.Held > 0 {
			unused, fallen = unused || c.Award.Count.Used == 0, fallen || c.Award.Count.Used < c.LastUsed
		}
	}
	if !unused && !fallen {
		return nil
	}
	if err := g.check(ctx); fallen || errors.Is(err, errUnderRepair) {
		return err
	}
	return nil
}

// Get checks the store before it believes it, which keeps a revoked key or token
// out of every cache. A consume is spared that round trip, since its write is checked.
func (g *guard) Get(ctx context.Context, refs ...Ref) (docs []rollup.Document, err error) {
	err = g.whenWhole(ctx, func() error {
		docs, err = g.Store.Get(ctx, refs...)
		if err != nil || len(refs) == 0 || (refs[0].Kind == ReceiptKind && docs[0].Version == 0) || refs[0].Kind == kindHeldQueue {
			return err
		}
		if refs[0].Kind == account.KindKey && !slices.ContainsFunc(docs, func(d rollup.Document) bool { return d.Version == 0 }) {
			return nil // they only point at accounts
		}
		return g.check(ctx)
	})
	return docs, err
}

func (g *guard) Put(ctx context.Context, docs ...rollup.Document) error {
	if len(docs) == 1 && docs[0].Kind == ReceiptKind {
		return g.thenCheck(ctx, func() error { return g.Store.Put(ctx, docs...) })
	}
	return g.PutThen(ctx, docs, func(...rollup.Document) {})
}

// PutThen makes the guard a [docstore.FencedStore].
func (g *guard) PutThen(ctx context.Context, docs []rollup.Document, journal func(...rollup.Document)) error {
	if len(docs) == 1 && docs[0].Kind == ReceiptKind {
		return g.fenced(func(f fence) error {
			if err := g.Put(ctx, docs...); err != nil {
				return err
			}
			return f.journal(func() error {
				journal(docs...)
				return nil
			})
		})
	}
	return g.whenWhole(ctx, func() error {
		g.writes.RLock()
		defer g.writes.RUnlock()
		err := g.check(ctx)
		if err == nil {
			err = g.Store.Put(ctx, docs...)
		}
		if err == nil {
			journal(docs...)
		}
		return err
	})
}

// List checks the store too, but not for an agenda, whose next poll finds what this one missed.
func (g *guard) List(ctx context.Context, q ListQuery) (docs []rollup.Document, err error) {
	err = g.whenWhole(ctx, func() error {
		if docs, err = g.Store.List(ctx, q); err != nil || strings.HasPrefix(q.Kind, agenda.KindDue) {
			return err
		}
		return g.check(ctx)
	})
	return docs, err
}

func (g *guard) Counts(ctx context.Context, counters []Counter) (readings []Reading, err error) {
	err = g.whenWhole(ctx, func() error {
		if readings, err = g.Store.Counts(ctx, counters); err != nil {
			return err
		}
		return g.check(ctx)
	})
	return readings, err
}

func (g *guard) Mark(ctx context.Context, attempt string, marks []Mark) error {
	return g.thenCheck(ctx, func() error { return g.Store.Mark(ctx, attempt, marks) })
}

// thenCheck is for a write that asks whether it is the first. A store that has
// lost data says yes too often, so it is believed only if it is whole afterwards.
func (g *guard) thenCheck(ctx context.Context, write func() error) error {
	return g.whenWhole(ctx, func() error {
		if err := write(); err != nil {
			return err
		}
		return g.check(ctx)
	})
}

var errFenced = errors.New("a repair has begun since the store answered")

// A fence keeps a repair from falling between the store's word that work is the
// first and its journaling. The repair would not bring that word back, and a
// resend would be the first too.
type fence struct {
	guard       *guard
	checkpoints int64
}

// fenced runs work again if its fence refuses to journal. The guard may be nil.
func (g *guard) fenced(work func(fence) error) error {
	if g == nil {
		return work(fence{})
	}
	for {
		if err := work(fence{g, g.checkpoints.Load()}); !errors.Is(err, errFenced) {
			return err
		}
	}
}

// journal calls add, which must not wait for the store, unless this node has
// made a checkpoint since the fence was set. It must come before any org's lock.
func (f fence) journal(add func() error) error {
	if f.guard == nil {
		return add()
	}
	f.guard.writes.RLock()
	defer f.guard.writes.RUnlock()
	if f.guard.checkpoints.Load() != f.checkpoints {
		return errFenced
	}
	return add()
}

func (g *guard) Ping(ctx context.Context) error {
	if epoch, _ := g.trusted(); epoch == "" {
		return errUnderRepair
	}
	return g.Store.Ping(ctx)
}
