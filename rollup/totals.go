package rollup

import (
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/rollup/internal/yield"
)

// totals are the running sums of one process's segments. They follow from the
// journal's bytes alone, so a replay arrives at the same rows. Rollups run on
// from segment to segment (see opening.go); tallies start afresh in each, so that
// a bill never depends on more than the segment itself.
type totals struct {
	origin int64 // of rollups that begin now
	from   int   // records before this offset are in the ledger's rollups already
	newest int64 // the latest Unix second in the segment

	tracks  map[string]*track
	parked  map[parking]runningRollup // displaced from their tracks by another bucket's
	tallies map[tallyKey]*runningTally

	changedTracks  []*track
	changedParked  []parking
	changedTallies []*runningTally

	scratch []byte
	slicer  yield.Slicer
}

// A track holds the rollups of one series that its last event added to, which
// are nearly always those of the next. There may be very many, so each is one
// object with few pointers.
type track struct {
	series  string // as appendSeries writes it
	current [len(grains)]runningRollup
	changed bool
}

type parking struct {
	track *track
	grain int // its place in grains
	start int64
}

// A runningRollup with no events is an empty place.
type runningRollup struct {
	start, origin int64
	Stats
	idle    int32 // segments that have ended since it was added to
	changed bool
}

type tallyKey struct {
	org, meter           string
	revision, sinceMilli int64
}

type runningTally struct {
	Tally
	changed bool
	next    *runningTally // with the same key and other terms
}

func newTotals(origin int64) *totals {
	return &totals{origin: origin, tracks: map[string]*track{}, parked: map[parking]runningRollup{}, tallies: map[tallyKey]*runningTally{}}
}

// addEvent counts the event of the record at an offset, and returns the id of
// its terms.
func (t *totals) addEvent(record int, e *Event) int64 {
	second := e.Time.Unix()
	series := Series{Measure: Used, Org: e.Org, Meter: e.Meter, Route: e.Route, Key: e.Key, Status: e.Status}
	t.roll(record, &series, second, statsOf(e.Quantity, e.Time.UnixMicro()))

	tally := t.tally(e)
	tally.Events++
	tally.Quantity += e.Quantity
	tally.Last = max(tally.Last, second)
	if !tally.changed {
		tally.changed, t.changedTallies = true, append(t.changedTallies, tally)
	}
	return tally.TermsID
}

func (t *totals) tally(e *Event) *runningTally {
	first := t.tallies[tallyKey{e.Org, e.Meter, e.Terms.Revision, e.Terms.SinceMilli}]
	for tally := first; tally != nil; tally = tally.next {
		if tally.Terms == e.Terms {
			return tally
		}
	}
	tally := &runningTally{Tally: Tally{Org: e.Org, Meter: e.Meter, Terms: e.Terms, TermsID: e.Terms.id()}, next: first}
	// Copies, since the originals hold on to all that was read with them.
	tally.Org, tally.Meter, tally.Terms = strings.Clone(e.Org), strings.Clone(e.Meter), e.Terms.clone()
	t.tallies[tallyKey{tally.Org, tally.Meter, e.Terms.Revision, e.Terms.SinceMilli}] = tally
	return tally
}

func (t *totals) track(s *Series) *track {
	t.scratch = appendSeries(t.scratch[:0], s)
	k := t.tracks[string(t.scratch)]
	if k == nil {
		k = &track{series: string(t.scratch)}
		t.tracks[k.series] = k
	}
	return k
}

// roll adds to a series' rollup of each grain.
func (t *totals) roll(record int, s *Series, second int64, more Stats) {
	if record < t.from {
		return
	}
	t.newest = max(t.newest, second)
	k := t.track(s)
	sameMinute := k.changed && k.current[0].start == Minute.Floor(second)
	for i := range k.current {
		if !sameMinute {
			t.turnTo(parking{k, i, grains[i].Floor(second)})
		}
		r := &k.current[i]
		r.add(more)
		r.idle, r.changed = 0, true
	}
	if !k.changed {
		k.changed, t.changedTracks = true, append(t.changedTracks, k)
	}
}

// turnTo makes one bucket's rollup the current one of its track and grain.
func (t *totals) turnTo(wanted parking) {
	r := &wanted.track.current[wanted.grain]
	if r.Events > 0 {
		if r.start == wanted.start {
			return
		}
		place := parking{wanted.track, wanted.grain, r.start}
		if t.parked[place] = *r; r.changed {
			t.changedParked = append(t.changedParked, place)
		}
	}
	var found bool
	if *r, found = t.parked[wanted]; found {
		delete(t.parked, wanted)
	} else {
		*r = runningRollup{start: wanted.start, origin: t.origin}
	}
}

// flush puts the rows that changed since the last flush in b.
func (t *totals) flush(b *Batch) {
	b.Rollups = slices.Grow(b.Rollups, len(grains)*len(t.changedTracks))
	for _, k := range t.sortChanged() {
		for grain := range k.current {
			k.current[grain].flush(b, &k.Series, grain)
		}
		k.changed = false
		t.slicer.Step(256)
	}
	for _, place := range t.changedParked {
		if r := t.parked[place]; r.changed {
			r.flush(b, new(place.track.decode()), place.grain)
			t.parked[place] = r
		}
	}
	for _, tally := range t.changedTallies {
		tally.changed = false
		b.Tallies = append(b.Tallies, tally.Tally)
	}
	t.changedTracks, t.changedParked, t.changedTallies = t.changedTracks[:0], t.changedParked[:0], t.changedTallies[:0]
}

type decodedTrack struct {
	*track
	Series
}

// sortChanged spares ClickHouse from sorting the rows itself, which it would do
// for each grain and several times more slowly.
func (t *totals) sortChanged() []*decodedTrack {
	decoded, sorted := make([]decodedTrack, len(t.changedTracks)), make([]*decodedTrack, len(t.changedTracks))
	for i, k := range t.changedTracks {
		decoded[i], sorted[i] = decodedTrack{k, k.decode()}, &decoded[i]
		t.slicer.Step(1024)
	}
	slices.SortFunc(sorted, func(a, b *decodedTrack) int {
		t.slicer.Step(1024)
		return a.compare(&b.Series)
	})
	return sorted
}

func (r *runningRollup) flush(b *Batch, series *Series, grain int) {
	if r.changed {
		r.changed, b.Rollups = false, append(b.Rollups, Rollup{*series, grains[grain], r.start, r.origin, r.Stats})
	}
}

func (k *track) decode() Series {
	f := fields{text: k.series}
	return f.series()
}
