package console

import (
	"context"
	"encoding/json"
	"strconv"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

type overview struct {
	Meters   []string
	Traffic  part[chart]
	Chart    part[chart]
	Top      part[[]rank]
	Causes   part[[]rank]
	Latency  part[latency]
	Survey   part[*survey]
	Revenue  part[[]revenue]
	Problems part[list[follow.Problem]]
	Pipeline pipeline
}

// A rank is a group's figure, and its length beside the largest.
type rank struct {
	rollup.UsageRow
	Share string
}

type latency struct {
	Total json.Number `json:"total"`
}

type revenue struct {
	MRR    billing.Money
	Paying int64
}

// A pipeline is how far behind this node is.
type pipeline struct {
	Lag        time.Duration
	Segments   int64
	Reports    bool // it has a Stripe key
	HeldUp     int64
	LastReport time.Time
}

// Late reports whether the lag is more than shipping every second explains.
func (p pipeline) Late() bool { return p.Lag > 10*time.Second }

func showOverview(v *visit) error {
	page, l := &overview{Pipeline: v.pages.readPipeline()}, &loading{visit: v}
	for _, m := range v.pages.cfg.Engine.Catalog().Meters {
		if m.Kind == catalog.Counter {
			page.Meters = append(page.Meters, m.Name)
		}
	}
	loadWith(l, &page.Traffic, func(ctx context.Context) (chart, error) {
		return drawChart(ctx, v, "Requests",
			series{Name: "Forwarded", Tone: "accent", query: []string{"measure", "latency", "aggregate", "count"}}, refusalSeries(""))
	})
	loadWith(l, &page.Chart, func(ctx context.Context) (chart, error) { return meterChart(ctx, v, "", page.Meters) })
	loadWith(l, &page.Top, func(ctx context.Context) ([]rank, error) {
		if len(page.Meters) == 0 {
			return nil, nil
		}
		return readRanks(ctx, v, "meter", v.chosenMeter(page.Meters), "group_by", "org")
	})
	loadWith(l, &page.Causes, func(ctx context.Context) ([]rank, error) {
		return readRanks(ctx, v, "measure", "refusals", "group_by", "cause")
	})
	load(l, &page.Latency, v.usageCall("measure", "latency"))
	load(l, &page.Problems, "/v1/billing/problems?limit=5")
	loadWith(l, &page.Survey, func(context.Context) (*survey, error) { return v.pages.surveyor.latest() })
	loadWith(l, &page.Revenue, func(ctx context.Context) ([]revenue, error) { return readRevenue(ctx, v) })
	l.Wait()
	return v.render("overview", "Overview", page)
}

func readRanks(ctx context.Context, v *visit, query ...string) (ranks []rank, err error) {
	report, err := get[rollup.UsageReport](ctx, v, v.usageCall(append(query, "top", strconv.Itoa(orgsListed))...))
	for _, row := range report.Rows {
		ranks = append(ranks, rank{row, share(row.Value, report.Rows[0].Value)})
	}
	return ranks, err
}

// readRevenue gives today's MRR in each currency.
func readRevenue(ctx context.Context, v *visit) (all []revenue, err error) {
	today, tomorrow := v.Now.Format(time.DateOnly), v.Now.AddDate(0, 0, 1).Format(time.DateOnly)
	days, err := get[list[finance.Snapshot]](ctx, v, address("/v1/billing/mrr", nil, "from", today, "to", tomorrow))
	for _, day := range days.Items {
		all = append(all, revenue{billing.Money{Amount: day.MRR, Currency: day.Currency}, day.PayingOrgs})
	}
	return all, err
}

// readPipeline reads the figures that /metrics gives to anyone.
func (p *Pages) readPipeline() (state pipeline) {
	families, _ := p.cfg.Metrics.Gather() // what it could gather is still right
	for _, family := range families {
		value := family.GetMetric()[0].GetGauge().GetValue()
		switch family.GetName() {
		case "tollgate_ledger_lag_seconds":
			state.Lag = time.Duration(value * float64(time.Second)).Round(100 * time.Millisecond)
		case "tollgate_journal_segments":
			state.Segments = int64(value)
		case "tollgate_overage_pending_units":
			state.Reports, state.HeldUp = true, int64(value)
		case "tollgate_report_round_timestamp_seconds":
			if value > 0 {
				state.LastReport = time.Unix(int64(value), 0)
			}
		}
	}
	return state
}
