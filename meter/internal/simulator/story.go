// Package simulator tests the counting core against a naive model, with random stories.
//
// A [Story] is what happens to one org on a few nodes: requests, changes, usage that
// arrives late, and faults. [Run] tells it to a [Fleet] and holds that to the promises.
// A [World] is a fleet of the real state machines on one goroutine, with a simulated
// clock, network, store and journal. A seed gives the same run every time.
package simulator

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"
)

// Nodes is how many a fleet has.
const Nodes = 3

// Org is the one that every story is about.
const Org = "acme"

// Start is when stories begin: just before an hour and a day end, and off the whole second.
var Start = time.Date(2027, 2, 10, 23, 59, 20, 1000, time.UTC)

const rollingSpan = time.Minute

// A plan is what the model knows of one. The catalog is written from the same table.
type plan struct {
	name  string
	per   string // of the quota that is sold
	limit int64
	over  string
	cap   int64 // 0 for none
	price int64 // in thousandths
	pace  int64 // an hourly limit beside it, or 0
	bytes int64 // an hourly limit on the second meter, or 0
	rated bool
}

var plans = []plan{
	{name: "small", per: "hour", limit: 40, over: "block", bytes: 120},
	{name: "large", per: "hour", limit: 150, over: "block", rated: true},
	{name: "billed", per: "hour", limit: 30, over: "bill", price: 10},
	{name: "capped", per: "hour", limit: 30, over: "bill", cap: 25, price: 10, bytes: 120},
	{name: "cheap", per: "hour", limit: 50, over: "bill", price: 2},
	{name: "daily", per: "day", limit: 60, over: "bill", cap: 40, price: 10, pace: 70},
	{name: "soft", per: "hour", limit: 20, over: "warn"},
	{name: "rolling", per: "rolling 1m", limit: 30, over: "block"}, // the last: see Tell
}

// Catalog is the text of the one that stories need.
func Catalog() []byte {
	var text strings.Builder
	text.WriteString("version: 1\nmeters: {calls: {}, bytes: {}}\nplans:\n")
	for _, p := range plans {
		quota, bytes, rate := fmt.Sprintf("limit: %d, per: %s, over: %s", p.limit, p.per, p.over), "unlimited", ""
		if p.over == "bill" {
			quota += fmt.Sprintf(`, stripe_meter: extra, unit_price: "0.%03d"`, p.price)
		}
		if p.cap > 0 {
			quota += fmt.Sprintf(", cap: %d", p.cap)
		}
		if p.pace > 0 {
			quota += fmt.Sprintf("}, {limit: %d, per: hour", p.pace)
		}
		if p.bytes > 0 {
			bytes = fmt.Sprint(p.bytes)
		}
		if p.rated {
			rate = "rate: {limit: 5, per: 1s, burst: 3}, "
		}
		fmt.Fprintf(&text, "  %s: {%squotas: {calls: [{%s}], bytes: {limit: %s, per: hour}}}\n", p.name, rate, quota, bytes)
	}
	return []byte(text.String())
}

// A Kind is what a step of a story does.
type Kind string

// The kinds of step.
const (
	Request Kind = "request" // for Units, and Bytes of the second meter; Open if its cost comes late
	Succeed Kind = "succeed" // one of the requests in flight, at a cost of Units if that is open
	Fail    Kind = "fail"    // one of them
	Ingest  Kind = "ingest"  // Units that were used Span ago
	Pass    Kind = "pass"    // Span of time
	Report  Kind = "report"  // a round of billing
	Rest    Kind = "rest"    // end all requests and faults, and check every figure

	Move     Kind = "move"     // to the plan Pick
	Grant    Kind = "grant"    // Units of credits, for Span or for ever
	Revoke   Kind = "revoke"   // one of the grants
	Override Kind = "override" // the limit with Units, for Span
	Cap      Kind = "cap"      // spending at Units thousandths, or not at all

	Restart  Kind = "restart"  // a node after a crash
	Kill     Kind = "kill"     // a node, until the next rest
	Retire   Kind = "retire"   // the dead node, whose journal was shipped if Open
	CutOff   Kind = "cut off"  // a node from the store, or else reconnect it
	Empty    Kind = "empty"    // the store
	FailOver Kind = "failover" // to a copy of the store that lacks its last writes
	Repair   Kind = "repair"   // the store
)

// A Step is one thing that happens. Its kind says which fields it has.
type Step struct {
	Kind         Kind
	Node, Pick   int
	Units, Bytes int64
	Span         time.Duration
	Open         bool
	Promised     bool // an open request costs its reservation if its node dies
}

// A Story is a first plan and what happens after.
type Story struct {
	Seed  uint64
	Plan  int
	Lossy bool // the network loses, repeats and delays messages
	Steps []Step
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

// Tell makes up a seed's story. Each leaves out some kinds of step, since faults hide
// behind one another when everything happens at once. None has both credits and a rolling
// quota: what those pay for is decided at admission, which the model cannot know.
func Tell(seed uint64) Story {
	random := rand.New(rand.NewPCG(seed, 1))
	s := Story{Seed: seed, Lossy: random.IntN(3) == 0}
	kinds := []Kind{Request, Request, Request, Request, Request, Request, Request, Succeed, Succeed, Succeed, Succeed, Succeed, Pass, Pass, Rest}
	for _, optional := range [][]Kind{{Fail, Fail}, {Ingest}, {Report}, {Move}, {Override}, {Cap}, {Restart}, {Kill, Retire}, {CutOff}} {
		if random.IntN(2) == 0 {
			kinds = append(kinds, optional...)
		}
	}
	if random.IntN(5) == 0 {
		kinds = append(kinds, pick(random, Empty, FailOver))
	}
	offered := len(plans)
	if random.IntN(3) > 0 {
		offered, kinds = offered-1, append(kinds, Grant, pick(random, Grant, Revoke, Request))
	}
	among := [...]int{random.IntN(offered), random.IntN(offered), random.IntN(offered)}
	if s.Plan = among[0]; offered == len(plans) && random.IntN(2) == 0 {
		s.Plan, among[0] = offered-1, offered-1
	}

	repairIn := -1
	for range 70 {
		step := Step{Kind: pick(random, kinds...), Node: random.IntN(Nodes), Pick: random.IntN(100)}
		switch step.Kind {
		case Request:
			step.Units, step.Bytes = pick[int64](random, 1, 1, 2, 5, 9, 20), pick[int64](random, 0, 0, 15)
			step.Open, step.Promised = random.IntN(4) == 0, random.IntN(2) == 0
		case Succeed:
			step.Units = pick[int64](random, 0, 1, 4, 12, 70)
		case Ingest:
			step.Units, step.Span = pick[int64](random, 1, 8, 60), pick(random, 0, 0, 2*time.Second, 30*time.Second, 40*time.Minute)
		case Pass:
			step.Span = pick(random, 100*time.Millisecond, time.Second, 2*time.Second, 12*time.Second, 62*time.Second, 35*time.Minute)
		case Move:
			step.Pick = pick(random, among[:]...)
		case Grant:
			step.Units, step.Span = pick[int64](random, 3, 20, 50), pick(random, 0, 10*time.Second, 2*time.Minute, 2*time.Hour)
		case Override:
			step.Units, step.Span = pick[int64](random, 0, 15, 100), pick(random, 3*time.Second, 30*time.Second, time.Hour)
		case Cap:
			step.Units = pick[int64](random, 0, 100, 300)
		case Retire:
			step.Open = random.IntN(4) > 0
		case Empty, FailOver:
			repairIn = 1 + random.IntN(3)
		}
		if s.Steps, repairIn = append(s.Steps, step), repairIn-1; repairIn == 0 {
			s.Steps = append(s.Steps, Step{Kind: Repair})
		}
	}
	s.Steps = append(s.Steps, Step{Kind: Rest})
	return s
}
