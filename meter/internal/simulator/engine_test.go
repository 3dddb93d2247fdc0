// Planted faults are built without this file, which would link both stores for each.

//go:build !planted

package simulator

import (
	"context"
	"flag"
	"fmt"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/rollup"
)

var engineSeeds = flag.Uint64("engine-seeds", 24, "how many stories to tell to real engines")

func TestMain(m *testing.M) { os.Exit(testbed.Main(m)) }

// The same stories hold for whole engines on a real Redis, with real journals and a real ledger.
func TestEnginesKeepThePromises(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*engineSeeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			story := Tell(seed)
			e := &engines{RepairingFleet: metertest.NewRepairingFleet(t)}
			e.Catalog, e.Clock = parseCatalog(t), testbed.NewClock(Start.Format(time.RFC3339Nano))
			// A silent node is waited for only briefly, so a slow one can pass for silent too.
			if story.Lossy = slices.ContainsFunc(story.Steps, func(s Step) bool { return s.Kind == Kill || s.Kind == CutOff }); story.Lossy {
				e.RecallWait = 100 * time.Millisecond
			}
			for i := range e.nodes {
				e.start(i, t.TempDir(), "")
			}
			e.key = e.nodes[0].SignUp(story.FirstPlan())
			if err := Run(story, e, true); err != nil {
				t.Fatal(err)
			}
		})
	}
}

// engines are a [Fleet] whose every call is decided before it returns.
type engines struct {
	*metertest.RepairingFleet
	nodes             [Nodes]*engine
	key               string
	changes           int
	events            int
	audit             bool
	granted, unrested bool
	rollBack          func()
}

type engine struct {
	*metertest.RepairingNode
	dead   bool
	cutOff atomic.Bool
	holder atomic.Value
}

func (e *engines) start(i int, dir, epoch string) {
	n := &engine{}
	n.RepairingNode = e.StartWith(dir, epoch, e.RedisURL, func(store meter.Store) meter.Store { return severable{store, n} })
	e.nodes[i] = n
}

type severable struct {
	meter.Store
	node *engine
}

func (s severable) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	if !s.node.cutOff.Load() {
		s.Store.Sync(ctx, claims, draws)
	}
	for i := range claims {
		if claims[i].Want > 0 {
			s.node.holder.Store(claims[i].Holder)
		}
		if s.node.cutOff.Load() {
			claims[i].Err = errUnreachable
		}
	}
	for i := 0; i < len(draws) && s.node.cutOff.Load(); i++ {
		draws[i].Err = errUnreachable
	}
}

func (e *engines) living() []*engine {
	return slices.DeleteFunc(slices.Clone(e.nodes[:]), func(n *engine) bool { return n.dead })
}

func (e *engines) Now() time.Time { return e.Clock.Now() }

func (e *engines) Change(c Change) (grant string) {
	n, ctx, by := e.living()[0], e.T.Context(), meter.Origin{Actor: "support", Reason: "asked"}
	e.reconnect(n) // a change to grants reads their counters
	switch c.Kind {
	case Move:
		n.Move(c.Plan)
	case Grant:
		grant = testbed.Must(n.AddGrant(ctx, by, Org, meter.NewGrant{Credits: map[string]int64{"calls": c.Units}, ExpiresAt: c.Expires}))(e.T).ID
	case Revoke:
		testbed.Check(e.T, n.RevokeGrant(ctx, by, Org, c.Grant))
	case Override:
		testbed.Must(n.AddOverride(ctx, by, Org, meter.Override{Meter: "calls", Limit: c.Units, ExpiresAt: c.Expires}))(e.T)
	case Cap:
		amount := decimal.NullDecimal{Decimal: decimal.New(c.Units, -3), Valid: c.Units > 0}
		testbed.Must(n.SwitchOverage(ctx, by, Org, "calls", meter.OverageSwitch{SpendingCap: amount}))(e.T)
	}
	for _, n := range e.living() {
		testbed.Check(e.T, n.Sweep(ctx))
	}
	e.changes++
	e.granted = e.granted || c.Kind == Grant
	return grant
}

func (e *engines) Submit(c *Call, decided func()) {
	defer decided()
	n, ctx := e.nodes[c.Node], e.T.Context()
	e.unrested = e.unrested || (e.granted && !c.Unrated)
	c.At, c.Heard, c.Outcome = e.Now(), e.changes, Admitted
	switch {
	case c.Kind == Ingest:
		e.reconnect(n) // otherwise it would be counted later, unknown to the model
		e.events++
		testbed.Must(n.Ingest(ctx, []meter.Occurrence{{ID: fmt.Sprint(e.events), Org: Org, Meter: "calls", Quantity: c.Units, Time: c.Happened}}, meter.IngestOptions{}))(e.T)
	case c.Unrated:
		if testbed.Must(n.Check(ctx, meter.Ask{Org: Org, Meter: "calls", Quantity: c.Units}))(e.T).Verdict != "ok" {
			c.Outcome = OverQuota
		}
	default:
		ticket := &meter.Ticket{}
		refusal := n.Identify(ticket, []byte(e.key))
		if c.Handle = ticket; refusal == nil {
			refusal = ticket.Reserve(c.Charges(e.Catalog))
		}
		if refusal != nil {
			c.Outcome = map[meter.Cause]Outcome{meter.QuotaExceeded: OverQuota, meter.RateLimited: OverRate, meter.Unavailable: Unavailable}[refusal.Cause]
		} else if c.Open && c.Promised {
			testbed.Check(e.T, ticket.Promise(meter.Use{}))
		}
	}
}

func (e *engines) Settle(c *Call, cost int64) bool {
	testbed.Check(e.T, c.Handle.(*meter.Ticket).Settle(meter.Use{}, func(*catalog.Charge) (int64, bool) { return cost, true }))
	return true
}

func (e *engines) Cancel(c *Call) {
	if ticket, reserved := c.Handle.(*meter.Ticket); reserved {
		ticket.Cancel()
	}
}

func (e *engines) tick(seconds int) {
	for range seconds {
		for _, n := range e.living() {
			n.Tick()
		}
		for _, n := range e.living() {
			testbed.Eventually(e.T, "the tick's rounds end", n.Quiet)
		}
	}
}

func (e *engines) Pass(d time.Duration) {
	e.Clock.Advance(d)
	e.tick(int(min(d/time.Second, 12)))
	e.rollBack = e.Snapshot()
}

func (e *engines) Fault(s Step) {
	switch n := e.nodes[s.Node]; s.Kind {
	case Kill, Restart:
		n.Crash()
		if n.dead, e.audit = true, true; s.Kind == Restart {
			e.start(s.Node, n.Dir, n.Epoch())
			e.awaitStore()
		}
	case CutOff:
		if n.cutOff.Swap(true) {
			e.reconnect(n)
		}
	case Retire:
		e.retire(n, s.Open)
	case Empty, FailOver:
		e.Mend()
		lose := func() { e.Replace() }
		if s.Kind == FailOver && e.rollBack != nil {
			lose = e.rollBack
		}
		var living []*metertest.RepairingNode
		for _, n := range e.living() {
			living = append(living, n.RepairingNode)
		}
		metertest.RepairedAfter(lose, living...)
		e.awaitStore()
		e.rollBack = nil
	}
}

func (e *engines) retire(dead *engine, shipped bool) {
	if e.Mend(); shipped {
		testbed.Check(e.T, dead.Shipper.Flush(e.T.Context()))
	}
	holder, _ := dead.holder.Load().(string)
	audit := repair.Audit{
		Store: e.Store, Documents: docstore.Documents{Store: e.Store}, Ledger: e.Ledger,
		Catalog: func() *catalog.Catalog { return e.Catalog }, Now: e.Now, Moved: func(string) {},
	}
	testbed.Must(audit.Retire(e.T.Context(), []string{holder}, func(context.Context) error { e.tick(1); return nil }))(e.T)
}

func (e *engines) reconnect(n *engine) {
	n.cutOff.Store(false)
	testbed.Eventually(e.T, "the node reaches the store", func() bool {
		_, err := n.Status(e.T.Context(), Org)
		return err == nil
	})
}

// awaitStore outlasts a repair that a node's start has brought on.
func (e *engines) awaitStore() {
	for _, n := range e.living() {
		testbed.Eventually(e.T, "the store is in use", func() bool {
			_, err := n.Account(e.T.Context(), Org)
			return err == nil
		})
	}
}

func (e *engines) Mend() {
	for _, n := range e.living() {
		e.reconnect(n)
	}
}

func (e *engines) Rest() {
	e.Mend()
	for _, n := range e.living() {
		testbed.Check(e.T, n.Shipper.Flush(e.T.Context()))
	}
	if e.audit {
		e.nodes[0].Doubt(Org)
	}
	e.tick(12) // by when every lease has been given back
	for _, n := range e.living() {
		testbed.Check(e.T, n.Align(e.T.Context()))
	}
	e.tick(2)
	e.audit, e.unrested = false, false
}

// Moved cannot tell, since engines look at the ledger in the background, so it goes by whether they may have.
func (e *engines) Moved() bool { return e.unrested }

func (e *engines) Counts(names []meter.Counter) []meter.Reading {
	return testbed.Must(e.Store.Counts(e.T.Context(), names))(e.T)
}

func (e *engines) Tallies() []rollup.Tally {
	return testbed.Must(e.Ledger.TalliesOf(e.T.Context(), Org, time.Time{}))(e.T)
}
