package stripetest

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v76"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func meterParams(eventName string) *stripe.BillingMeterParams {
	return &stripe.BillingMeterParams{
		DisplayName:        stripe.String("A meter"),
		EventName:          stripe.String(eventName),
		DefaultAggregation: &stripe.BillingMeterDefaultAggregationParams{Formula: stripe.String("sum")},
	}
}

func (a *account) newestMeter(t *testing.T) *stripe.BillingMeter {
	t.Helper()
	meters := a.api.BillingMeters.List(nil)
	Check(t, meters.Err())
	return meters.BillingMeterList().Data[0]
}

func (a *account) summaryParams(t *testing.T, start, end time.Time) *stripe.BillingMeterEventSummaryListParams {
	t.Helper()
	return &stripe.BillingMeterEventSummaryListParams{
		ID: stripe.String(a.newestMeter(t).ID), Customer: stripe.String("cus_a"),
		StartTime: stripe.Int64(start.Unix()), EndTime: stripe.Int64(end.Unix()),
	}
}

func (a *account) summaries(t *testing.T, p *stripe.BillingMeterEventSummaryListParams) (values []float64) {
	t.Helper()
	found := a.api.BillingMeterEventSummaries.List(p)
	for found.Next() {
		values = append(values, found.BillingMeterEventSummary().AggregatedValue)
	}
	Check(t, found.Err())
	return values
}

func TestAnAddedMeterIsAPlainSum(t *testing.T) {
	m := newAccount(t).newestMeter(t)
	Equal(t, "meter",
		[]string{m.EventName, string(m.Status), string(m.DefaultAggregation.Formula), string(m.EventTimeWindow), m.CustomerMapping.EventPayloadKey, m.ValueSettings.EventPayloadKey},
		[]string{"overage", "active", "sum", "", "stripe_customer_id", "value"})
}

func TestBadMetersAreRefused(t *testing.T) {
	a := newAccount(t)
	weekly, halfMapped := meterParams("weekly"), meterParams("half")
	weekly.EventTimeWindow = stripe.String("week")
	halfMapped.CustomerMapping = &stripe.BillingMeterCustomerMappingParams{EventPayloadKey: stripe.String("who")}
	for says, p := range map[string]*stripe.BillingMeterParams{
		"already exists": meterParams("overage"), "event_time_window": weekly, "customer_mapping[type]": halfMapped,
	} {
		_, err := a.api.BillingMeters.New(p)
		Contains(t, refused(t, err, 400).Msg, says)
	}
}

func TestAMeterReadsEventsItsOwnWay(t *testing.T) {
	a := newAccount(t)
	renamed, counting := meterParams("renamed"), meterParams("counting")
	renamed.CustomerMapping = &stripe.BillingMeterCustomerMappingParams{EventPayloadKey: stripe.String("who"), Type: stripe.String("by_id")}
	renamed.ValueSettings = &stripe.BillingMeterValueSettingsParams{EventPayloadKey: stripe.String("units")}
	counting.DefaultAggregation.Formula = stripe.String("count")
	for _, m := range []*stripe.BillingMeterParams{renamed, counting} {
		Must(a.api.BillingMeters.New(m))(t)
		usual := usage(*m.EventName, "5")
		usual.EventName = m.EventName
		Check(t, a.send(usual))
		Check(t, a.send(&stripe.BillingMeterEventParams{EventName: m.EventName, Payload: map[string]string{"who": "cus_a", "units": "7"}}))
	}
	Equal(t, "renamed", a.Total("cus_a", "renamed"), 7)
	Equal(t, "counting", a.Total("cus_a", "counting"), 1)
	Equal(t, "dropped", len(a.Dropped()), 2)
}

func TestAWindowedMeterOverwrites(t *testing.T) {
	for window, want := range map[string]int64{"hour": 1 + 100, "day": 100} {
		a := newAccount(t)
		m := meterParams("windowed")
		m.EventTimeWindow = stripe.String(window)
		Must(a.api.BillingMeters.New(m))(t)
		for _, p := range []*stripe.BillingMeterEventParams{
			at(Time("2026-03-10T10:59:59Z"), usage("a", "1")),
			at(Time("2026-03-10T11:00:00Z"), usage("b", "10")),
			at(Time("2026-03-10T11:59:59Z"), usage("c", "100")),
		} {
			p.EventName = m.EventName
			Check(t, a.send(p))
		}
		Equal(t, window+" total", a.Total("cus_a", "windowed"), want)
		a.clock.Advance(summaryLag)
		Equal(t, window+" summary", a.summaries(t, a.summaryParams(t, Time(noon).Add(-day), Time(noon))), []float64{float64(want)})
	}
}

func TestListsPageByTen(t *testing.T) {
	a := newAccount(t)
	want := []string{"overage"}
	for i := range 24 {
		a.AddMeter(strconv.Itoa(i))
		want = append(want, strconv.Itoa(i))
	}
	walk := func(p stripe.ListParams) (names []string, lastID string) {
		meters := a.api.BillingMeters.List(&stripe.BillingMeterListParams{ListParams: p})
		for meters.Next() {
			names, lastID = append(names, meters.BillingMeter().EventName), meters.BillingMeter().ID
		}
		Check(t, meters.Err())
		return names, lastID
	}
	names, oldest := walk(stripe.ListParams{})
	Equal(t, "pages", a.Calls(), 3)
	slices.Reverse(names)
	Equal(t, "meters, oldest first", names, want)
	names, _ = walk(stripe.ListParams{EndingBefore: &oldest})
	Equal(t, "walking back", names, want[1:])
	names, _ = walk(stripe.ListParams{Single: true})
	Equal(t, "one page", len(names), 10)

	for param, p := range map[string]stripe.ListParams{
		"limit": {Limit: stripe.Int64(101)}, "starting_after": {StartingAfter: stripe.String("mtr_unknown")},
	} {
		err := a.api.BillingMeters.List(&stripe.BillingMeterListParams{ListParams: p}).Err()
		Equal(t, "parameter", refused(t, err, 400).Param, param)
	}
}

func TestSummariesLagAndIncludeOnlyTheirStart(t *testing.T) {
	a := newAccount(t)
	start, end := Time(noon).Add(-time.Minute), Time(noon)
	Check(t, a.send(at(start.Add(-time.Second), usage("before", "1"))))
	Check(t, a.send(at(start, usage("start", "10"))))
	Check(t, a.send(at(end, usage("end", "100"))))
	p := a.summaryParams(t, start, end)
	a.clock.Advance(summaryLag - time.Second)
	Equal(t, "while lagging", a.summaries(t, p), []float64{0})
	a.clock.Advance(time.Second)
	Equal(t, "caught up", a.summaries(t, p), []float64{10})
}

func TestSummariesGroupByHourAcrossPages(t *testing.T) {
	a := newAccount(t)
	var want []float64
	for hours := 1; hours <= 12; hours++ {
		Check(t, a.send(at(Time(noon).Add(-time.Duration(hours)*time.Hour), usage(strconv.Itoa(hours), strconv.Itoa(hours)))))
		want = append(want, float64(hours))
	}
	a.clock.Advance(summaryLag)
	p := a.summaryParams(t, Time(noon).Add(-day), Time(noon))
	p.ValueGroupingWindow = stripe.String("hour")
	Equal(t, "newest first", a.summaries(t, p), want)
}

func TestBadSummaryRequestsAreRefused(t *testing.T) {
	type params = stripe.BillingMeterEventSummaryListParams
	a := newAccount(t)
	for says, c := range map[string]struct {
		spoil  func(*params)
		status int
	}{
		"start_time must be aligned with minute": {func(p *params) { *p.StartTime++ }, 400},
		"end_time must be aligned with minute":   {func(p *params) { *p.EndTime++ }, 400},
		"aligned with day":                       {func(p *params) { p.ValueGroupingWindow = stripe.String("day") }, 400},
		"before end_time":                        {func(p *params) { p.EndTime = p.StartTime }, 400},
		"Missing required param: customer":       {func(p *params) { p.Customer = nil }, 400},
		"No such customer":                       {func(p *params) { *p.Customer = "cus_unknown" }, 400},
		"No such billing meter":                  {func(p *params) { *p.ID = "mtr_unknown" }, 404},
	} {
		p := a.summaryParams(t, Time(noon).Add(-time.Hour), Time(noon))
		c.spoil(p)
		Contains(t, refused(t, a.api.BillingMeterEventSummaries.List(p).Err(), c.status).Msg, says)
	}
}
