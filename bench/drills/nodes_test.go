package drills

import (
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// Every third victim is killed again while it recovers.
func TestKills(t *testing.T) {
	t.Parallel()
	d := newDrill(t, Redis(t), ClickHouse(t))
	d.leeway.interrupted = true
	d.start()
	for round, kills := 0, 0; kills < length(4, 100); round++ {
		d.newQuota()
		victim := d.anyNode()
		victim.Kill()
		kills++
		if d.random.IntN(2) == 0 { // the others meet the limit while its lease is stranded
			d.pressOn()
		}
		if round%3 == 0 {
			victim.launch()
			time.Sleep(time.Duration(d.random.IntN(60)) * time.Millisecond)
			victim.Kill()
			kills++
		}
		victim.start()
		d.pressOn()
	}
	d.plantMistakes(d.finish())
}

func TestRollingRestartsAndReloads(t *testing.T) {
	t.Parallel()
	d := newDrill(t, Redis(t), ClickHouse(t))
	d.start()
	for round := range length(2, 12) {
		n, c := d.nodes[round%len(d.nodes)], d.newQuota()
		release := d.holdInFlight(n)
		text := fmt.Appendf(Must(os.ReadFile(d.config))(t), "  spare_%d: {quotas: {api_requests: {limit: 1, per: month}}}\n", round)
		Check(t, os.WriteFile(d.config, text, 0o600))
		for _, each := range d.nodes {
			before := each.logged("catalog reloaded")
			Check(t, each.Signal(syscall.SIGHUP))
			each.awaitLog("catalog reloaded", before+1)
		}
		Check(t, n.Signal(syscall.SIGTERM))
		n.awaitLog("msg=draining", 1)
		release()
		Check(t, n.Wait())
		Eventually(t, "the others have served the whole quota without it", func() bool { return c.served.Load() >= hardLimit })
		n.start()
	}
	d.finish()
}

// The last pause lasts into the next month.
func TestPausedNode(t *testing.T) {
	fullOnly(t)
	d := newDrill(t, Redis(t), ClickHouse(t))
	d.leeway.unavailable = true // it wakes to find that its calls to Redis have timed out
	d.start()
	for round := range 3 {
		d.newQuota()
		n := d.anyNode()
		release := d.holdInFlight(n)
		Check(t, n.Signal(syscall.SIGSTOP))
		d.pressOn()
		time.Sleep(12 * time.Second) // an idle lease is kept for 10
		if round == 2 {
			d.setClocks(monthEnd)
			d.pressOn()
		}
		Check(t, n.Signal(syscall.SIGCONT))
		release()
		d.pressOn()
	}
	d.finish()
}

// Each round is another month's end, which the nodes pass 2.5 s after one another.
func TestSkewedClocksAtAMonthsEnd(t *testing.T) {
	fullOnly(t)
	d := newDrill(t, Redis(t), ClickHouse(t))
	d.nodes[0].skew, d.nodes[2].skew = 2500*time.Millisecond, -2500*time.Millisecond
	d.setClocks(midMonth)
	d.start()
	for round := range 3 {
		end := monthEnd.AddDate(0, round, 0)
		d.newQuota()
		d.setClocks(end.Add(-2600 * time.Millisecond))
		Eventually(t, "the slowest clock is in the new month", func() bool { return d.now().Sub(end) > 3*time.Second })
		d.pressOn()
	}
	d.finish()
}
