package repair_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

// BenchmarkCleanRestart times the last refusal after Redis listens again, so its loading counts. Every org has a
// lease, and each probe needs a new one, on the other node.
func BenchmarkCleanRestart(b *testing.B) {
	for _, orgs := range []int{500, 50_000} {
		b.Run(fmt.Sprint(orgs), func(b *testing.B) {
			f, setup := &RepairingFleet{Fleet: NewFleet(b, "redis"), Ledger: NewLedger(b)}, RedisSetup{Dir: b.TempDir()}
			server := Must(StartRedisNode(setup, "appendonly yes"))(b)
			b.Cleanup(server.Close)
			url := setup.URL("", "", server)
			busy, probed := f.Start(b.TempDir(), "", url), f.Start(b.TempDir(), "", url)
			f.Store = busy.Store
			keys := f.AddOrgs(orgs, "huge")
			for _, key := range keys {
				busy.Serve(1, string(key), "/call")
			}

			began := time.Now()
			Check(b, server.Stop())
			Check(b, server.Restart())
			listening := time.Now()
			refused, slowest := listening, time.Duration(0)
			for time.Since(refused) < 10*time.Second && time.Since(listening) < time.Minute {
				asked := time.Now()
				if t, refusal := probed.Reserve(string(keys[rand.IntN(orgs)]), "/call"); refusal != nil {
					refused = time.Now()
				} else {
					t.Cancel()
				}
				slowest = max(slowest, time.Since(asked))
				time.Sleep(10 * time.Millisecond)
			}
			b.ReportMetric(listening.Sub(began).Seconds(), "redis-away-s")
			b.ReportMetric(refused.Sub(listening).Seconds(), "refusing-after-s")
			b.ReportMetric(slowest.Seconds(), "slowest-s")
			b.ReportMetric(0, "ns/op")
		})
	}
}
