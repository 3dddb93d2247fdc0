package account_test

import (
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func TestAHintCountsWhatCanBeBoughtBesideAPlan(t *testing.T) {
	f := NewFleet(t, "sqlite")
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(`
version: 1
meters: {seats: {kind: gauge}, chars: {}}
plans:
  small: {quotas: {seats: {limit: 1}}}
  medium: {quotas: {seats: {limit: 4}}}
  large: {quotas: {seats: {limit: 5}, chars: {limit: 10, per: month}}}
add_ons: {seat: {plans: [small, large], adds: {seats: 1}, max: 6}}
grants: {pack: {credits: {chars: 100}, stripe_prices: [price_pack]}}
`)))(t)
	n := f.Node()
	n.SignUp("small")
	Must(n.SetAddOn(t.Context(), Operator, "acme", "seat", 6))(t)
	hint := func(name string, quantity int64) string {
		return Must(n.Consume(t.Context(), meter.Ask{Org: "acme", Meter: name, Quantity: quantity}))(t).UpgradeHint
	}
	Equal(t, "with six seats that move along", hint("seats", 8), "The large plan allows more.")
	Equal(t, "for a meter that the plan lacks", hint("chars", 1), "The pack purchase or the large plan includes it.")
}

func TestAHintOffersNothingThatAnOverrideWouldUndo(t *testing.T) {
	f := NewFleet(t, "sqlite")
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(`
version: 1
meters: {calls: {}}
plans:
  small: {quotas: {calls: {limit: 10, per: month}}}
  large: {quotas: {calls: {limit: 100, per: month}}}
add_ons: {more: {plans: [small], adds: {calls: 10}, max: 6}}
`)))(t)
	n := f.Node()
	n.SignUp("small")
	hint := func() string { return Must(n.Consume(t.Context(), Ask("calls", 11, "")))(t).UpgradeHint }
	Equal(t, "without an override", hint(), "The more add-on or the large plan allows more.")
	n.LimitCalls(5, time.Time{})
	Equal(t, "under a lasting one", hint(), "The more add-on allows more.")
	n.LimitCalls(5, f.Clock.Now().Add(time.Hour))
	Equal(t, "under a temporary one", hint(), "")
}
