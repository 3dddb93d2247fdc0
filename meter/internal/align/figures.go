// Package align brings counters to the ledger's figures. It is pure.
//
// A node puts each unit on the counter that it expects to pay for it, and says
// so in the event. A replay of the ledger can find otherwise: when a cost outgrew
// its reservation, units in flight came back, or usage arrived late. The
// difference between the two, for the same events, is what must move from one
// counter to another. It is stated as the total of a holder of its own, so it can
// be said again by any node at any time, and traffic need not stop for it.
package align

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// clockSlack takes in the window that another node's clock may be in.
	clockSlack = time.Minute
	// endedLotMemory is how long the counter of a lot that the org no longer has is kept right.
	endedLotMemory = 90 * 24 * time.Hour
)

// A Figure is one counter as the ledger has it.
type Figure struct {
	Counter counter.Counter
	counter.Lifetime
	Taken []counter.Spending // what the nodes put on it
	Moved []counter.Spending // what the replay adds to that, or takes off

	lot     bool
	units   int64 // a lot's
	credits bool  // it is a lot, or has had some after its allowance
}

// Used is what the counter should say.
func (f *Figure) Used() int64 { return total(f.Taken) + total(f.Moved) }

// Figures are an org's live counters as the ledger has them. The rolling ones are
// empty, since tallies do not say when their units leave.
type Figures struct {
	All []*Figure // sorted by meter

	byName map[counter.Counter]*Figure
	grants map[counter.Counter][]account.Lot // by the counter of their first lot
	events int64
	now    time.Time
}

// Of returns nil for a counter that is not live.
func (fs *Figures) Of(name counter.Counter) *Figure { return fs.byName[name] }

// Read works out an org's figures from all of its tallies, at the time of its entitlements.
func Read(rights *account.Entitlements, tallies []rollup.Tally) *Figures {
	fs := &Figures{byName: map[counter.Counter]*Figure{}, grants: map[counter.Counter][]account.Lot{}, now: account.Time(rights)}
	for _, right := range rights.Meters {
		if right.Meter.Kind != catalog.Gauge {
			fs.open(rights.Account, right)
		}
	}
	for _, p := range counter.Replay(tallies) {
		fs.events += p.Events
		fs.addTaken(&p)
		fs.addMoved(&p)
	}
	fs.All = slices.SortedFunc(maps.Values(fs.byName), func(a, b *Figure) int {
		return cmp.Or(cmp.Compare(a.Counter.Meter, b.Counter.Meter), cmp.Compare(a.Counter.Window, b.Counter.Window))
	})
	return fs
}

// open takes in a meter that the plan lacks too, since a change of plan keeps its counts.
func (fs *Figures) open(a *account.Account, right account.Entitlement) {
	name := func(window string) counter.Counter {
		return counter.Counter{Org: a.Org, Meter: right.Meter.Name, Window: window}
	}
	for _, per := range right.Meter.Windows {
		for _, at := range []time.Time{fs.now.Add(-counter.Grace), fs.now.Add(-clockSlack), fs.now, fs.now.Add(clockSlack)} {
			q := account.Quota{Quota: catalog.Quota{Per: per}, Window: per.At(at, account.Cycle(&a.Subscription))}
			f := &Figure{Counter: name(account.WindowName(&q)), Lifetime: counter.Lifetime{Ends: q.Window.End, Span: per.Span()}}
			fs.byName[f.Counter] = f
		}
	}
	for i := range right.Quotas {
		if q := &right.Quotas[i]; len(q.Lots) > 0 && q.Per.Span() == 0 {
			fs.byName[name(account.WindowName(q))].credits = true
		}
	}
	for i := range a.Grants {
		lots := a.Grants[i].Lots(right.Meter.Name)
		for _, lot := range lots {
			f := &Figure{Counter: name(lot.Window), Lifetime: counter.Lifetime{Ends: account.ForgottenAt(&lot)}, lot: true, units: lot.Units, credits: true}
			fs.byName[f.Counter], fs.grants[name(a.Grants[i].Window())] = f, lots
		}
	}
}

func nameOf(p *counter.Placed, window string) counter.Counter {
	return counter.Counter{Org: p.Org, Meter: p.Meter, Window: window}
}

func add(runs *[]counter.Spending, under counter.Allowance, units int64) {
	*runs = counter.AddRun(*runs, counter.Spending{Allowance: under, Total: units})
}

func (fs *Figures) addTaken(p *counter.Placed) {
	t := &p.Terms
	for window := range strings.SplitSeq(t.Counted, ",") {
		if f := fs.byName[nameOf(p, window)]; f != nil && !f.lot && (!t.Late || window != t.Window) {
			add(&f.Taken, counter.AllowanceOf(t, window), p.Quantity)
		}
	}
	if t.Lot == "" || t.Lots != "" {
		return
	}
	// An event of format 1 names its grant, whose first lot paid while it lasted and had room.
	rest, lots := p.Quantity, fs.grants[nameOf(p, t.Lot)]
	for i, lot := range lots {
		f, units := fs.byName[nameOf(p, lot.Window)], rest
		if i < len(lots)-1 {
			if units = min(rest, lot.Units-total(f.Taken)); !lot.ExpiresAt.IsZero() && t.SinceMilli >= lot.ExpiresAt.UnixMilli() {
				units = 0
			}
		}
		add(&f.Taken, counter.Unordered, units)
		rest -= units
	}
}

func (fs *Figures) addMoved(p *counter.Placed) {
	t := &p.Terms
	for lot := range t.Lots.All() {
		name := nameOf(p, lot.Name)
		f := fs.byName[name]
		if f == nil {
			f = &Figure{Counter: name, lot: true, units: lot.Units, credits: true}
			f.Ends, fs.byName[name] = time.Unix(p.Last, 0).Add(endedLotMemory), f
		}
		if lot.Name == t.Lot {
			add(&f.Taken, counter.Unordered, p.Quantity)
			add(&f.Moved, counter.Unordered, -p.Quantity)
		}
		for _, c := range p.Credits {
			if c.Lot == lot.Name {
				add(&f.Moved, counter.Unordered, c.Units)
			}
		}
	}
	if f := fs.byName[nameOf(p, t.Window)]; f != nil && t.Lots != "" {
		moved := -p.Credited
		if f.credits = true; t.Lot != "" {
			moved += p.Quantity
		}
		add(&f.Moved, counter.AllowanceOf(t, t.Window), moved)
	}
}

func total(runs []counter.Spending) (units int64) {
	for _, s := range runs {
		units += s.Total
	}
	return units
}
