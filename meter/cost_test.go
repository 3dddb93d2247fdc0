package meter_test

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// liveNode runs on the real clock, with a journal of the default sizes.
func (f *fleet) liveNode() *node {
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: f.t.TempDir()}))(f.t)
	engine := Must(meter.Start(f.t.Context(), meter.Config{Catalog: f.catalog, Store: f.store, Journal: journal, Now: time.Now}))(f.t)
	n := &node{Engine: engine, t: f.t, journal: journal}
	f.t.Cleanup(n.crash)
	return n
}

var methodGet = []byte("GET")

// request makes every call that the proxy makes for one request.
func (n *node) request(t *meter.Ticket, key []byte) {
	use := meter.Use{Route: "/call", Status: 200, Request: "01jg8m2x4kq7c9v3d5f6h8n0pw"}
	if n.Identify(t, key) != nil || t.Allow("sms", methodGet) != nil ||
		t.Reserve(n.Catalog().Routes[0].Charges) != nil || t.Settle(use, nil) != nil {
		n.t.Error("a request was refused")
	}
}

func BenchmarkAdmitAndSettle(b *testing.B) {
	n := newFleet(b, "redis").liveNode()
	key := []byte(n.signUp("huge"))
	var ticket meter.Ticket
	b.ReportAllocs()
	for b.Loop() {
		n.request(&ticket, key)
	}
}

// Each core serves an org of its own. Compare the results of -cpu 1,2.
func BenchmarkAdmitAndSettleAcrossOrgs(b *testing.B) {
	n := newFleet(b, "redis").liveNode()
	keys := make([][]byte, runtime.GOMAXPROCS(0))
	for i := range keys {
		keys[i] = []byte(n.signUpOrg(fmt.Sprint("org", i), "huge"))
	}
	var cores atomic.Int64
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		var ticket meter.Ticket
		for key := keys[cores.Add(1)-1]; pb.Next(); {
			n.request(&ticket, key)
		}
	})
}
