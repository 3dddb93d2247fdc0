package lease_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
)

// TestScripts plays the stories in testdata to real machines and the real claim rule.
// A line is an input, then "=>" and what comes of it, if anything does:
//
//	limit N [credits N]  a hard limit, and a lot of credits after it
//	used N               what an earlier node spent of the limit
//	wait DURATION
//	store                shows each counter
//	store away|back
//	NODE asks N
//	NODE settles N       its oldest request in flight, at that cost
//	NODE cancels         that one
//	NODE syncs           takes the round that it has queued to the store
//	NODE hears           the latest recalls
//	NODE wakes           when its timer is due
//	NODE ticks N
//	NODE flushes N       as N reads of a status do: each has its own round
//	NODE restarts        and its next run settles what the journal has
func TestScripts(t *testing.T) {
	files := Must(filepath.Glob("testdata/*.txt"))(t)
	Equal(t, "there are scripts", len(files) > 0, true)
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			w := &world{t: t, now: began, nodes: map[string]*node{}, counters: map[string]*counter.State{"month": {}, "lot": {}}}
			for i, line := range strings.Split(string(Must(os.ReadFile(file))(t)), "\n") {
				input, want, _ := strings.Cut(line, "=>")
				if words := strings.Fields(input); len(words) > 0 && words[0] != "#" {
					w.said = nil
					if w.play(words); strings.Join(w.said, "; ") != strings.TrimSpace(want) {
						t.Errorf("%s:%d: %s => %s", file, i+1, input, strings.Join(w.said, "; "))
					}
				}
			}
		})
	}
}

var began = Time("2027-02-10T00:00:00Z")

type world struct {
	t        *testing.T
	now      time.Time
	terms    lease.Terms
	quota    lease.Quota
	counters map[string]*counter.State // by window
	away     bool
	nodes    map[string]*node
	numbers  int64
	said     []string
}

type node struct {
	lease.Machine
	name     string
	ticks    int64
	inFlight []*lease.Request
	journal  lease.Leftovers
}

func (w *world) say(format string, args ...any) {
	w.said = append(w.said, fmt.Sprintf(format, args...))
}

func (w *world) play(words []string) {
	number := func(i int) int64 { return Must(strconv.ParseInt(words[i], 10, 64))(w.t) }
	switch words[0] {
	case "limit":
		w.terms = lease.Terms{Valid: catalog.Window{Start: began, End: began.Add(time.Hour)}, HasLots: len(words) > 2}
		own := lease.Source{Terms: &w.terms, Meter: "calls", Window: "month", Limit: number(1), Hard: true, Lots: w.terms.HasLots, Allowance: counter.Unordered}
		if w.quota.Sources = []lease.Source{own}; own.Lots {
			lot := own
			lot.Window, lot.Limit, lot.Lots = "lot", number(3), false
			w.quota.Sources = append(w.quota.Sources, lot)
		}
	case "used":
		w.counters["month"].Runs = []counter.Spending{{Allowance: counter.Unordered, Total: number(1)}}
	case "wait":
		w.now = w.now.Add(Must(time.ParseDuration(words[1]))(w.t))
	case "store":
		if len(words) > 1 {
			w.away = words[1] == "away"
		} else {
			w.show()
		}
	default:
		var units int64
		if len(words) > 2 {
			units = number(2)
		}
		w.act(w.node(words[0]), words[1], units)
	}
}

func (w *world) show() {
	for _, source := range w.quota.Sources {
		r := w.counters[source.Window].Reading()
		var holdings []string
		for _, h := range r.Holders {
			if h.Held > 0 {
				holdings = append(holdings, fmt.Sprintf(", %s holds %d", h.Name, h.Held))
			}
		}
		slices.Sort(holdings)
		w.say("%s used %d%s", source.Window, r.Count.Used, strings.Join(holdings, ""))
	}
}

func (w *world) node(name string) *node {
	if w.nodes[name] == nil {
		n := &node{name: name, journal: lease.Leftovers{}}
		next := func() int64 { w.numbers++; return w.numbers }
		n.Open(&lease.Node{Holder: name, Started: began, RecallWait: 500 * time.Millisecond, NextNumber: next}, "acme")
		n.SetTerms(&w.terms, lease.Time{Now: w.now}, &lease.Effects{})
		w.nodes[name] = n
	}
	return w.nodes[name]
}

func (w *world) act(n *node, verb string, units int64) {
	fx, now := &lease.Effects{}, lease.Time{Now: w.now, Tick: n.ticks}
	switch verb {
	case "asks":
		r := &lease.Request{Mode: lease.Call}
		r.Add(&w.quota, units)
		n.Submit(r, now, fx)
		fx.Decided = append(fx.Decided, r)
	case "settles":
		r := n.inFlight[0]
		r.Needs[0].Cost, n.inFlight = units, n.inFlight[1:]
		n.Prepare(r, w.now, &fx.Notes)
		w.write(n, &fx.Notes)
		n.Commit(r, now, fx)
	case "cancels":
		n.Cancel(n.inFlight[0], now, fx)
		n.inFlight = n.inFlight[1:]
	case "syncs":
		w.round(n, fx)
	case "hears":
		for window, state := range w.counters {
			n.Recall(counter.Counter{Org: "acme", Meter: "calls", Window: window}, state.Recall, fx)
		}
	case "wakes":
		n.Wake(fx)
	case "ticks":
		for range units {
			n.ticks++
			n.Tick(lease.Time{Now: w.now, Tick: n.ticks}, fx)
		}
	case "flushes":
		timers := 0
		for range units {
			n.Flush(fx)
			if w.round(n, fx); fx.Timer > 0 {
				timers, fx.Timer = timers+1, 0
			}
		}
		w.say("%d timers", timers)
	case "restarts":
		for _, c := range n.journal.Claims(w.now) {
			w.counters[c.Counter.Window].Apply(&c, w.now)
		}
		delete(w.nodes, n.name)
		return
	default:
		w.t.Fatalf("no input is called %q", verb)
	}
	w.conclude(n, fx)
}

func (w *world) round(n *node, fx *lease.Effects) {
	n.Describe(1, &fx.Notes)
	w.write(n, &fx.Notes)
	batch, now := &lease.Batch{}, lease.Time{Now: w.now, Tick: n.ticks}
	round, begun := n.BeginRound(batch, now)
	if !begun {
		w.say("no round")
		return
	}
	for i := range batch.Claims {
		if c := &batch.Claims[i]; w.away {
			c.Err = errors.New("no answer")
		} else if w.counters[c.Counter.Window].Apply(c, w.now) {
			w.say("recalls")
		}
	}
	Equal(w.t, "the round failed", n.EndRound(&round, batch, now, w.now.Sub(began), fx) != nil, w.away)
}

func (w *world) write(n *node, notes *lease.Notes) {
	for text := range notes.All() {
		Equal(w.t, "the note is a lease's", Must(n.journal.Read(text))(w.t), true)
	}
	notes.Written(1)
	notes.Reset()
}

// conclude tells of an input's effects, and checks the invariants.
func (w *world) conclude(n *node, fx *lease.Effects) {
	w.write(n, &fx.Notes)
	outcomes := map[lease.Outcome]string{lease.Waiting: "waits", lease.Admitted: "admitted", lease.OverQuota: "refused", lease.Unchecked: "unavailable"}
	for _, r := range fx.Decided {
		if w.say("%s", outcomes[r.Outcome]); r.Outcome == lease.Admitted {
			n.inFlight = append(n.inFlight, r)
		}
	}
	if fx.Timer > 0 {
		w.say("sets a timer")
	}
	Check(w.t, n.Check(n.inFlight, func(name counter.Counter) (counter.Holder, bool) {
		for _, h := range w.counters[name.Window].Holders {
			if h.Name == n.name {
				return h.Holder, true
			}
		}
		return counter.Holder{}, false
	}))
}
