package admit_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

const windowPlans = `
version: 1
upstreams: {api: {urls: ["http://127.0.0.1:1"]}}
meters: {calls: {}}
routes:
  - {match: /call, upstream: api, charge: {calls: 1}}
  - {match: /five, upstream: api, charge: {calls: 5}}
plans:
  weekly: {quotas: {calls: {limit: 3, per: rolling 7d}}}
  hourly: {quotas: {calls: [{limit: 20, per: rolling 1h}, {limit: 60, per: day}]}}
  period: {quotas: {calls: {limit: 40, per: billing_period}}}
  monthly: {quotas: {calls: [{limit: 25, per: billing_month}, {limit: 12, per: rolling 1h}]}}
  busy: {quotas: {calls: {limit: 1000, per: rolling 1m}}}
`

func useWindowPlans(f *Fleet) {
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(windowPlans)))(f.T)
}

func setAnchor(n *Node, at string, months int) {
	Must(n.SetSubscription(n.T.Context(), Operator, "acme", meter.Subscription{Anchor: Time(at), Months: months}))(n.T)
}

func TestARollingWindowFreesEachUnitOnTime(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		useWindowPlans(f)
		n := f.Node()
		key := n.SignUp("weekly")
		for range 3 {
			n.Serve(1, key, "/call")
			f.Clock.Advance(Day)
		}
		ticket, refusal := n.Reserve(key, "/call")
		Equal(t, "retry after", refusal.RetryAfter, 4*Day)
		Equal(t, "standing", ticket.Standings(), []meter.Standing{{Policy: "calls", Limit: 3, Window: 7 * Day, Reset: 4 * Day}})
		Contains(t, refusal.Detail, "3 calls in any 7d")

		n.Crash() // the units and their times come back from the journal
		n = f.Start(n.Dir, f.Store, 0)
		f.Clock.Advance(4*Day - time.Millisecond)
		Equal(t, "retry after", n.Refused(key, "/call", meter.QuotaExceeded).RetryAfter, time.Millisecond)
		f.Clock.Advance(time.Millisecond)
		q := n.Quota("calls")
		Equal(t, "used", q.Used, 2)
		Equal(t, "resets at", *q.ResetsAt, f.Clock.Now().Add(Day))
		Equal(t, "served", n.ServeAll(key), 1)
	})
}

func TestALargeRollingWindowNeverAdmitsTooManyAndStaysSmall(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		useWindowPlans(f)
		nodes := []*Node{f.Node(), f.Node()}
		key := nodes[0].SignUp("busy")
		var admitted []time.Time
		for i := range 6000 { // twice the limit, for three minutes
			n := nodes[i/500%2]
			if ticket, refusal := n.Reserve(key, "/call"); refusal == nil {
				n.Settle(ticket, 0)
				admitted = append(admitted, f.Clock.Now())
			}
			f.Clock.Advance(30 * time.Millisecond)
		}
		for i := 1000; i < len(admitted); i++ {
			if span := admitted[i].Sub(admitted[i-1000]); span < time.Minute {
				t.Fatalf("1,001 admitted in %s", span)
			}
		}
		Equal(t, "admitted", len(admitted), 3000)
		runs := Must(f.Store.Counts(t.Context(), []meter.Counter{{Org: "acme", Meter: "calls", Window: "rolling:1m"}}))(t)[0].Runs
		if len(runs) == 0 || len(runs) > 2*128+1 {
			t.Fatalf("the counter keeps %d times", len(runs))
		}
	})
}

func TestAPeriodAnchoredOnThe30thFollowsFebruary(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		useWindowPlans(f)
		f.Clock.Set("2028-02-28T12:00:00Z")
		n := f.Node()
		key := n.SignUp("period")
		setAnchor(n, "2028-01-30T09:00:00Z", 1)
		for _, resets := range []string{"2028-02-29T09:00:00Z", "2028-03-30T09:00:00Z", "2028-04-30T09:00:00Z"} {
			Equal(t, "served", n.ServeAll(key), 40)
			Equal(t, "resets at", *n.Quota("calls").ResetsAt, Time(resets))
			f.Clock.Set(resets)
		}
	})
}

// The reference keeps every admitted call and adds up those in each window.
func TestWindowsAgreeWithAPlainLogOfCalls(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		useWindowPlans(f)
		nodes := []*Node{f.Node(), f.Node()}
		plan, anchor := "hourly", Time("2026-08-31T06:00:00Z")
		key := nodes[0].SignUp(plan)
		setAnchor(nodes[0], anchor.Format(time.RFC3339), 3)
		lastEdge := func(months int) (edge time.Time) {
			for i := 0; ; i += months {
				next := time.Date(2026, time.August+time.Month(i)+1, 0, 6, 0, 0, 0, time.UTC) // each month's last day
				if next.After(f.Clock.Now()) {
					return edge
				}
				edge = next
			}
		}
		var calls []time.Time // one for each unit
		fits := func(cost int, limit int, since time.Time) bool {
			for _, at := range calls {
				if !at.Before(since) {
					cost++
				}
			}
			return cost <= limit
		}

		random, admitted := rand.New(rand.NewPCG(11, 12)), 0
		for step := range 1200 {
			now, n, path, cost := f.Clock.Now(), nodes[random.IntN(2)], "/call", 1
			if random.IntN(4) == 0 {
				path, cost = "/five", 5
			}
			lastHour := now.Add(-time.Hour + 1)
			want := map[string]bool{
				"hourly":  fits(cost, 20, lastHour) && fits(cost, 60, now.Truncate(Day)),
				"period":  fits(cost, 40, lastEdge(3)),
				"monthly": fits(cost, 25, lastEdge(1)) && fits(cost, 12, lastHour),
			}[plan]
			ticket, refusal := n.Reserve(key, path)
			Equal(t, fmt.Sprintf("step %d on %s at %s admitted, with %+v", step, plan, now, refusal), refusal == nil, want)
			if refusal == nil && random.IntN(5) == 0 {
				ticket.Cancel()
			} else if refusal == nil {
				n.Settle(ticket, 0)
				for admitted++; cost > 0; cost-- {
					calls = append(calls, now)
				}
			}

			switch roll := random.IntN(100); {
			case roll < 4:
				// Usage that no quota limited is settled, and timed only roughly; let it pass.
				plan = []string{"hourly", "period", "monthly"}[random.IntN(3)]
				for _, n := range nodes {
					n.Move(plan)
					n.Quota("calls")
				}
				f.Clock.Advance(2 * time.Hour)
			case roll < 7:
				f.Clock.Advance(time.Duration(random.IntN(40*24)) * time.Hour)
			case roll < 50:
				f.Clock.Advance(time.Duration(random.IntN(20)) * time.Minute)
			}
		}
		if admitted < 200 || admitted > 900 {
			t.Fatalf("%d of 1,200 were admitted, which tests too little of one side", admitted)
		}
	})
}

func TestALongerPeriodIsANewWindowThatLastsItsLength(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		useWindowPlans(f)
		n := f.Node()
		key := n.SignUp("period")
		setAnchor(n, "2027-02-01T00:00:00Z", 1)
		n.Serve(4, key, "/call")
		setAnchor(n, "2027-02-01T00:00:00Z", 12)
		Equal(t, "served", n.ServeAll(key), 40)
		n.Stop()

		f.Clock.Set("2027-03-05T00:00:00Z")
		Equal(t, "retry after", f.Node().Refused(key, "/call", meter.QuotaExceeded).RetryAfter, Time("2028-02-01T00:00:00Z").Sub(f.Clock.Now()))
	})
}

func TestRepliesThatCostNothingLeaveNoTrace(t *testing.T) {
	f := NewFleet(t, "redis")
	useWindowPlans(f)
	store := &countingStore{Store: f.Store}
	n := f.Start(t.TempDir(), store, 0)
	key := n.SignUp("weekly")
	for range 500 {
		var ticket meter.Ticket
		n.Identify(&ticket, []byte(key))
		Equal(t, "refusal", ticket.Reserve([]catalog.Charge{{Meter: f.Catalog.Meters[0], Quantity: 1, ResponseHeader: "X-Cost"}}), nil)
		n.Settle(&ticket, 0)
		f.Clock.Advance(time.Millisecond)
	}
	n.Stop()
	Equal(t, "totals sent to the store", store.totals.Load(), 0)
}

func TestACounterOfAnyWindowExpiresSoonAfterIt(t *testing.T) {
	for per, ends := range map[string]time.Duration{ // from Wednesday, 10 February 2027
		"hour": time.Hour, "week": 5 * Day, "year": 325 * Day, "billing_period": 19 * Day, "billing_month": 19 * Day, "rolling 7d": 7 * Day,
	} {
		f := NewFleet(t, "redis")
		text, _, _ := strings.Cut(windowPlans, "plans:")
		f.Catalog = Must(catalog.Parse("plans.yaml", []byte(text+"plans: {only: {quotas: {calls: {limit: 9, per: "+per+"}}}}")))(t)
		n := f.Node()
		n.Serve(1, n.SignUp("only"), "/call")
		n.Stop()
		client, prefix := RedisClient(t, f.RedisURL)
		keys := Must(client.Keys(t.Context(), prefix+":{acme}:counter:calls:*").Result())(t)
		Equal(t, "counters per "+per, len(keys), 1)
		if ttl := Must(client.TTL(t.Context(), keys[0]).Result())(t); ttl < ends || ttl > ends+ends/50+10*time.Minute {
			t.Errorf("%s expires in %s, want soon after %s", keys[0], ttl, ends)
		}
	}
}
