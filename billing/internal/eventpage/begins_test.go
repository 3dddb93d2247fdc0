package eventpage

import (
	"testing"

	"github.com/tollgate-gw/tollgate/rollup"
)

func TestLateUsageBeginsBeforeItsCatalog(t *testing.T) {
	tally := rollup.Tally{Terms: rollup.Terms{SinceMilli: 9000_000, WindowStart: 1000, PeriodStart: 2000}, Last: 5000}
	if at, sure := Begins(&tally); at.Unix() != 2000 || !sure {
		t.Errorf("it begins at %d, sure %t; want the period's start", at.Unix(), sure)
	}
}
