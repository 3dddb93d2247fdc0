package meter_test

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func TestAHintCountsWhatCanBeBoughtBesideAPlan(t *testing.T) {
	f := newFleet(t, "sqlite")
	f.catalog = Must(catalog.Parse("plans.yaml", []byte(`
version: 1
meters: {seats: {kind: gauge}, chars: {}}
plans:
  small: {quotas: {seats: {limit: 1}}}
  medium: {quotas: {seats: {limit: 4}}}
  large: {quotas: {seats: {limit: 5}, chars: {limit: 10, per: month}}}
add_ons: {seat: {plans: [small, large], adds: {seats: 1}, max: 6}}
grants: {pack: {credits: {chars: 100}, stripe_prices: [price_pack]}}
`)))(t)
	n := f.node()
	n.signUp("small")
	Must(n.SetAddOn(t.Context(), operator, "acme", "seat", 6))(t)
	hint := func(name string, quantity int64) string {
		return Must(n.Consume(t.Context(), meter.Ask{Org: "acme", Meter: name, Quantity: quantity}))(t).UpgradeHint
	}
	Equal(t, "with six seats that move along", hint("seats", 8), "The large plan allows more.")
	Equal(t, "for a meter that the plan lacks", hint("chars", 1), "The pack purchase or the large plan includes it.")
}
