package control

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf8"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

// Any question is answered by a real ledger, or refused as the asker's mistake.
func FuzzUsageQuery(f *testing.F) {
	f.Add("2026-06-01", "2026-07-01", "Asia/Kolkata", "calls day metadata.model usage sum", "model:large", 3)
	f.Add("2026-06-15T11:59:30.5 02:00", "", "UTC", "calls week  usage p95 metadata.cost", "", 0)
	f.Add("2011-12-29", "2012-01-01", "Pacific/Apia", "seats hour org level max", "", 1)
	f.Add("", "2026-06-16T00:00:00Z", "America/Havana", " month status_class latency p50  4xx", "", 0)
	now := NewClock("2026-06-15T12:00:00Z").Now
	cat := Must(catalog.Parse("t.yaml", []byte("version: 1\nmeters: {calls: {metadata: [model, cost]}, seats: {kind: gauge}}")))(f)
	db := Must(sqlite.OpenDB(f.Context(), filepath.Join(f.TempDir(), "db")))(f)
	f.Cleanup(func() { Check(f, db.Close()) })
	ledger, journal := Must(sqlite.NewLedger(f.Context(), db))(f), Must(rollup.OpenJournal(rollup.JournalConfig{Dir: f.TempDir(), SegmentSize: 1 << 16}))(f)
	var record rollup.Record
	record.AddEvent(&rollup.Event{Time: now(), Org: "acme", Meter: "calls", Quantity: 2, Status: 200, Metadata: `{"model":"large","cost":0.5}`})
	record.AddLevel(now(), "acme", "seats", 2, 1)
	Check(f, errors.Join(journal.Append(&record), journal.Close()))
	Check(f, rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: ledger, Now: now}).Flush(f.Context()))

	f.Fuzz(func(t *testing.T, from, to, zone, words, metadata string, top int) {
		w := append(strings.Split(words, " "), make([]string, 7)...)
		in := usageInput{
			Org: "acme", From: from, To: to, Zone: zone, Top: top, Metadata: strings.Fields(metadata),
			Meter: w[0], Window: w[1], GroupBy: w[2], Measure: w[3], Aggregate: w[4], Of: w[5], Status: w[6],
		}
		q, err := in.query(cat, now())
		if _, refused := errors.AsType[*problem.Problem](err); refused {
			return
		}
		Check(t, err)
		figures, err := rollup.Figures(t.Context(), ledger, q)
		if _, refused := errors.AsType[*rollup.QueryError](err); refused {
			return
		}
		Check(t, err)
		if q.Measure == rollup.Used && q.Aggregate == rollup.SumOf && q.Of == rollup.ByNothing && len(q.Filters) == 0 && q.Meter == "calls" {
			Equal(t, "the event is counted", figures.Total.IntPart() == 2, !now().Before(q.From) && now().Before(q.To))
		}
	})
}

// Any body is refused as the sender's mistake, or gives metadata within its limit.
func FuzzCloudEvents(f *testing.F) {
	const event = `{"specversion":"1.0","source":"s","id":"1","type":"calls","subject":"acme","time":"2026-06-15T12:00:00Z","data":{"quantity":2e1,"a":{"b":1}}}`
	f.Add([]byte(event))
	f.Add([]byte("[" + event + ", null]"))
	f.Fuzz(func(t *testing.T, body []byte) {
		if !utf8.Valid(body) {
			return
		}
		b, err := readCloudEvents(func(string) string { return "" }, body)
		_, refused := errors.AsType[*problem.Problem](err)
		if _, bad := errors.AsType[*meter.OccurrenceError](err); bad || refused {
			return
		}
		Check(t, err)
		for _, o := range b.occurrences {
			Equal(t, "metadata fits", unescapedSize([]byte(o.Metadata)) <= maxMetadataBytes, true)
		}
	})
}
