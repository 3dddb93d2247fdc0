package drills

import (
	"net/http"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// A limit on the size of one node's files stands for its disk: it can make no new segment.
func TestDiskFull(t *testing.T) {
	fullOnly(t)
	d := newDrill(t, Redis(t), ClickHouse(t))
	d.leeway.unavailable, d.leeway.interrupted = true, true
	d.start()
	for _, n := range d.nodes {
		d.newQuota()
		var usual unix.Rlimit
		Check(t, unix.Prlimit(n.PID(), unix.RLIMIT_FSIZE, nil, &usual))
		Check(t, unix.Prlimit(n.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: segmentSize - 1, Max: usual.Max}, nil))
		Eventually(t, "the node refuses charged requests", func() bool {
			_, status := d.call(n, d.metered, "/v1/things")
			return status == http.StatusServiceUnavailable
		})
		n.awaitLog("the journal has no room for more usage", 1)
		n.awaitLog("file too large", 1)
		Fails(t, n.control("GET /readyz", "", &struct{}{}), "503")
		d.pressOn()
		Check(t, unix.Prlimit(n.PID(), unix.RLIMIT_FSIZE, &usual, nil))
		d.succeed(n, d.metered)
	}
	d.finish()
}
