package main

import (
	"archive/zip"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/gateway/node"
)

// Every sample is of one story: two days of use, a billing round, two more calls
// from each org, and a kill -9. A sample is opened an hour after that.
var (
	firstSampleDay  = Time("2027-02-10T09:00:00Z")
	secondSampleDay = Time("2027-02-11T10:00:00Z")
)

const (
	sampleOpenedAt  = "2027-02-11T11:00:00Z"
	lastSampleCalls = 2

	keyedConsume = `POST /v1/consume {"org": "ORG", "meter": "calls", "quantity": 10, "idempotency_key": "job-1"}`
	grantOf20    = `POST /v1/orgs/ORG/grants {"credits": {"calls": 20}, "reason": "goodwill"}`
	dayPack      = `POST /v1/orgs/ORG/grants {"name": "day_pack"}`
)

func ingestion(id, at string, quantity int) string {
	return fmt.Sprintf(`POST /v1/events {"specversion": "1.0", "source": "ORG", "id": %q, "subject": "ORG", "type": "calls", "time": %q, "data": {"quantity": %d}}`, id, at, quantity)
}

var (
	recentEvent = ingestion("recent", "2027-02-10T08:00:00Z", 5)
	oldEvent    = ingestion("old", "2026-12-20T00:00:00Z", 17)
)

// A sampleOrg is one org's part in the story, and what must come of it.
type sampleOrg struct {
	name, plan          string
	setUp, later        []string // control calls, before each day's requests
	firstDay, secondDay int      // requests
	reported, unbilled  int64    // by the story's billing round

	sampleFigures
	room     int   // how many more requests pass: until one is refused, or of sampleMostCalls
	thenSent int64 // by a round after those
}

// sampleFigures are an org's, when a sample has been opened.
type sampleFigures struct {
	Used, Overage, Credits int64 // on its quota
	GrantUsed, Usage       int64
	Sent                   int64 // by the first round
}

const sampleMostCalls = 30

var sampleOrgs = []sampleOrg{
	{name: "hard", plan: "hard", setUp: []string{recentEvent, "PUT /v1/orgs/ORG/holdings/seats/ana {}", "PUT /v1/orgs/ORG/holdings/seats/bo {}"},
		firstDay: 15, later: []string{keyedConsume}, sampleFigures: sampleFigures{Used: 32, Usage: 32}, room: 18},
	{name: "rolling", plan: "rolling", firstDay: 20, secondDay: 10, sampleFigures: sampleFigures{Used: 32, Usage: 32}, room: 18},
	{name: "billed", plan: "billed", setUp: []string{oldEvent}, firstDay: 15, reported: 5, unbilled: 7,
		sampleFigures: sampleFigures{Used: 17, Overage: 7, Usage: 34, Sent: 2}, room: 30, thenSent: 30},
	{name: "upgraded", plan: "billed", firstDay: 15, later: []string{`PUT /v1/orgs/ORG {"plan": "larger"}`}, secondDay: 10, reported: 5,
		sampleFigures: sampleFigures{Used: 27, Overage: 5, Usage: 27}, room: 30, thenSent: 22},
	{name: "spending", plan: "small", setUp: []string{grantOf20}, firstDay: 16,
		sampleFigures: sampleFigures{Used: 10, Credits: 12, GrantUsed: 8, Usage: 18}, room: 12},
	{name: "spent", plan: "billed", setUp: []string{grantOf20}, firstDay: 34, reported: 4,
		sampleFigures: sampleFigures{Used: 16, Overage: 6, GrantUsed: 20, Usage: 36, Sent: 2}, room: 30, thenSent: 30},
	{name: "rolled", plan: "billed", setUp: []string{dayPack}, firstDay: 15, secondDay: 3,
		sampleFigures: sampleFigures{Used: 10, Credits: 3, GrantUsed: 10, Usage: 20}, room: 30, thenSent: 27},
	{name: "rolled-out", plan: "billed", setUp: []string{dayPack}, firstDay: 15, secondDay: 11, reported: 3,
		sampleFigures: sampleFigures{Used: 15, Overage: 5, GrantUsed: 13, Usage: 28, Sent: 2}, room: 30, thenSent: 30},
	{name: "capped", plan: "capped", firstDay: 22, reported: 12,
		sampleFigures: sampleFigures{Used: 24, Overage: 14, Usage: 24, Sent: 2}, room: 6, thenSent: 6},
	{name: "thrifty", plan: "billed", setUp: []string{`PUT /v1/orgs/ORG/overage/calls {"enabled": true, "spending_cap": {"amount": "0.25", "currency": "usd"}}`},
		firstDay: 22, reported: 12, sampleFigures: sampleFigures{Used: 24, Overage: 14, Usage: 24, Sent: 2}, room: 11, thenSent: 11},
}

// Each folder has the story in every stored format, as one build wrote it:
// 1 is from commit 4d036b8, and 2 is of format 2. When a format changes, add a folder and leave the old ones.
func TestStoredSamplesStillOpen(t *testing.T) {
	samples := Must(filepath.Abs("testdata/formats"))(t)
	if *addSamples != "" {
		writeSamples(t, filepath.Join(samples, *addSamples))
	}
	for _, keys := range Must(filepath.Glob(filepath.Join(samples, "*", "keys.json")))(t) {
		dir := filepath.Dir(keys)
		for name, test := range map[string]func(*testing.T){
			"embedded": func(t *testing.T) {
				s := newSample(t, dir, embedded, embedded)
				Must(node.Stores{DataDir: node.DataDir(s.unzip("embedded.zip").dataDir)}.InspectStore(t.Context()))(t) // as doctor does
				s.open().checkResends().check()
			},
			"fleet": func(t *testing.T) {
				s := newSample(t, dir, fleet, fleet)
				loadRedis(t, s.redis, filepath.Join(dir, "redis.json"))
				loadClickHouse(t, s.clickHouse, filepath.Join(dir, "clickhouse.json"))
				s.unzip("fleet.zip").open().checkResends().check()
				Equal(t, "Redis was taken for damaged", strings.Contains(s.log.String(), "may have lost data"), false)
			},
			"fleet without its Redis": func(t *testing.T) {
				s := newSample(t, dir, fleet, fleet)
				loadClickHouse(t, s.clickHouse, filepath.Join(dir, "clickhouse.json"))
				s.unzip("fleet.zip").open().check()
			},
			"backup to embedded": func(t *testing.T) { newSample(t, dir, embedded, embedded).restore().open().check() },
			"backup to a fleet":  func(t *testing.T) { newSample(t, dir, embedded, fleet).restore().open().check() },
		} {
			t.Run(filepath.Base(dir)+"/"+name, func(t *testing.T) {
				t.Parallel()
				test(t)
			})
		}
	}
}

// newSampleDeployment has a Stripe that has heard of no usage.
func newSampleDeployment(t *testing.T, m mode) *deployment {
	d := &deployment{t: t, config: filepath.Join(t.TempDir(), "tollgate.yaml")}
	d.stripe = stripetest.New(stripetest.Config{Key: testStripeKey, Now: NewClock(sampleOpenedAt).Now, Unlimited: true})
	d.stripe.AddMeter("api_overage")
	for _, o := range sampleOrgs {
		d.stripe.AddCustomer("cus_" + o.name)
	}
	upstream, stripe := httptest.NewServer(http.HandlerFunc(succeed)), httptest.NewServer(d.stripe)
	t.Cleanup(upstream.Close)
	t.Cleanup(stripe.Close)
	d.stripeURL = stripe.URL
	plans := string(Must(os.ReadFile("testdata/formats/tollgate.yaml"))(t))
	Check(t, os.WriteFile(d.config, []byte(strings.ReplaceAll(plans, "$API", upstream.URL)), 0o600))
	if m == fleet {
		d.redis, d.clickHouse = Redis(t), ClickHouse(t)
	}
	return d
}

// forOrg makes a control call that is written "METHOD /path body", with ORG for the org.
func (p *process) forOrg(org, call string) string {
	p.t.Helper()
	parts := strings.SplitN(strings.ReplaceAll(call, "ORG", org), " ", 3)
	return string(ask[json.RawMessage](p, parts[0]+" "+parts[1], parts[2]))
}

// A sample is opened by a node in this process, for the sake of its clock.
type sample struct {
	*process
	dir   string
	keys  map[string]string // by org
	clock *Clock
	log   *Log
}

func newSample(t *testing.T, dir string, written, opened mode) *sample {
	var keys map[mode]map[string]string
	Check(t, json.Unmarshal(Must(os.ReadFile(filepath.Join(dir, "keys.json")))(t), &keys))
	return &sample{newSampleDeployment(t, opened).prepare(), dir, keys[written], NewClock(sampleOpenedAt), NewLog(t)}
}

func (s *sample) unzip(name string) *sample {
	files := Must(zip.OpenReader(filepath.Join(s.dir, name)))(s.t)
	defer files.Close()
	Check(s.t, os.CopyFS(s.dataDir, files))
	return s
}

func (s *sample) restore() *sample {
	command := restoreCommand{File: filepath.Join(s.dir, "backup"), Config: s.config, stores: stores{s.dataDir, s.redis, s.clickHouse}}
	Check(s.t, command.Run(s.t.Context(), s.clock.Now))
	return s
}

func (s *sample) open() *sample {
	n := Must(node.Start(s.t.Context(), node.Config{
		Stores:  node.Stores{DataDir: node.DataDir(s.dataDir), Redis: s.redis, ClickHouse: s.clickHouse},
		Catalog: Must(loadCatalog(s.config))(s.t), Listen: s.listen, AdminListen: s.admin, AdminToken: s.token, SegmentSize: 1 << 20,
		StripeKey: testStripeKey, StripeURL: s.stripeURL, DrainTimeout: time.Minute, Now: s.clock.Now, Log: s.log.Logger,
	}))(s.t)
	s.t.Cleanup(func() { Check(s.t, n.Stop()) })
	return s
}

// checkResends leaves it to the figures to show that they counted for nothing.
func (s *sample) checkResends() *sample {
	Contains(s.t, s.forOrg("hard", keyedConsume), `"verdict":"ok"`)
	Contains(s.t, s.forOrg("hard", recentEvent), `"duplicates":1`)
	Contains(s.t, s.forOrg("billed", oldEvent), `"duplicates":1`)
	return s
}

func (s *sample) report() {
	s.t.Helper()
	for range 2 { // the second must find nothing to send
		Equal(s.t, "pending", ask[billing.Round](s.process, "POST /v1/billing/report", "").UnitsPending, 0)
	}
}

func (s *sample) figures(org string) (b sampleFigures) {
	quota := ask[struct{ Quotas []sampleFigures }](s.process, "GET /v1/orgs/"+org+"/entitlements", "").Quotas[0]
	b.Used, b.Overage, b.Credits = quota.Used, quota.Overage, quota.Credits
	type grant struct{ Used map[string]int64 }
	for _, g := range ask[struct{ Items []grant }](s.process, "GET /v1/orgs/"+org+"/grants", "").Items {
		b.GrantUsed += g.Used["calls"]
	}
	b.Usage = ask[struct{ Total int64 }](s.process, "GET /v1/usage?meter=calls&from=2026-01-01&org="+org, "").Total
	b.Sent = s.stripe.Total("cus_"+org, "api_overage")
	return b
}

func (s *sample) check() {
	t := s.t
	s.report()
	got, want := map[string]sampleFigures{}, map[string]sampleFigures{}
	for _, o := range sampleOrgs {
		got[o.name], want[o.name] = s.figures(o.name), o.sampleFigures
	}
	Equal(t, "the figures", got, want)

	for _, o := range sampleOrgs {
		statuses := s.calls(sampleMostCalls, s.keys[o.name])
		Equal(t, o.name+"'s calls that passed, and were refused", [2]int{statuses[200], statuses[429]}, [2]int{o.room, sampleMostCalls - o.room})
	}
	s.report()
	for _, o := range sampleOrgs {
		b := s.figures(o.name)
		Equal(t, o.name+"'s usage, and units in Stripe", [2]int64{b.Usage, b.Sent}, [2]int64{o.Usage + int64(o.room), o.Sent + o.thenSent})
		reported := map[billing.Status]int64{billing.Sent: 0, billing.Unbilled: 0}
		for _, r := range ask[struct{ Items []billing.Report }](s.process, "GET /v1/billing/reports?org="+o.name, "").Items {
			reported[r.Status] += r.Quantity
		}
		Equal(t, o.name+"'s units in reports", reported, map[billing.Status]int64{billing.Sent: o.reported + b.Sent, billing.Unbilled: o.unbilled})
	}

	for _, seat := range [][2]string{{"ana", "ok"}, {"cy", "ok"}, {"di", "limit_reached"}} {
		Contains(t, s.forOrg("hard", "PUT /v1/orgs/ORG/holdings/seats/"+seat[0]+" {}"), `"verdict":"`+seat[1])
	}
	s.clock.Set("2027-02-17T22:00:00Z") // only the first day has left the window
	Equal(t, "calls that the rolling quota has room for again", s.calls(sampleMostCalls, s.keys["rolling"])[200], 20)
}
