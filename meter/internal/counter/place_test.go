package counter_test

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// parts are included, credited, billable and over the cap.
type parts [4]int64

func partsOf(p counter.Placement) parts { return parts{p.Included, p.Credited, p.Billable, p.OverCap} }

func (p parts) plus(q parts) parts { return parts{p[0] + q[0], p[1] + q[1], p[2] + q[2], p[3] + q[3]} }

func capOfUnits(units int64) rollup.Cap { return rollup.Cap{HasUnits: true, Units: units} }

func capOfMoney(amount, price string) rollup.Cap { return rollup.Cap{Amount: amount, UnitPrice: price} }

func TestPlace(t *testing.T) {
	type step struct {
		quantity int64
		rule     counter.Rule
		want     parts
	}
	bills := func(allowance int64, limit rollup.Cap) counter.Rule {
		return counter.Rule{Allowance: allowance, Bills: true, Cap: limit}
	}
	var none rollup.Cap
	for name, steps := range map[string][]step{
		"allowance, credits, overage, and the rest": {
			{100, counter.Rule{Allowance: 10, Credits: 20, Bills: true, Cap: capOfUnits(30)}, parts{10, 20, 30, 40}}},
		"nothing":                   {{0, bills(0, none), parts{}}},
		"no limit touches no lot":   {{9, counter.Rule{Allowance: catalog.Unlimited, Credits: 5, Bills: true}, parts{9, 0, 0, 0}}},
		"a quota that doesn't bill": {{20, counter.Rule{Allowance: 10, Credits: 5}, parts{15, 5, 0, 0}}},
		"a cap of nothing":          {{7, bills(2, capOfUnits(0)), parts{2, 0, 0, 5}}},
		"only included units use an allowance": {
			{150, counter.Rule{Allowance: 100, Credits: 10, Bills: true, Cap: capOfUnits(30)}, parts{100, 10, 30, 10}},
			{901, bills(1000, none), parts{900, 0, 1, 0}},
			{2, bills(100, none), parts{0, 0, 2, 0}}},
		"a higher cap bills nothing in hindsight": {
			{100, bills(0, capOfUnits(60)), parts{0, 0, 60, 40}},
			{15, bills(0, capOfUnits(70)), parts{0, 0, 10, 5}}},
		"a lower cap frees nothing in hindsight": {
			{50, bills(0, none), parts{0, 0, 50, 0}},
			{5, bills(0, capOfUnits(10)), parts{0, 0, 0, 5}}},
		"money buys whole units": {{9, bills(0, capOfMoney("0.10", "0.03")), parts{0, 0, 3, 6}}},
		"money is spent at each unit's own price": {
			{400, bills(0, capOfMoney("5", "0.01")), parts{0, 0, 400, 0}},
			{2000, bills(0, capOfMoney("5", "0.002")), parts{0, 0, 500, 1500}}},
		"money spent before the cap counts": {
			{400, bills(0, capOfMoney("", "0.01")), parts{0, 0, 400, 0}},
			{200, bills(0, capOfMoney("5", "0.01")), parts{0, 0, 100, 100}}},
		"units without a price cost today's": {
			{400, bills(0, none), parts{0, 0, 400, 0}},
			{200, bills(0, capOfMoney("5", "0.01")), parts{0, 0, 100, 100}}},
		"the lower of two caps": {
			{9, bills(0, rollup.Cap{HasUnits: true, Units: 3, Amount: "5", UnitPrice: "1"}), parts{0, 0, 3, 6}},
			{9, bills(0, rollup.Cap{HasUnits: true, Units: 8, Amount: "5", UnitPrice: "1"}), parts{0, 0, 2, 7}}},
		"free units pass a spending cap": {{9, bills(0, capOfMoney("0", "0")), parts{0, 0, 9, 0}}},
		"more money than units can count": {
			{catalog.MaxLimit, bills(0, capOfMoney("999999999999999", "0.000000000001")), parts{0, 0, catalog.MaxLimit, 0}}},
	} {
		t.Run(name, func(t *testing.T) {
			var (
				balance counter.Balance
				total   parts
			)
			for _, s := range steps {
				Equal(t, "placement", partsOf(balance.Place(s.quantity, s.rule)), s.want)
				total = total.plus(s.want)
			}
			Equal(t, "balance", partsOf(balance.Placement), total)
		})
	}
}

func TestPartGivesEachEventItsTurn(t *testing.T) {
	tally := &counter.Placed{
		Placement: counter.Placement{Included: 2, Credited: 5, Billable: 3, OverCap: 4},
		Credits:   []counter.Credit{{Lot: "grant:a", Units: 1}, {Lot: "grant:b", Units: 4}},
	}
	for _, c := range []struct {
		skip, quantity int64
		want           parts
		credits        []counter.Credit
	}{
		{0, 14, parts{2, 5, 3, 4}, tally.Credits},
		{0, 2, parts{2, 0, 0, 0}, nil},
		{1, 3, parts{1, 2, 0, 0}, []counter.Credit{{Lot: "grant:a", Units: 1}, {Lot: "grant:b", Units: 1}}},
		{6, 5, parts{0, 1, 3, 1}, []counter.Credit{{Lot: "grant:b", Units: 1}}},
		{13, 5, parts{0, 0, 0, 1}, nil},
	} {
		part, credits := counter.Part(tally, c.skip, c.quantity)
		Equal(t, "part", partsOf(part), c.want)
		Equal(t, "credits", credits, c.credits)
	}
}
