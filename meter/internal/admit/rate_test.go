package admit_test

import (
	"math/rand/v2"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func TestAFleetSharesOneBurst(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		nodes := []*Node{f.Node(), f.Node()}
		key := nodes[0].SignUp("paced")
		for i := range 5 {
			nodes[i%2].Serve(1, key, "/call")
		}
		for _, n := range nodes {
			refusal := n.Refused(key, "/call", meter.RateLimited)
			if refusal.RetryAfter > 36*time.Second || refusal.RetryAfter < 20*time.Second {
				t.Errorf("retry after %s, want just under 36s", refusal.RetryAfter)
			}
			Equal(t, "violated", refusal.Violated, []string{"rate"})
		}
		nodes[1].Stop()
		Equal(t, "quota used by refused requests too", nodes[0].Quota("calls").Used, 5)

		nodes[0].Move("quick")
		nodes[0].Serve(1, key, "/call")
	})
}

// The next three need the store's own clock to move, which only SQLite's can.

func TestCallsSpreadOutAreNeverRateLimited(t *testing.T) {
	f := NewFleet(t, "sqlite")
	n := f.Node()
	key := n.SignUp("paced")
	for range 101 {
		n.Serve(1, key, "/login")
		f.Clock.Advance(2 * Day / 100)
	}
}

func TestTrafficUnderTheRateIsNeverRefused(t *testing.T) {
	f := NewFleet(t, "sqlite")
	nodes := []*Node{f.Node(), f.Node(), f.Node()}
	key := nodes[0].SignUp("quick")
	random := rand.New(rand.NewPCG(5, 6))
	for range 5000 {
		nodes[random.IntN(3)].Serve(1, key, "/call")
		f.Clock.Advance(1100 * time.Microsecond)
	}
}

func TestTrafficOverTheRateGetsTheRateAndNoMore(t *testing.T) {
	f := NewFleet(t, "sqlite")
	nodes := []*Node{f.Node(), f.Node(), f.Node()}
	key := nodes[0].SignUp("quick")
	random := rand.New(rand.NewPCG(5, 6))
	for _, n := range nodes { // each then has a loan beside a full bucket
		n.Serve(1, key, "/call")
	}
	f.Clock.Advance(time.Minute)
	start := f.Clock.Now()
	var admitted []time.Time
	for range 15_000 {
		if ticket, refusal := nodes[random.IntN(3)].Reserve(key, "/call"); refusal == nil {
			ticket.Cancel()
			admitted = append(admitted, f.Clock.Now())
		}
		f.Clock.Advance(time.Duration(random.IntN(400)) * time.Microsecond)
	}
	for i := range admitted {
		for j := i; j < len(admitted); j++ {
			if span := admitted[j].Sub(admitted[i]); int64(j-i+1) > 50+(span+100*time.Millisecond).Milliseconds() {
				t.Fatalf("%d admitted in %s", j-i+1, span)
			}
		}
	}
	if span := f.Clock.Now().Sub(start); int64(len(admitted)) < span.Milliseconds()*95/100 {
		t.Fatalf("only %d admitted in %s", len(admitted), span)
	}
}

func TestACheckCostsNoRateToken(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("paced")
		for range 5 {
			var ticket meter.Ticket
			n.Identify(&ticket, []byte(key))
			Equal(t, "refusal", ticket.Check(f.Catalog.Routes[0].Charges), nil)
			f.Clock.Advance(time.Second) // a slow client's body arrives
			n.Serve(1, key, "/call")
		}
		n.Refused(key, "/call", meter.RateLimited)
	})
}
