package repair

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/background"
)

// repairPatience is how long a call waits for a repair to end.
const repairPatience = 5 * time.Second

// ErrUnderRepair is what a [Guard] answers while the store cannot be believed.
var ErrUnderRepair = errors.New("the store may have lost data, and is being repaired from the ledger")

// A Guard is a store that is not used while it may be behind.
type Guard struct {
	Store
	unchecked string
	checker   checker
	alarm     chan struct{} // wakes the repairer

	all   gate // open while the node trusts the store
	memos gate // open while it trusts its marks and receipts too

	journaling  sync.RWMutex // shared from a write's check until it is journaled; a checkpoint has it alone
	checkpoints atomic.Int64

	mu       sync.Mutex
	stamp    stamp       // the last that was trusted
	next     *checkRound // the one that callers can still join
	checking bool
}

func newGuard(cfg Config) *Guard {
	return &Guard{
		Store: cfg.Store, unchecked: cfg.Unchecked, alarm: make(chan struct{}, 1),
		checker: checker{probe: cfg.Probe, node: cfg.Name, turn: make(chan struct{}, 1)},
	}
}

func (g *Guard) trusted() stamp {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.stamp
}

func (g *Guard) trust(s stamp) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.stamp = s
	g.all.set(true)
	g.memos.set(!s.MemosDue)
}

// A checkRound is one check, shared by all who asked before it began.
type checkRound struct {
	done chan struct{}
	err  error
}

// check returns ErrUnderRepair unless the store is as this node last knew it.
func (g *Guard) check(ctx context.Context) error {
	g.mu.Lock()
	if g.next == nil {
		g.next = &checkRound{done: make(chan struct{})}
	}
	round := g.next
	if !g.checking {
		g.checking = true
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

func (g *Guard) runChecks(ctx context.Context) {
	for {
		runtime.Gosched() // lets callers that are ready to run join in
		g.mu.Lock()
		round := g.next
		g.next, g.checking = nil, round != nil
		g.mu.Unlock()
		if round == nil {
			return
		}
		round.err = g.checkNow(ctx)
		close(round.done)
	}
}

// checkNow is all that closes the gates, and nothing else opens them while they are open.
func (g *Guard) checkNow(ctx context.Context) error {
	if !g.all.isOpen() {
		return ErrUnderRepair
	}
	f, err := g.checker.examine(ctx)
	if err != nil {
		return err
	}
	if f.current() && f.intact(g.trusted().Epoch) {
		g.trust(f.Value)
		return nil
	}
	g.memos.set(false)
	g.all.set(false)
	background.Poke(g.alarm)
	return ErrUnderRepair
}

// checkFor is check, for a call that needs a gate to be open.
func (g *Guard) checkFor(ctx context.Context, needed *gate) error {
	if err := g.check(ctx); err != nil || needed.isOpen() {
		return err
	}
	return ErrUnderRepair
}

// A gate makes calls wait while it is closed, as it is at first.
type gate struct {
	open   atomic.Bool
	mu     sync.Mutex
	opened chan struct{} // nil until a call waits
}

func (g *gate) isOpen() bool { return g.open.Load() }

func (g *gate) set(open bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.open.Store(open); open && g.opened != nil {
		close(g.opened)
		g.opened = nil
	}
}

// pass makes a call once the gate is open, and again if it finds the need for a repair.
func (g *gate) pass(ctx context.Context, call func() error) error {
	for g.isOpen() || g.await(ctx) {
		if err := call(); !errors.Is(err, ErrUnderRepair) {
			return err
		}
	}
	return ErrUnderRepair
}

func (g *gate) await(ctx context.Context) (open bool) {
	g.mu.Lock()
	if g.opened == nil {
		g.opened = make(chan struct{})
	}
	opened, open := g.opened, g.isOpen()
	if g.mu.Unlock(); open {
		return true
	}
	select {
	case <-opened:
		return true
	case <-ctx.Done():
	case <-time.After(repairPatience):
	}
	return false
}
