package reconcile

import (
	"encoding/json"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestAPriceAllowsOnlyTheAmountsThatRoundingCanGive(t *testing.T) {
	const tiers = `"tiers": [{"up_to": 10, "unit_amount_decimal": "5", "flat_amount_decimal": "100"},
		{"up_to": 20, "unit_amount_decimal": "0.25", "flat_amount_decimal": null}, {"up_to": null, "unit_amount_decimal": "0.1"}]`
	for _, c := range []struct {
		name, price        string
		units, least, most int64
	}{
		{"whole", `"unit_amount_decimal": "2"`, 50, 100, 100},
		{"a fraction", `"unit_amount_decimal": "0.2"`, 7, 1, 2},
		{"a product that a float gets wrong", `"unit_amount_decimal": "0.07"`, 100, 7, 7},
		{"more digits than a float has", `"unit_amount_decimal": "99999.000000000001"`, 1e12, 99999e12 + 1, 99999e12 + 1},
		{"packages, up", `"unit_amount_decimal": "500", "transform_quantity": {"divide_by": 100, "round": "up"}`, 101, 1000, 1000},
		{"whole packages, up", `"unit_amount_decimal": "500", "transform_quantity": {"divide_by": 100, "round": "up"}`, 100, 500, 500},
		{"packages, down", `"unit_amount_decimal": "500", "transform_quantity": {"divide_by": 100, "round": "down"}`, 199, 500, 500},
		{"a flat fee with no usage", `"tiers_mode": "graduated", ` + tiers, 0, 100, 100},
		{"graduated, on an edge", `"tiers_mode": "graduated", ` + tiers, 10, 150, 150},
		{"graduated, each tier rounded", `"tiers_mode": "graduated", ` + tiers, 25, 152, 154},
		{"volume, on an edge", `"tiers_mode": "volume", ` + tiers, 20, 5, 5},
		{"volume, past it", `"tiers_mode": "volume", ` + tiers, 21, 2, 3},
	} {
		var p price
		Check(t, json.Unmarshal([]byte("{"+c.price+"}"), &p))
		got := []bool{allows(&p, c.units, c.least-1), allows(&p, c.units, c.least), allows(&p, c.units, p.Cost(c.units)), allows(&p, c.units, c.most), allows(&p, c.units, c.most+1)}
		Equal(t, c.name, got, []bool{false, true, true, true, false})
	}
}

// A line's quantity may count units or packages.
func TestALineOfPackagesIsReadAsUnits(t *testing.T) {
	p := period{charge: &charge{quantity: 3, amount: 1500}}
	Check(t, json.Unmarshal([]byte(`{"unit_amount_decimal": "500", "transform_quantity": {"divide_by": 100, "round": "up"}}`), &p.price))
	Equal(t, "units", p.invoicedUnits(310, 250), 250)
	p.charge.amount = 500
	Equal(t, "units of a line that was edited", p.invoicedUnits(310, 250), 3)
}
