package repair_test

import (
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
)

// cloneOrg gives the ledger the documents and usage of many orgs like one real one.
func cloneOrg(f *RepairingFleet, n *RepairingNode, orgs int) {
	ctx := f.T.Context()
	n.Serve(1, n.SignUp("large"), "/both")
	Check(f.T, n.Shipper.Flush(ctx))
	var docs []rollup.Document
	for _, kind := range Must(f.Ledger.Kinds(ctx))(f.T) {
		Check(f.T, f.Ledger.Documents(ctx, kind, func(d rollup.Document) { docs = append(docs, d) }))
	}
	events, _, err := f.Ledger.Events(ctx, rollup.EventQuery{Org: "acme"})
	Check(f.T, err)
	for i := range orgs {
		var record rollup.Record
		org := fmt.Sprintf("org-%05d", i)
		rename := func(text string) string { return strings.ReplaceAll(text, "acme", org) }
		for _, d := range docs {
			if d.Kind == "key" {
				d.ID += org
			}
			d.Scope, d.ID, d.Body = rename(d.Scope), rename(d.ID), rename(d.Body)
			record.AddDocument(d)
		}
		for _, e := range events {
			e.Org = org
			record.AddEvent(&e.Event)
		}
		Check(f.T, n.Journal.Append(&record))
	}
	Check(f.T, n.Shipper.Flush(ctx))
	f.T.Logf("%d documents and %d events for each org", len(docs), len(events))
}

// BenchmarkRepair empties the Redis of 10,000 orgs, each with a key and two meters in use.
func BenchmarkRepair(b *testing.B) {
	const orgs = 10_000
	ctx, dsn := b.Context(), ClickHouse(b)
	ledger := Must(clickhouse.Open(ctx, dsn))(b)
	b.Cleanup(func() { Check(b, ledger.Close()) })
	f := &RepairingFleet{Fleet: NewFleet(b, "redis"), Ledger: ledger, RecallWait: 20 * time.Second}
	n := f.Node()
	cloneOrg(f, n, orgs)

	store, _ := RedisClient(b, f.RedisURL)
	server := ClickHouseConn(b, dsn)
	cpuSeconds := func() map[string]float64 {
		var self syscall.Rusage
		Check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &self))
		var micros uint64
		Check(b, server.QueryRow(ctx, `SELECT sum(value) FROM system.events WHERE event IN ('UserTimeMicroseconds', 'SystemTimeMicroseconds')`).Scan(&micros))
		info := Must(store.InfoMap(ctx, "cpu").Result())(b)["CPU"]
		return map[string]float64{
			"node":       time.Duration(self.Utime.Nano() + self.Stime.Nano()).Seconds(),
			"clickhouse": float64(micros) / 1e6,
			"redis":      Must(strconv.ParseFloat(info["used_cpu_user"], 64))(b) + Must(strconv.ParseFloat(info["used_cpu_sys"], 64))(b),
		}
	}
	spent := map[string]float64{}
	for b.Loop() {
		epoch := n.Epoch()
		f.Replace()
		before := cpuSeconds()
		Within(b, 5*time.Minute, "the store is repaired", func() bool { return n.Epoch() != epoch })
		for who, after := range cpuSeconds() {
			spent[who] += after - before[who]
		}
	}
	for who, seconds := range spent {
		b.ReportMetric(seconds/float64(b.N), who+"-cpu-s")
	}
	Equal(b, "the last org's calls", Must(f.Node().Status(ctx, fmt.Sprintf("org-%05d", orgs-1)))(b).Quotas[0].Used, 1)
}
