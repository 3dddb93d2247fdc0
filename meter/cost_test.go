package meter_test

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

// oneWindow is a catalog in which a request is counted once. In Plans it is counted in three windows.
const oneWindow = `
version: 1
upstreams: {api: {urls: ["http://127.0.0.1:1"]}}
modules: [sms]
meters: {calls: {}}
routes: [{match: /call, upstream: api, charge: {calls: 1}}]
plans:
  trial: {quotas: {calls: {limit: 3, per: month}}}
  huge: {modules: [sms], rate: {limit: 100000000, per: 1s}, quotas: {calls: {limit: 1000000000000000, per: month}}}
`

// liveNode runs on the real clock, with a journal of the default sizes.
func liveNode(f *Fleet, text string) *Node { return meteredNode(f, text, prometheus.NewRegistry()) }

func meteredNode(f *Fleet, text string, metrics *prometheus.Registry) *Node {
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(text)))(f.T)
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: f.T.TempDir()}))(f.T)
	engine := Must(meter.Start(f.T.Context(), meter.Config{Catalog: f.Catalog, Store: f.Store, Journal: journal, Now: time.Now, Metrics: metrics}))(f.T)
	return NewNode(f.T, engine, "", journal)
}

var methodGet = []byte("GET")

// request makes every call that the proxy makes for one request.
func request(n *Node, t *meter.Ticket, key []byte) {
	use := meter.Use{Route: "/call", Status: 200, Request: "01jg8m2x4kq7c9v3d5f6h8n0pw"}
	if n.Identify(t, key) != nil || t.Allow("sms", methodGet) != nil ||
		t.Reserve(n.Catalog().Routes[0].Charges) != nil || t.Settle(use, nil) != nil {
		n.T.Error("a request was refused")
	}
}

func BenchmarkAdmitAndSettle(b *testing.B)               { admitAndSettle(b, oneWindow) }
func BenchmarkAdmitAndSettleInThreeWindows(b *testing.B) { admitAndSettle(b, Plans) }

func admitAndSettle(b *testing.B, text string) {
	n := liveNode(NewFleet(b, "redis"), text)
	key := []byte(n.SignUp("huge"))
	var ticket meter.Ticket
	defer reportCPU(b, ownCPU(b))
	for b.Loop() {
		request(n, &ticket, key)
	}
}

// reportCPU counts the journal's syncing too, and not the waits for a slow disk or a busy machine.
func reportCPU(b *testing.B, before time.Duration) {
	b.ReportAllocs()
	b.ReportMetric(float64(ownCPU(b)-before)/float64(b.N), "cpu-ns/op")
}

func ownCPU(t testing.TB) time.Duration {
	var usage syscall.Rusage
	Check(t, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func BenchmarkRefuseAnExhaustedOrg(b *testing.B) {
	n := liveNode(NewFleet(b, "redis"), oneWindow)
	secret := n.SignUp("trial")
	n.ServeAll(secret)
	var ticket meter.Ticket
	defer reportCPU(b, ownCPU(b))
	for key := []byte(secret); b.Loop(); {
		if n.Identify(&ticket, key) != nil || ticket.Allow("", methodGet) != nil || ticket.Reserve(n.Catalog().Routes[0].Charges) == nil {
			b.Fatal("it was not refused for its quota")
		}
	}
}

// Each core serves an org of its own. Compare the results of -cpu 1,2.
func BenchmarkAdmitAndSettleAcrossOrgs(b *testing.B) {
	n := liveNode(NewFleet(b, "redis"), oneWindow)
	keys := make([][]byte, runtime.GOMAXPROCS(0))
	for i := range keys {
		keys[i] = []byte(n.SignUpOrg(fmt.Sprint("org", i), "huge"))
	}
	var cores atomic.Int64
	defer reportCPU(b, ownCPU(b))
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		var ticket meter.Ticket
		for key := keys[cores.Add(1)-1]; pb.Next(); {
			request(n, &ticket, key)
		}
	})
}

// A distantStore adds 2 ms to each round trip for leases.
type distantStore struct{ meter.Store }

func (s distantStore) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	time.Sleep(2 * time.Millisecond)
	s.Store.Sync(ctx, claims, draws)
}

// It counts the requests that wait for the store, of 40,000 a second under a limit of 50,000.
// Run it with -benchtime 200000x.
func BenchmarkABusyOrgFarFromItsStore(b *testing.B) {
	f := NewFleet(b, "redis")
	f.Store = distantStore{f.Store}
	metrics := prometheus.NewRegistry()
	n := meteredNode(f, strings.Replace(oneWindow, "limit: 100000000,", "limit: 50000,", 1), metrics)
	key := []byte(n.SignUp("huge"))
	send := func(requests int) (waits float64) {
		drive(n, requests, steadyPace, func(int) []byte { return key })
		for _, family := range Must(metrics.Gather())(b) {
			if family.GetName() == "tollgate_store_waits_total" {
				return family.GetMetric()[0].GetCounter().GetValue()
			}
		}
		b.Fatal("waits are not counted")
		return 0
	}
	before := send(20_000)
	b.ReportMetric(send(b.N)-before, "waits")
	b.ReportMetric(0, "ns/op")
}

// Together the clients send 40,000 requests a second.
const (
	clients    = 64
	steadyPace = clients * time.Second / 40_000
)

func drive(n *Node, requests int, pace time.Duration, key func(i int) []byte) {
	var all sync.WaitGroup
	began := time.Now()
	for client := range clients {
		all.Go(func() {
			var ticket meter.Ticket
			for i := client; i < requests; i += clients {
				time.Sleep(time.Until(began.Add(time.Duration(i/clients) * pace)))
				request(n, &ticket, key(i))
			}
		})
	}
	all.Wait()
}

// cpu is what this process and its Redis have used.
func cpu(f *Fleet) (own, redis time.Duration) {
	if f.RedisURL != "" {
		client, _ := RedisClient(f.T, f.RedisURL)
		info := Must(client.InfoMap(f.T.Context(), "cpu").Result())(f.T)["CPU"]
		redis = Must(time.ParseDuration(info["used_cpu_sys"] + "s" + info["used_cpu_user"] + "s"))(f.T)
	}
	return ownCPU(f.T), redis
}

// Settling goes by the second, so what many orgs cost shows only at a steady rate.
// Org k gets a share of 1/k. Run it with -benchtime 200000x.
func BenchmarkManyOrgs(b *testing.B) {
	for _, store := range []string{"redis", "sqlite"} {
		for _, count := range []int{1, 10_000, 100_000} {
			b.Run(fmt.Sprint(store, "/", count), func(b *testing.B) {
				if b.N < clients {
					return // the first, trial run
				}
				f := NewFleet(b, store)
				n := liveNode(f, oneWindow)
				keys := f.AddOrgs(count, "huge")
				run := func(requests int, pace time.Duration, org func(i int) int) (own, redis float64) {
					ownBefore, redisBefore := cpu(f)
					drive(n, requests, pace, func(i int) []byte { return keys[org(i)] })
					ownAfter, redisAfter := cpu(f)
					return float64(ownAfter-ownBefore) / float64(requests), float64(redisAfter-redisBefore) / float64(requests)
				}
				before := liveBytes()
				own, redis := run(count, 0, func(i int) int { return i })
				b.ReportMetric(own+redis, "cpu-ns/first-request")
				b.ReportMetric((liveBytes()-before)/float64(count), "B/org")
				zipf := func(int) int { return int(math.Pow(float64(count+1), rand.Float64())) - 1 }
				run(80_000, steadyPace, zipf)
				own, redis = run(b.N, steadyPace, zipf)
				b.ReportMetric(own, "cpu-ns/op")
				b.ReportMetric(redis, "redis-ns/op")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

func liveBytes() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
