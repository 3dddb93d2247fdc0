package meter_test

import (
	"testing"
	"time"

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

func TestAHintOffersNothingThatAnOverrideWouldUndo(t *testing.T) {
	f := newFleet(t, "sqlite")
	f.catalog = Must(catalog.Parse("plans.yaml", []byte(`
version: 1
meters: {calls: {}}
plans:
  small: {quotas: {calls: {limit: 10, per: month}}}
  large: {quotas: {calls: {limit: 100, per: month}}}
add_ons: {more: {plans: [small], adds: {calls: 10}, max: 6}}
`)))(t)
	n := f.node()
	n.signUp("small")
	hint := func() string { return Must(n.Consume(t.Context(), ask("calls", 11, "")))(t).UpgradeHint }
	Equal(t, "without an override", hint(), "The more add-on or the large plan allows more.")
	n.limitCalls(5, time.Time{})
	Equal(t, "under a lasting one", hint(), "The more add-on allows more.")
	n.limitCalls(5, f.clock.Now().Add(time.Hour))
	Equal(t, "under a temporary one", hint(), "")
}

func TestARefusalAtTheCapNamesIt(t *testing.T) {
	f := newFleet(t, "sqlite")
	n, key := f.creditNode("capped")
	n.consume(120)
	_, refusal := n.reserve(key, "/call")
	Equal(t, "refusal", refusal.Detail, "The quota of 100 calls for this month, with overage capped at 20, has no room for this request.")
	steps := Must(n.Rehearse(t.Context(), "acme", "GET", f.catalog.Routes[0]))(t).Steps
	Equal(t, "explanation", steps[2].Detail, "It needs 1 calls, with 0 of 100 left (month). More are billed, but the cap of 20 has no room for this request.")
}
