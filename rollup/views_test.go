package rollup_test

import (
	"fmt"
	"os"
	"path"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestViewsGiveRightTotalsBeforeAnyMerge(t *testing.T) {
	dsn := ClickHouse(t)
	n, conn := newNode(t, clickHouseLedger(t, dsn)), ClickHouseConn(t, dsn)
	for _, table := range []string{"events", "rollups"} {
		Check(t, conn.Exec(t.Context(), "SYSTEM STOP MERGES "+path.Base(dsn)+"."+table))
	}
	traffic := rollup.NewTraffic(n.journal, n.clock.Now)
	var replay *node
	for version := range int64(2) {
		e := event("2026-06-15T12:00:00Z", 5)
		e.Metadata = `{"model":"large"}`
		var r rollup.Record
		r.AddEvent(&e)
		r.AddLevel(e.Time, "acme", "seats", 9-version, 1+version)
		Check(t, n.journal.Append(&r))
		traffic.Refused(refused, "rate_limited")
		traffic.Answered(rollup.Request{Org: "acme", Status: 500}, 1500*time.Microsecond)
		traffic.Flush()
		replay = n.crashed()
		n.flush()
	}
	replay.start()
	replay.flush()

	answers := map[string]string{"SELECT count(), sum(quantity) FROM usage_events": "2 10"}
	for _, grain := range []string{"minute", "hour", "day", "month"} {
		answers["SELECT sum(events), sum(quantity), min(min_quantity), max(max_quantity) FROM usage_by_"+grain] = "2 10 5 5"
	}
	for _, grain := range []string{"minute", "day"} {
		answers["SELECT min(min_level), max(max_level), argMax(level, version) FROM levels_by_"+grain] = "8 9 8"
		answers["SELECT any(cause), sum(requests) FROM refusals_by_"+grain] = "rate_limited 2"
		answers["SELECT any(cause), sum(requests) FROM upstream_errors_by_"+grain] = "upstream_5xx 2"
		answers["SELECT max(milliseconds), sum(requests) FROM latency_by_"+grain] = "1.5 2"
	}
	documented := regexp.MustCompile("```sql\n(.*)\n").FindAllStringSubmatch(string(Must(os.ReadFile("../docs/reference/usage.md"))(t)), -1)
	answers[strings.Replace(documented[0][1], "api_requests", "calls", 1)] = "2026-06-15 00:00:00 +0000 UTC 10"
	answers[documented[1][1]] = "large 10"

	for query, want := range answers {
		rows := Must(conn.Query(t.Context(), query))(t)
		var got []string
		for rows.Next() {
			var cells []any
			for _, column := range rows.ColumnTypes() {
				cells = append(cells, reflect.New(column.ScanType()).Interface())
			}
			Check(t, rows.Scan(cells...))
			for _, cell := range cells {
				got = append(got, fmt.Sprint(reflect.ValueOf(cell).Elem()))
			}
		}
		Check(t, rows.Err())
		Equal(t, query, strings.Join(got, " "), want)
	}
}
