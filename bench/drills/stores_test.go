package drills

import (
	"net"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// restart runs a killed server again, until the test ends.
func restart(t *testing.T, p *Process) *Process {
	again := Must(Start(p.Command))(t)
	t.Cleanup(again.Kill)
	return again
}

func TestClickHouseDownForAMinute(t *testing.T) {
	fullOnly(t)
	server, addr, err := StartClickHouse(t.TempDir(), "")
	Check(t, err)
	t.Cleanup(server.Kill)
	d := newDrill(t, Redis(t), "clickhouse://"+addr+"/drill")
	d.start()
	d.newQuota()
	Eventually(t, "shipping is under way", func() bool { return len(d.readEvents()) > 0 })
	server.Kill()
	for back := time.Now().Add(time.Minute); time.Now().Before(back); time.Sleep(2 * time.Second) {
		d.newQuota()
		d.pressOn()
	}
	restart(t, server)
	d.finish()
}

func TestClickHouseRepliesLost(t *testing.T) {
	fullOnly(t)
	d := newDrill(t, Redis(t), ClickHouse(t))
	links := d.links(toClickHouse)
	d.start()
	// These are in the rows of events, rollups and tallies, and not in the
	// statement before them, so the reply that is lost is the one to the commit.
	for _, value := range []string{"call-0", "usage", stripeMeter} {
		d.newQuota()
		loseReplies(t, links, 3, value)
	}
	d.finish()
}

func loseReplies(t *testing.T, links []*Link, each int, trigger string) {
	for _, link := range links {
		link.LoseReplies(each, trigger)
	}
	for _, link := range links {
		Eventually(t, "the replies are lost", func() bool { return link.RepliesToLose() == 0 })
	}
}

// This Redis syncs each write before it answers, so it forgets nothing.
func TestRedisDownSlowOrCutOff(t *testing.T) {
	t.Parallel()
	addr := freeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	server := Must(Start(Command{
		Args: []string{"redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "", "--appendonly", "yes", "--appendfsync", "always"},
		Dir:  t.TempDir(), Addr: addr,
	}))(t)
	t.Cleanup(server.Kill)
	d := newDrill(t, "redis://"+addr, ClickHouse(t))
	d.leeway.unavailable = true
	links := d.links(toRedis)
	slowBy := func(delay time.Duration) func() {
		return func() {
			for _, link := range links {
				link.Delay(delay)
				defer link.Delay(0)
			}
			d.pressOn()
		}
	}
	faults := []func(){
		func() {
			link := links[d.random.IntN(len(links))]
			link.Cut()
			d.pressOn()
			link.Mend()
		},
		func() { loseReplies(t, links, 2, "evalsha") },
		func() {
			server.Kill()
			d.pressOn()
			server = restart(t, server)
		},
		slowBy(100 * time.Millisecond),
		slowBy(1500 * time.Millisecond), // past the nodes' deadline
	}
	d.start()
	for round := range length(2, 4*len(faults)) {
		d.newQuota()
		faults[round%len(faults)]()
		d.pressOn()
	}
	d.finish()
}
