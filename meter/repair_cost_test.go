package meter_test

import (
	"fmt"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
)

// BenchmarkRepair empties the Redis of 10,000 orgs, each with a key and two
// meters in use, all of them cached by the node.
func BenchmarkRepair(b *testing.B) {
	const orgs = 10_000
	ctx, dsn := b.Context(), ClickHouse(b)
	ledger := Must(clickhouse.Open(ctx, dsn))(b)
	b.Cleanup(func() { Check(b, ledger.Close()) })
	f := &mendingFleet{newFleet(b, "redis"), ledger}
	n := f.node()
	var clients errgroup.Group
	clients.SetLimit(8)
	for i := range orgs {
		clients.Go(func() error {
			org := fmt.Sprintf("org-%05d", i)
			_, err := n.PutOrg(ctx, operator, org, meter.OrgChange{Plan: new("large")})
			if err == nil {
				_, _, err = n.CreateKey(ctx, operator, org, "", time.Time{})
			}
			for _, name := range []string{"calls", "chars"} {
				if err == nil {
					_, err = n.Consume(ctx, meter.Ask{Org: org, Meter: name, Quantity: 7})
				}
			}
			return err
		})
	}
	Check(b, clients.Wait())
	Check(b, n.shipper.Flush(ctx))
	Within(b, 5*time.Minute, "the leases are given back", func() bool { return n.OpenLeases() == 0 })

	store, _ := RedisClient(b, f.redisURL)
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
		epoch := n.epoch.Load()
		f.replace()
		before := cpuSeconds()
		Within(b, 5*time.Minute, "the store is repaired", func() bool { return n.epoch.Load() != epoch })
		for who, after := range cpuSeconds() {
			spent[who] += after - before[who]
		}
	}
	for who, seconds := range spent {
		b.ReportMetric(seconds/float64(b.N), who+"-cpu-s")
	}
	Equal(b, "the last org's calls", Must(f.node().Status(ctx, fmt.Sprintf("org-%05d", orgs-1)))(b).Quotas[0].Used, 7)
}
