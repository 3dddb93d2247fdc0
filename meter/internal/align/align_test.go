package align_test

import (
	"fmt"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/align"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const plans = `
version: 1
upstreams: {api: {urls: ["http://127.0.0.1:1"]}}
meters: {calls: {}}
routes: [{match: /call, upstream: api, charge: {calls: 1}}]
plans: {billed: {quotas: {calls: {limit: 100, per: month, over: bill, stripe_meter: extra}}}}
`

var now = Time("2027-02-10T12:00:00Z")

// An org has an allowance of 100 and then a lot of 20, and a counter for each.
type org struct {
	rights     *account.Entitlements
	month, lot counter.Counter
	terms      rollup.Terms
	counters   map[counter.Counter]*counter.State
}

func newOrg(t *testing.T) *org {
	a := &account.Account{Org: "acme", Plan: "billed", Grants: []account.Grant{{ID: "g", Credits: map[string]int64{"calls": 20}}}}
	o := &org{rights: account.Entitle(Must(catalog.Parse("plans.yaml", []byte(plans)))(t), a, now)}
	month, lot := account.WindowName(&o.rights.Meters[0].Quotas[0]), a.Grants[0].Window()
	o.month, o.lot = counter.Counter{Org: "acme", Meter: "calls", Window: month}, counter.Counter{Org: "acme", Meter: "calls", Window: lot}
	o.terms = rollup.Terms{Revision: 1, Allowance: 100, Window: month, Counted: month, BillAs: "extra", Lots: rollup.Lots("").With(rollup.Lot{Name: lot, Units: 20})}
	o.counters = map[counter.Counter]*counter.State{o.month: {}, o.lot: {}}
	return o
}

// figures are those of a ledger in which nodes have put so much on each counter.
func (o *org) figures(onMonth, onLot int64) *align.Figures {
	byLot := o.terms
	byLot.Lot, byLot.Counted = o.lot.Window, o.lot.Window
	return align.Read(o.rights, []rollup.Tally{
		{Org: "acme", Meter: "calls", Terms: o.terms, Events: onMonth, Quantity: onMonth, Last: now.Unix()},
		{Org: "acme", Meter: "calls", Terms: byLot, Events: onLot, Quantity: onLot, Last: now.Unix()},
	})
}

// settle is a node's claim, with what it has spent and still holds.
func (o *org) settle(holder string, name counter.Counter, spent, held int64) {
	under := counter.AllowanceOf(&o.terms, name.Window)
	if name == o.lot {
		under = counter.Unordered
	}
	o.apply([]counter.Claim{{Counter: name, Holder: holder, Lease: 1, Seq: 1, Keep: held, Spent: []counter.Spending{{Allowance: under, Total: spent}}}})
}

// apply returns what the two counters then say.
func (o *org) apply(claims []counter.Claim) string {
	for _, c := range claims {
		o.counters[c.Counter].Apply(&c, now)
	}
	month := o.counters[o.month].Reading().Count
	return fmt.Sprintf("month %d, overage %d, lot %d", month.Used, month.Overage, o.counters[o.lot].Reading().Count.Used)
}

func (o *org) step(fs *align.Figures) string {
	var readings []counter.Reading
	for _, name := range fs.WithCredits() {
		readings = append(readings, o.counters[name].Reading())
	}
	claims, done := fs.Step(readings)
	return fmt.Sprintf("%s, done %t", o.apply(claims), done)
}

func TestAnOverdrawnLotsUnitsAreAddedToOverageBeforeTheyLeaveIt(t *testing.T) {
	o := newOrg(t)
	o.settle("a", o.month, 100, 0)
	o.settle("a", o.lot, 35, 0)
	fs := o.figures(100, 35)
	Equal(t, "steps", []string{o.step(fs), o.step(fs), o.step(fs)}, []string{
		"month 115, overage 15, lot 35, done false",
		"month 115, overage 15, lot 20, done false",
		"month 115, overage 15, lot 20, done true",
	})
	Equal(t, "by a node that has read less", o.step(o.figures(100, 25)), "month 115, overage 15, lot 20, done false")
}

func TestCreditsAreNotFreedWhileRequestsMayHaveTakenTheirPlace(t *testing.T) {
	for held, want := range map[int64]string{0: "month 80, overage 0, lot 0", 30: "month 80, overage 0, lot 10"} {
		o := newOrg(t)
		o.settle("a", o.month, 70, held)
		o.settle("a", o.lot, 10, 0)
		fs := o.figures(70, 10)
		o.step(fs)
		Contains(t, o.step(fs), want)
	}
}

func TestRebuildingTwiceGivesTheLedgersFiguresOnce(t *testing.T) {
	o := newOrg(t)
	for range 2 {
		Equal(t, "counters", o.apply(o.figures(100, 35).Rebuild()), "month 115, overage 15, lot 20")
	}
}

func TestRetiringADeadHolderFreesOnlyWhatTheLedgerLacks(t *testing.T) {
	o := newOrg(t)
	o.settle("dead", o.month, 10, 30)
	o.settle("alive", o.month, 5, 8)
	fs := o.figures(27, 0)
	claims, freed := fs.Retire(fs.Of(o.month), new(o.counters[o.month].Reading()), func(h counter.Holder) bool { return h.Name == "dead" })
	Equal(t, "freed", freed, 18)
	Equal(t, "counters", o.apply(claims), "month 27, overage 0, lot 0")

	replayed := claims[0]
	replayed.Amends, replayed.Seq = false, 2
	Equal(t, "once its journal is replayed", o.apply([]counter.Claim{replayed}), "month 27, overage 0, lot 0")
}
