package console

import (
	"math"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func TestAProjectionKeepsTheWindowsAveragePace(t *testing.T) {
	april := catalog.Window{Start: Time("2027-04-01T00:00:00Z"), End: Time("2027-05-01T00:00:00Z")}
	for name, c := range map[string]struct {
		days, used, left, projected int64
		fullOn                      int
	}{
		"on course to run out": {10, 500, 500, 1500, 21},
		"just enough":          {15, 500, 500, 1000, 0},
		"already full":         {15, 1200, 0, 2400, 0},
		"too early to say":     {1, 500, 500, 0, 0},
		"past any integer":     {2, math.MaxInt64 / 2, 0, math.MaxInt64, 0},
	} {
		b := bar{QuotaStatus: meter.QuotaStatus{Used: c.used, Remaining: &c.left}}
		b.project(april, april.Start.AddDate(0, 0, int(c.days)))
		var full time.Time
		if c.fullOn > 0 {
			full = april.Start.AddDate(0, 0, c.fullOn-1)
		}
		Equal(t, name, b.Projected, c.projected)
		Equal(t, name, b.FullAt, full)
	}
}

func TestAChartStacksItsSeriesUnderARoundTop(t *testing.T) {
	c := chart{Series: make([]series, 2), Columns: []column{{Blocks: []block{{Value: 900}, {Value: 300}}}, {Blocks: make([]block, 2)}}}
	c.layOut()
	Equal(t, "grid", c.Grid, []gridLine{{"100%", "0"}, {"66.67%", "500"}, {"33.33%", "1k"}, {"0%", "1.5k"}})
	Equal(t, "blocks", c.Columns[0].Blocks, []block{{Value: 900, Y: "40%", Height: "60%"}, {Value: 300, Y: "20%", Height: "20%"}})
}

func TestMoneyKeepsEveryDigit(t *testing.T) {
	for want, m := range map[string]billing.Money{
		"$1,234,567.50": {Amount: "1234567.50", Currency: "usd"}, "−€0.50": {Amount: "-0.50", Currency: "eur"},
		"¥1,200": {Amount: "1200", Currency: "jpy"}, "0.0025 CHF": {Amount: "0.0025", Currency: "chf"},
	} {
		Equal(t, "money", money(m), want)
	}
}
