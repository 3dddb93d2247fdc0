package simulator

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// A run is one story being told to one fleet.
type run struct {
	fleet    Fleet
	story    Story
	step     int
	versions []version
	requests []*request // admitted, in any state
	waiting  []*request
	refused  []*request // since the last rest
	reported map[window]int64
	trace    []string // nil unless it is wanted

	retired  time.Time // when a node last was
	dead     int       // the node that is, or -1
	lost     bool      // the store has lost data, and is not repaired yet
	behind   bool      // the dead node has missed a repair, so its start brings another
	troubled bool      // there has been a fault since the last rest
}

// A request is a call as the model follows it.
type request struct {
	Call
	use
	leavesBy time.Time // a rolling counter may keep its units a little longer

	arrived, admitted, ended int  // steps; ended is 0 while it is in flight
	rested                   bool // every node has had time to hear of it
	unheld                   bool // no lease stands, or stands any more, for its units
	crashed                  bool
}

// Run tells a story to a fleet that has the org on the story's first plan. Its error
// says which promise was broken, and with trace set all that led up to it.
func Run(story Story, fleet Fleet, trace bool) (err error) {
	r := &run{fleet: fleet, story: story, dead: -1, troubled: story.Lossy, reported: map[window]int64{}}
	if r.versions = []version{{made: Start, plan: &plans[story.Plan]}}; trace {
		r.trace = []string{fmt.Sprintf("on %+v", plans[story.Plan])}
	}
	defer func() {
		if found := recover(); found != nil {
			broken, ok := found.(Broken)
			if !ok {
				panic(fmt.Sprintf("seed %d, step %d: %v", story.Seed, r.step, found))
			}
			err = fmt.Errorf("%s\nseed %d, step %d: %w", strings.Join(r.trace, "\n"), story.Seed, r.step, broken)
		}
	}()
	for i, s := range story.Steps {
		r.step = i + 1
		r.take(s)
	}
	return nil
}

// FirstPlan is the name of the plan that the org starts on.
func (s Story) FirstPlan() string { return plans[s.Plan].name }

// Broken is a promise or an invariant that did not hold.
type Broken string

func (b Broken) Error() string { return string(b) }

func broken(format string, args ...any) { panic(Broken(fmt.Sprintf(format, args...))) }

func (r *run) note(format string, args ...any) {
	if r.trace != nil {
		r.trace = append(r.trace, fmt.Sprintf("%3d %s ", r.step, r.fleet.Now().Format("15:04:05.000"))+fmt.Sprintf(format, args...))
	}
}

func (r *run) take(s Step) {
	if s.Node == r.dead {
		s.Node = (s.Node + 1) % Nodes
	}
	switch s.Kind {
	case Request, Ingest:
		r.submit(Call{Step: s}, nil)
	case Succeed, Fail:
		if open := r.inFlight(); len(open) > 0 {
			r.finish(open[s.Pick%len(open)], s.Kind == Succeed, s.Units)
		}
	case Pass:
		r.note("%s pass", s.Span)
		r.fleet.Pass(s.Span)
	case Report:
		r.report()
	case Rest:
		r.rest(s)
	case Move, Grant, Revoke, Override, Cap:
		r.change(s)
	default:
		r.fault(s)
	}
}

func (r *run) inFlight() []*request {
	return slices.DeleteFunc(slices.Clone(r.requests), func(q *request) bool { return q.ended > 0 })
}

func (r *run) submit(c Call, decided func(*request)) {
	q := &request{Call: c, arrived: r.step}
	if c.Kind == Ingest {
		q.Happened = later(Start, r.fleet.Now().Add(-c.Span))
	}
	r.waiting = append(r.waiting, q)
	r.note("node %d gets %s of %d calls and %d bytes, open %t", c.Node, c.Kind, c.Units, c.Bytes, c.Open)
	r.fleet.Submit(&q.Call, func() {
		r.waiting = slices.DeleteFunc(r.waiting, func(other *request) bool { return other == q })
		r.note("  that of step %d is %s, under version %d", q.arrived, q.Outcome, q.Heard)
		if q.use = (use{version: q.Heard, at: q.At, calls: q.Units, bytes: q.Bytes}); c.Kind == Ingest {
			q.at, q.ended, q.unheld = q.Happened, r.step, true
			for q.version > 0 && r.versions[q.version].made.After(q.at) {
				q.version--
			}
		}
		if r.judge(q); q.Outcome == Admitted {
			q.admitted, r.requests = r.step, append(r.requests, q)
			q.unheld = q.unheld || (r.lost && r.hasCredits()) // it was split among counters that had lost their counts
			q.dateFrom(q.at)
		} else {
			q.ended, r.refused = r.step, append(r.refused, q)
		}
		if decided != nil {
			decided(q)
		}
	})
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

func (q *request) dateFrom(t time.Time) {
	q.leaves, q.leavesBy = t.Add(rollingSpan), t.Add(rollingSpan+time.Second)
}

func (r *run) finish(q *request, succeeds bool, cost int64) {
	if q.ended = r.step; !q.Open {
		cost = q.Units
	}
	r.note("that of step %d ends; success %t, cost %d", q.arrived, succeeds, cost)
	if q.calls = cost; q.Open {
		q.dateFrom(r.fleet.Now())
	}
	if !succeeds {
		q.calls, q.bytes = 0, 0
		r.fleet.Cancel(&q.Call)
	} else if !r.fleet.Settle(&q.Call, cost) {
		q.calls, q.bytes = 0, 0
		r.fleet.Cancel(&q.Call)
	}
}

func (r *run) change(s Step) {
	v, now := r.versions[len(r.versions)-1], r.fleet.Now()
	c := Change{Kind: s.Kind, Units: s.Units}
	if s.Span > 0 {
		c.Expires = now.Add(s.Span).Truncate(time.Second)
	}
	switch v.made, v.step = now, r.step; {
	case s.Kind == Move:
		v.plan, c.Plan = &plans[s.Pick], plans[s.Pick].name
	case s.Kind == Revoke && len(v.grants) > 0:
		i := s.Pick % len(v.grants)
		c.Grant = v.grants[i].id
		v.grants = slices.Delete(slices.Clone(v.grants), i, i+1)
	case s.Kind == Override:
		v.overrides = append(slices.Clip(v.overrides), override{s.Units, c.Expires})
	case s.Kind == Cap && v.plan.over == "bill":
		v.spending = s.Units
	case s.Kind != Grant:
		return
	}
	r.note("version %d: %+v", len(r.versions), c)
	r.versions = append(r.versions, v) // first, since a node may hear of it at once
	if id := r.fleet.Change(c); s.Kind == Grant {
		r.versions[len(r.versions)-1].grants = append(slices.Clip(v.grants), grant{id, s.Units, c.Expires})
	}
}

func (r *run) fault(s Step) {
	switch {
	case s.Kind == Kill && r.dead >= 0, s.Kind == Retire && (r.dead < 0 || r.lost), s.Kind == Repair && !r.lost:
		return
	case s.Kind == Restart || s.Kind == Kill:
		if r.crash(s.Node); s.Kind == Kill {
			r.dead = s.Node
		}
	case s.Kind == Retire:
		s.Node, r.retired = r.dead, r.fleet.Now()
		r.forgetDead(func(q *request) bool { return !s.Open || q.crashed })
	case s.Kind == Empty || s.Kind == FailOver:
		r.lost = true
		r.forgetDead(func(*request) bool { return true })
	}
	r.troubled = true
	r.note("%s, node %d", s.Kind, s.Node)
	r.fleet.Fault(s)
	// A node that starts on a store which has lost data has it repaired.
	if r.lost && (s.Kind == Repair || s.Kind == Restart) {
		r.repaired()
	}
}

func (r *run) crash(node int) {
	r.waiting = slices.DeleteFunc(r.waiting, func(q *request) bool { return q.Node == node })
	for _, q := range r.inFlight() {
		if q.Node != node {
			continue
		}
		if q.ended, q.crashed = r.step, true; !q.Open || !q.Promised {
			q.calls, q.bytes = 0, 0
		}
	}
}

// forgetDead notes that the store no longer knows what the dead node had not shipped.
func (r *run) forgetDead(unshipped func(*request) bool) {
	for _, q := range r.requests {
		q.unheld = q.unheld || (q.Node == r.dead && unshipped(q))
	}
}

// repaired notes that a rolling counter is rebuilt from when each event was admitted.
func (r *run) repaired() {
	r.lost, r.behind = false, r.dead >= 0
	r.forgetDead(func(*request) bool { return true })
	for _, q := range r.requests {
		q.leaves = q.at.Add(rollingSpan)
	}
}
