package rollup_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

func sqliteLedger(t *testing.T) rollup.Ledger {
	db := Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "odd name?#.db")))(t)
	t.Cleanup(func() { Check(t, db.Close()) })
	return Must(sqlite.NewLedger(t.Context(), db))(t)
}

func clickHouseLedger(t *testing.T, dsn string) rollup.Ledger {
	l := Must(clickhouse.Open(t.Context(), dsn))(t)
	t.Cleanup(func() { Check(t, l.Close()) })
	return l
}

// eachLedger is the conformance harness: both ledgers pass every test that uses it.
func eachLedger(t *testing.T, test func(*testing.T, *node)) {
	t.Run("sqlite", func(t *testing.T) { test(t, newNode(t, sqliteLedger(t))) })
	t.Run("clickhouse", func(t *testing.T) { test(t, newNode(t, clickHouseLedger(t, ClickHouse(t)))) })
}

// A node is a journal with small segments and its shipper.
type node struct {
	t       *testing.T
	dir     string
	limit   int64
	clock   *Clock
	log     *Log
	ledger  rollup.Ledger
	journal *rollup.Journal
	shipper *rollup.Shipper
}

func newNode(t *testing.T, ledger rollup.Ledger) *node {
	n := &node{t: t, dir: t.TempDir(), clock: NewClock("2026-06-15T12:00:00Z"), log: NewLog(t), ledger: ledger}
	n.start()
	return n
}

func (n *node) start() {
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: n.dir, SegmentSize: 32 << 10, Limit: n.limit, Log: n.log.Logger}))(n.t)
	n.t.Cleanup(func() { Check(n.t, journal.Close()) })
	n.journal = journal
	n.shipper = rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: n.ledger, Now: n.clock.Now, Log: n.log.Logger})
}

// crashed returns a copy of the journal as kill -9 would leave it.
func (n *node) crashed() *node {
	next := *n
	next.dir = n.t.TempDir()
	for _, path := range Must(filepath.Glob(filepath.Join(n.dir, "*.seg*")))(n.t) {
		Check(n.t, os.WriteFile(filepath.Join(next.dir, filepath.Base(path)), Must(os.ReadFile(path))(n.t), 0o600))
	}
	return &next
}

func (n *node) segments() []string { return Must(filepath.Glob(filepath.Join(n.dir, "*.seg")))(n.t) }

func (n *node) append(events ...rollup.Event) {
	for _, e := range events {
		var r rollup.Record
		r.AddEvent(&e)
		Check(n.t, n.journal.Append(&r))
	}
}

func (n *node) flush() { Check(n.t, n.shipper.Flush(n.t.Context())) }

func (n *node) usage(q rollup.UsageQuery) rollup.UsageReport {
	n.t.Helper()
	return Must(rollup.Usage(n.t.Context(), n.ledger, q))(n.t)
}

// holds checks that raw events and every grain add up to want.
func (n *node) holds(want int64) {
	n.t.Helper()
	for _, grain := range []rollup.Grain{rollup.Raw, rollup.Minute, rollup.Hour, rollup.Day, rollup.Month} {
		Equal(n.t, fmt.Sprintf("total at grain %d", grain), n.totalAt(grain), want)
	}
}

func (n *node) totalAt(grain rollup.Grain) (total int64) {
	n.t.Helper()
	q := rollup.SumQuery{Measure: rollup.Used, Grain: grain, Ranges: []rollup.Range{year}, Step: 1 << 32, MaxRows: 10}
	for _, sum := range Must(n.ledger.Sum(n.t.Context(), q))(n.t) {
		total += sum.Quantity
	}
	return total
}

func (n *node) tallies(since time.Time) []rollup.Tally {
	var all []rollup.Tally
	Check(n.t, n.ledger.Tallies(n.t.Context(), since, func(t rollup.Tally) {
		t.TermsID = 0
		all = append(all, t)
	}))
	slices.SortStableFunc(all, func(a, b rollup.Tally) int {
		if a.Org != b.Org {
			return 0 // the ledger must have sorted these
		}
		return cmp.Compare(a.Terms.Revision, b.Terms.Revision)
	})
	return all
}

var (
	year   = between("2026-01-01T00:00:00Z", "2027-01-01T00:00:00Z")
	june   = between("2026-06-01T00:00:00Z", "2026-07-01T00:00:00Z")
	billed = rollup.Terms{
		Revision: 2, SinceMilli: june.From.UnixMilli(), Counted: "day,month", BillAs: "api_overage", Allowance: 100, Window: "month",
		WindowStart: june.From.Unix(), PeriodStart: june.From.Unix(),
	}
)

func between(from, to string) rollup.Range { return rollup.Range{From: Time(from), To: Time(to)} }

func event(at string, quantity int64) rollup.Event {
	return rollup.Event{
		Time: Time(at), Org: "acme", Meter: "calls", Quantity: quantity, Route: "/v1/", Key: "key_1", Status: 200, Terms: billed,
	}
}

func calls(n int) []rollup.Event {
	return slices.Repeat([]rollup.Event{event("2026-06-15T12:00:00Z", 1)}, n)
}

func TestAReplayedJournalCountsOnce(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		n.append(calls(700)...)
		unshipped := n.crashed()
		n.flush()
		n.append(calls(300)...)
		halfShipped := n.crashed()
		n.flush()
		n.holds(1000)

		// The second sends smaller totals after larger ones, as a delayed insert would.
		for _, replay := range []*node{halfShipped, unshipped} {
			replay.start()
			replay.flush()
			n.holds(1000)
		}
		Equal(t, "tallied", n.tallies(june.From)[0].Quantity, 1000)
	})
}

func TestARestartShipsWhatWasLeft(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		n.append(calls(100)...)
		n.flush()
		n.append(calls(50)...)
		n = n.crashed()
		n.start()
		n.append(calls(5)...)
		n.flush()
		n.holds(155)
	})
}

// unreliable fails before or after the real ledger has stored a batch.
type unreliable struct {
	rollup.Ledger
	writes int
}

func (u *unreliable) Write(ctx context.Context, b *rollup.Batch) error {
	switch u.writes++; u.writes % 3 {
	case 1:
		return errors.New("connection refused")
	case 2:
		return errors.Join(u.Ledger.Write(ctx, b), errors.New("reply lost"))
	}
	return u.Ledger.Write(ctx, b)
}

// An event whose first write fails is counted once: not zero times, and not twice.
func TestAFailedWriteIsSentAgainAndCountsOnce(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		n = newNode(t, &unreliable{Ledger: n.ledger})
		n.journal.KeepNone()
		n.append(calls(1000)...)
		failures := 0
		for ; n.shipper.Flush(t.Context()) != nil; failures++ {
			if failures < 3 {
				n.append(calls(1)...)
			}
		}
		if failures < 4 {
			t.Fatalf("only %d writes failed", failures)
		}
		n.holds(1003)
	})
}

func TestClickHouseOutageLosesNothing(t *testing.T) {
	link := NewLink(t, ClickHouse(t))
	n := newNode(t, clickHouseLedger(t, link.URL))
	n.journal.KeepNone()
	link.Cut()
	n.append(calls(1000)...)
	Fails(t, n.shipper.Flush(t.Context()), "ship")
	link.Mend()
	Eventually(t, "the shipper reconnects", func() bool { return n.shipper.Flush(t.Context()) == nil })
	n.holds(1000)
}

func TestUsageMatchesASumOverEvents(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	from := Time("2026-03-01T00:00:00Z") // the span holds clock changes in both hemispheres
	moment := func() time.Time { return from.Add(time.Duration(random.Int64N(int64(40 * 24 * time.Hour)))) }
	events := make([]rollup.Event, 1500)
	for i := range events {
		events[i] = rollup.Event{
			Time: moment().Truncate(time.Microsecond), Quantity: random.Int64N(1000),
			Org: pick(random, "acme", "globex"), Meter: pick(random, "calls", "chars"),
			Route: pick(random, "/v1/", `GET /it's\{x}?`), Key: pick(random, "key_1", "key_2"), Status: pick(random, 200, 201),
		}
	}
	var queries []rollup.UsageQuery
	for range 60 {
		q := rollup.UsageQuery{
			// Starting and ending on an event shows which edge is inclusive.
			Range: rollup.Range{From: pick(random, moment(), pick(random, events...).Time), To: pick(random, events...).Time},
			Org:   pick(random, "", "acme"), Meter: pick(random, "", "chars"),
			Window:  pick(random, rollup.WholeRange, rollup.PerHour, rollup.PerDay, rollup.PerWeek, rollup.PerMonth),
			GroupBy: pick(random, rollup.ByNothing, rollup.ByOrg, rollup.ByMeter, rollup.ByRoute, rollup.ByKey, rollup.ByStatus),
			Zone: Must(time.LoadLocation(pick(random,
				"UTC", "Asia/Tokyo", "Asia/Kathmandu", "America/New_York", "America/Havana", "Australia/Lord_Howe")))(t),
		}
		if q.To.Before(q.From) {
			q.From, q.To = q.To, q.From
		}
		queries = append(queries, q)
	}

	eachLedger(t, func(t *testing.T, n *node) {
		n.append(events...)
		n.flush()
		for _, q := range queries {
			report := n.usage(q)
			want, got, total := map[string]int64{}, map[string]int64{}, int64(0)
			for _, e := range events {
				if !e.Time.Before(q.From) && e.Time.Before(q.To) && cmp.Or(q.Org, e.Org) == e.Org && cmp.Or(q.Meter, e.Meter) == e.Meter {
					group := map[rollup.Dimension]string{
						rollup.ByOrg: e.Org, rollup.ByMeter: e.Meter, rollup.ByRoute: e.Route,
						rollup.ByKey: e.Key, rollup.ByStatus: strconv.Itoa(e.Status),
					}[q.GroupBy]
					if total += e.Quantity; e.Quantity > 0 {
						want[bucketName(q, e.Time)+group] += e.Quantity
					}
				}
			}
			for _, row := range report.Rows {
				if row.Value > 0 {
					got[bucketName(q, row.Start)+row.Group] += row.Value
				}
			}
			Equal(t, fmt.Sprintf("rows of %+v", q), got, want)
			Equal(t, "total", report.Total, total)
		}
	})
}

func bucketName(q rollup.UsageQuery, at time.Time) string {
	at = at.In(q.Zone)
	if q.Window == rollup.PerWeek {
		return fmt.Sprint(at.ISOWeek())
	}
	return at.Format(map[rollup.Window]string{
		rollup.PerHour: "2006-01-02T15", rollup.PerDay: "2006-01-02", rollup.PerMonth: "2006-01",
	}[q.Window])
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func TestAZoneMovesTheBoundsOfAMonth(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		n.append(event("2026-05-31T14:59:59Z", 1), event("2026-05-31T15:00:00Z", 10), event("2026-06-30T15:00:00Z", 100))
		n.flush()
		got := n.usage(rollup.UsageQuery{
			Range:  between("2026-05-01T00:00:00+09:00", "2026-09-01T00:00:00+09:00"),
			Window: rollup.PerMonth, Zone: Must(time.LoadLocation("Asia/Tokyo"))(t),
		})
		Equal(t, "report", got, rollup.UsageReport{Total: 111, Rows: []rollup.UsageRow{
			{Start: Time("2026-04-30T15:00:00Z"), Value: 1},
			{Start: Time("2026-05-31T15:00:00Z"), Value: 10},
			{Start: Time("2026-06-30T15:00:00Z"), Value: 100},
			{Start: Time("2026-07-31T15:00:00Z"), Value: 0},
		}})
	})
}

// Days in a zone that is off the hour need the most ranges that a query can have.
func TestTheLargestQueryIsAnswered(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		n.append(calls(3)...)
		n.flush()
		from := Time("2024-01-01T00:00:00+05:45")
		got := n.usage(rollup.UsageQuery{
			Range:  rollup.Range{From: from, To: from.AddDate(0, 0, 1500)},
			Window: rollup.PerDay, Zone: Must(time.LoadLocation("Asia/Kathmandu"))(t),
		})
		Equal(t, "total and rows", [2]int64{got.Total, int64(len(got.Rows))}, [2]int64{3, 1500})
		Equal(t, "all time", n.usage(rollup.UsageQuery{Range: between("1970-01-01T00:00:00Z", "2100-01-01T00:00:00Z")}).Total, 3)
	})
}

func TestFiltersStayText(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		n.append(calls(3)...)
		odd := event("2026-06-15T12:00:00Z", 7)
		odd.Org = `x' OR '1'='1 \ ? $1 {a:String} @b`
		n.append(odd)
		n.flush()
		Equal(t, "total", n.usage(rollup.UsageQuery{Range: june, Org: odd.Org}).Total, 7)
	})
}

func TestBadQueriesAreNamed(t *testing.T) {
	for want, q := range map[string]rollup.UsageQuery{
		"to: must be later":             {Range: rollup.Range{From: june.To, To: june.From}},
		`group_by: "colour"`:            {Range: june, GroupBy: "colour"},
		`window: "fortnight"`:           {Range: june, Window: "fortnight"},
		"more than 1500 minutes":        {Range: june, Window: rollup.PerMinute},
		"from: must not be before 1970": {Range: rollup.Range{To: june.To}},
	} {
		_, err := rollup.Usage(t.Context(), nil, q)
		Fails(t, err, want)
	}
}

func TestTalliesCoverBilledMetersFromTheirWindowOn(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		Equal(t, "tallies of an empty ledger", n.tallies(june.From), nil)
		unbilled := rollup.Terms{Revision: 1, SinceMilli: june.From.UnixMilli()}
		forLife := rollup.Terms{BillAs: "api_overage", Window: "lifetime"}
		with := func(e rollup.Event, org string, terms rollup.Terms) rollup.Event {
			e.Org, e.Terms = org, terms
			return e
		}
		n.append(
			with(event("2026-05-20T00:00:00Z", 1), "acme", rollup.Terms{Revision: 1, SinceMilli: Time("2026-05-01T00:00:00Z").UnixMilli()}),
			with(event("2026-06-02T00:00:00Z", 20), "acme", unbilled),
			with(event("2026-06-02T00:00:00Z", 5), "never-billed", unbilled),
			with(event("2026-06-03T00:00:00Z", 9), "abc", forLife), // must not widen what is read of acme
		)
		n.append(calls(600)...) // more than one segment
		n.flush()

		Equal(t, "tallies", n.tallies(n.clock.Now()), []rollup.Tally{
			{Org: "abc", Meter: "calls", Terms: forLife, Events: 1, Quantity: 9, Last: Time("2026-06-03T00:00:00Z").Unix()},
			{Org: "acme", Meter: "calls", Terms: unbilled, Events: 1, Quantity: 20, Last: Time("2026-06-02T00:00:00Z").Unix()},
			{Org: "acme", Meter: "calls", Terms: billed, Events: 600, Quantity: 600, Last: n.clock.Now().Unix()},
		})
		Equal(t, "tallies written later", n.tallies(n.clock.Now().Add(time.Second)), nil)
	})
}

func TestTheLatestDocumentVersionIsKept(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		latest := rollup.Document{Scope: "acme", Kind: "account", ID: "a", Version: 2, Body: `{"plan":"größe"}`}
		var r rollup.Record
		r.AddDocument(latest)
		r.AddDocument(rollup.Document{Scope: "acme", Kind: "account", ID: "a", Version: 1, Body: "old"})
		r.AddDocument(rollup.Document{Scope: "acme", Kind: "report", ID: "a", Version: 3, Body: "other"})
		Check(t, n.journal.Append(&r))
		n.flush()
		var got []rollup.Document
		Check(t, n.ledger.Documents(t.Context(), "account", func(d rollup.Document) { got = append(got, d) }))
		Equal(t, "documents", got, []rollup.Document{latest})
	})
}

func TestClickHouseSchemaReopensAndRefusesANewerOne(t *testing.T) {
	dsn := ClickHouse(t)
	n := newNode(t, clickHouseLedger(t, dsn))
	n.append(calls(3)...)
	n.flush()
	newNode(t, clickHouseLedger(t, dsn)).holds(3)

	Check(t, ClickHouseConn(t, dsn).Exec(t.Context(), "INSERT INTO schema_versions SELECT toUInt32(99)"))
	_, err := clickhouse.Open(t.Context(), dsn)
	Fails(t, err, "version 99", "newer Tollgate")
}

func TestSQLiteMigrationsAreAllOrNothing(t *testing.T) {
	db := Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "db")))(t)
	defer db.Close()
	steps := []string{"CREATE TABLE a (x)", "CREATE TABLE b (x)"}
	Check(t, db.Migrate(t.Context(), "test", steps[:1]))
	Fails(t, db.Migrate(t.Context(), "test", append(steps, "nonsense")), "migrate the test schema")
	Check(t, db.Migrate(t.Context(), "test", steps)) // fails if table b stayed
	Fails(t, db.Migrate(t.Context(), "test", steps[:1]), "version 2", "newer Tollgate")
}
