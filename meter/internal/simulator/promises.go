package simulator

import (
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// judge holds a decision to the first two promises, as far as they bind while
// things are moving. A rest holds the fleet to them exactly.
func (r *run) judge(q *request) {
	switch v := &r.versions[q.version]; {
	case q.Outcome == Unavailable && !r.troubled, q.Outcome == OverRate && !v.plan.rated, q.Kind == Ingest && q.Outcome == OverQuota:
		broken("a %s was %s for no reason", q.Kind, q.Outcome)
	case q.Kind == Ingest || r.lost:
	case q.Outcome == Admitted && !r.reckon(q.at, func(other *request) use { return r.binding(other, q) }).fits(v, q.at, q.calls, q.bytes):
		broken("never one over: %d calls and %d bytes were admitted", q.calls, q.bytes)
	case q.Outcome == OverQuota && r.settledDown(q):
		// Units are in flight from when the store sets them aside for a request, which may yet be refused.
		calls, bytes := q.calls, q.bytes
		for _, other := range slices.Concat(r.requests, r.waiting, r.refused) {
			if other.ended == 0 || other.ended >= q.arrived {
				calls, bytes = calls+other.Units, bytes+min(q.Bytes, other.Bytes)
			}
		}
		if r.reckon(q.at, (*request).atMost).fits(v, q.at, calls, bytes) {
			broken("never one short: %d calls and %d bytes were refused", q.calls, q.bytes)
		}
	}
}

func (r *run) reckon(now time.Time, of func(*request) use) *reckoning {
	uses := make([]use, len(r.requests))
	for i, q := range r.requests {
		uses[i] = of(q)
	}
	return reckon(r.versions, uses, now)
}

func (q *request) exact() use { return q.use }

// atMost is what a request that has ended may take from others.
func (q *request) atMost() use {
	u := q.use
	if u.leaves = q.leavesBy; q.ended == 0 {
		u.calls, u.bytes = 0, 0
	}
	return u
}

func (r *run) hasCredits() bool {
	return slices.ContainsFunc(r.versions, func(v version) bool { return len(v.grants) > 0 })
}

func sameHour(a, b *request) bool { return windowAt("hour", a.at) == windowAt("hour", b.at) }

// binding is the part of an earlier request that a new one must leave room for.
// That is all of it after a rest, and before then the part that a lease stood for.
func (r *run) binding(earlier, q *request) use {
	u, then := earlier.use, &r.versions[earlier.version]
	alike := earlier.version == q.version && sameHour(earlier, q) && len(then.grantsAt(earlier.at)) == len(then.grantsAt(q.at))
	switch {
	case earlier.rested && earlier.version <= q.version:
		return u
	case alike && !r.hasCredits() && earlier.Node == q.Node && !r.troubled: // a node knows its own costs at once
		return u
	case earlier.unheld, !then.hard(), earlier.version > q.version, then.plan != r.versions[q.version].plan:
	case !alike && r.hasCredits(): // the units may be on a counter that the ledger has yet to move them from
	case earlier.version < q.version && earlier.admitted >= r.versions[q.version].step: // its node had not heard of the change
	default:
		u.calls, u.leaves = min(u.calls, earlier.Units), earlier.at.Add(rollingSpan)
		return u
	}
	return use{at: u.at}
}

// settledDown reports whether nothing but requests in flight can excuse a refusal.
func (r *run) settledDown(q *request) bool {
	moving := func(other *request) bool {
		return !other.rested && (other.version != q.version || (r.hasCredits() && !sameHour(other, q)))
	}
	if r.versions[q.version].plan.per == "rolling 1m" && q.at.Sub(r.retired) < 2*rollingSpan {
		return false // what a retired node had not settled stays for a whole window more
	}
	return !r.troubled && q.version == len(r.versions)-1 && !r.fleet.Moved() && !slices.ContainsFunc(r.requests, moving)
}

// rest ends all that is under way, and compares everything with the model.
func (r *run) rest(s Step) {
	r.note("rest")
	if r.lost {
		r.fault(Step{Kind: Repair})
	}
	r.fleet.Mend()
	if dead := r.dead; dead >= 0 {
		r.dead = -1
		r.fleet.Fault(Step{Kind: Restart, Node: dead})
		if r.behind {
			r.repaired()
		}
	}
	for _, q := range r.inFlight() {
		r.finish(q, true, q.Units)
	}
	r.fleet.Rest()
	if r.troubled = false; len(r.waiting) > 0 {
		broken("%d requests are never decided", len(r.waiting))
	}
	for _, q := range r.requests {
		q.rested = true
	}
	r.checkLedger()
	r.checkCounters()
	r.checkRoom(s.Node)
	r.troubled = r.story.Lossy
}

func (r *run) billed() (byWindow map[window]figures, credited map[string]int64, units map[string]int64) {
	byWindow, credited, units = map[window]figures{}, map[string]int64{}, map[string]int64{}
	for _, p := range counter.Replay(r.fleet.Tallies()) {
		if units[p.Meter] += p.Quantity; p.Billable+p.OverCap > 0 {
			w := window{"hour", p.Terms.WindowStart}
			if p.Terms.Window[:3] == "day" {
				w.per = "day"
			}
			byWindow[w] = figures{billable: byWindow[w].billable + p.Billable, overCap: byWindow[w].overCap + p.OverCap}
		}
		for _, c := range p.Credits {
			credited[c.Lot[len(counter.LotPrefix):]] += c.Units
		}
	}
	return byWindow, credited, units
}

// report sends what the ledger says is billable so far, which cannot be taken back.
func (r *run) report() {
	byWindow, _, _ := r.billed()
	for w, f := range byWindow {
		r.reported[w] = max(r.reported[w], f.billable)
	}
}

// checkLedger holds it to the last three promises.
func (r *run) checkLedger() {
	byWindow, credited, units := r.billed()
	var calls, bytes int64
	for _, q := range r.requests {
		calls, bytes = calls+q.calls, bytes+q.bytes
	}
	if units["calls"] != calls || units["bytes"] != bytes {
		broken("only success costs, once: the ledger has %v, for %d calls and %d bytes", units, calls, bytes)
	}
	model, want := r.reckon(r.fleet.Now(), (*request).exact), map[window]figures{}
	for w, f := range model.windows {
		if f.billable+f.overCap > 0 {
			want[w] = figures{billable: f.billable, overCap: f.overCap}
		}
	}
	if !maps.Equal(byWindow, want) || !maps.Equal(credited, model.credited) {
		broken("the ledger bills %+v and credits %v; the model %+v and %v", byWindow, credited, want, model.credited)
	}
	// Only under a cap can usage that comes late take the place of some that was reported.
	capped := slices.ContainsFunc(r.versions, func(v version) bool { return v.plan.over == "bill" && v.hard() })
	for w, sent := range r.reported {
		if sent > want[w].billable && !capped {
			broken("billed once: %d units of %v were reported, and %d are billable", sent, w, want[w].billable)
		}
	}
}

func (r *run) checkCounters() {
	now := r.fleet.Now()
	model := r.reckon(now, (*request).exact)
	read := func(meter, window string) counter.Reading {
		return r.fleet.Counts([]counter.Counter{{Org: Org, Meter: meter, Window: window}})[0]
	}
	name := func(per string) string {
		return per + ":" + time.Unix(windowAt(per, now).start, 0).UTC().Format("20060102T150405")
	}
	for _, per := range []string{"hour", "day"} {
		got, want := counter.BalanceOf(read("calls", name(per)).Runs), *model.of(per, now)
		if want.money = 0; want != (figures{included: got.Included, billable: got.Billable, overCap: got.OverCap}) {
			broken("the counter of the %s has %+v, and the model %+v", per, got.Placement, want)
		}
	}
	if got, want := read("bytes", name("hour")).Count.Used, model.bytes[windowAt("hour", now)]; got != want {
		broken("the counter of bytes has %d, and the model %d", got, want)
	}
	for _, g := range r.versions[len(r.versions)-1].grants {
		if got := read("calls", counter.LotPrefix+g.id).Count.Used; got != model.credited[g.id] {
			broken("the counter of grant %s has %d, and the model %d", g.id, got, model.credited[g.id])
		}
	}
}

// checkRoom asks for one unit more than is left, and then for all of it. The judge holds each answer to the model.
func (r *run) checkRoom(node int) {
	for _, extra := range []int64{1, 0} {
		now := r.fleet.Now()
		room := r.reckon(now, (*request).exact).add(&r.versions[len(r.versions)-1], now, unbounded)
		if room+extra == 0 {
			continue
		}
		var asked *request
		r.step++ // so that nothing which has ended counts as in flight
		r.submit(Call{Step: Step{Kind: Request, Node: node, Units: room + extra}, Unrated: true}, func(q *request) { asked = q })
		if r.fleet.Mend(); asked == nil {
			broken("a request is never decided")
		}
		if r.step--; asked.Outcome == Admitted {
			r.finish(asked, false, 0)
			r.requests = r.requests[:len(r.requests)-1]
		}
		r.refused = nil
	}
}
