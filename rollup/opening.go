package rollup

import (
	"cmp"
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"math/bits"
	"slices"

	"github.com/tollgate-gw/tollgate/rollup/internal/segment"
)

// A segment hands its rollups on to the next one of the same process, so that
// the ledger has one row for a series and bucket however many segments add to
// it. What is handed on is saved before the next segment ships, and a replay
// starts from there. A rollup that is left behind is still right: a later
// event begins another row, under another origin, and readers add the two.

// These bound the shipper's memory, at some 430 bytes a series and 150 a parked rollup.
const maxOpeningSeries, maxOpeningParked = 100_000, 100_000

// lateSegments is for how many segments a rollup waits for late events, once
// its bucket is over.
func lateSegments(grain Grain) int32 {
	switch grain {
	case Minute:
		return 0
	case Hour:
		return 1
	default:
		return 16
	}
}

// startTotals returns the totals with which a segment begins.
func (s *Shipper) startTotals(name segment.Name, shipped int) (*totals, error) {
	if t := s.opening; t != nil {
		s.opening = nil
		return t, nil
	}
	if !name.Continues() {
		return newTotals(name.ID), nil
	}
	opening, err := name.Opening()
	if err != nil {
		return nil, err
	}
	if t, err := readOpening(opening); err == nil { // those that make no sense are as good as lost
		return t, nil
	}
	// What was shipped went into rows that cannot be rebuilt, so the rest goes into new ones.
	t := newTotals(name.ID ^ int64(shipped))
	t.from = shipped
	if shipped > segment.HeaderSize {
		s.cfg.Log.Warn("a journal segment's opening totals are missing or damaged; reports may count its last batch twice, and bills will not",
			"segment", name.Path())
	}
	s.saveOpening(name, t)
	return t, nil
}

// handOn passes the totals of a finished segment to the next, unless an
// earlier run has settled what that one starts from.
func (s *Shipper) handOn(t *totals, next segment.Name) error {
	header, err := next.Header()
	if err != nil {
		return err
	}
	if opening, err := next.Opening(); err != nil || opening != nil || header.Shipped > segment.HeaderSize {
		return err
	}
	t.endSegment(next.ID)
	if s.saveOpening(next, t) {
		s.opening = t
	}
	return nil
}

// saveOpening never holds up shipping, which is what frees a full disk.
func (s *Shipper) saveOpening(name segment.Name, t *totals) (saved bool) {
	err := name.SaveOpening(t.marshalOpening())
	if err != nil {
		s.cfg.Log.Warn("cannot save a journal segment's opening totals; its rollups begin new rows", "segment", name.Path(), "error", err)
	}
	return err == nil
}

// A cohort is rollups that are kept or left behind together, so that the
// choice does not depend on the order of a map.
type cohort struct {
	idle  int32
	scale int // of their counts of events, in bits
}

// compare puts first what is likelier to be added to.
func (c cohort) compare(other cohort) int {
	return cmp.Or(cmp.Compare(c.idle, other.idle), cmp.Compare(other.scale, c.scale))
}

func (r *runningRollup) cohort() cohort { return cohort{r.idle, bits.Len64(uint64(r.Events))} }

// cohort is that of the track's coarsest rollup.
func (k *track) cohort() (c cohort) {
	for i := range k.current {
		if r := &k.current[i]; r.Events > 0 {
			c = r.cohort()
		}
	}
	return c
}

// firstLeftBehind is the first cohort that does not fit the room.
func firstLeftBehind(sizes map[cohort]int, room int) cohort {
	for _, c := range slices.SortedFunc(maps.Keys(sizes), cohort.compare) {
		if room -= sizes[c]; room < 0 {
			return c
		}
	}
	return cohort{idle: math.MaxInt32}
}

// endSegment keeps the rollups that are likely to be added to.
func (t *totals) endSegment(nextOrigin int64) {
	t.age()
	t.fit()
	*t = totals{origin: nextOrigin, tracks: t.tracks, parked: t.parked, tallies: map[tallyKey]*runningTally{}}
}

// age forgets the rollups that have waited long enough for late events.
func (t *totals) age() {
	waits := func(grain Grain, r *runningRollup) bool {
		r.idle++
		r.changed = false // a replay that had nothing to send has not flushed it
		return r.idle <= lateSegments(grain) || grain.Next(r.start) > t.newest
	}
	for _, k := range t.tracks {
		for i := range k.current {
			if r := &k.current[i]; r.Events > 0 && !waits(grains[i], r) {
				*r = runningRollup{}
			}
		}
		k.changed = false
		t.slicer.Step(256)
	}
	for place, r := range t.parked {
		switch current := &place.track.current[place.grain]; {
		case !waits(grains[place.grain], &r):
			delete(t.parked, place)
		case current.Events == 0: // which keeps its track
			*current = r
			delete(t.parked, place)
		default:
			t.parked[place] = r
		}
		t.slicer.Step(256)
	}
}

// fit forgets the tracks that are empty, and whatever there is no room for.
func (t *totals) fit() {
	tracks, parked := map[cohort]int{}, map[cohort]int{}
	for _, k := range t.tracks {
		tracks[k.cohort()]++
		t.slicer.Step(256)
	}
	delete(tracks, cohort{})
	firstTrack := firstLeftBehind(tracks, maxOpeningSeries)
	leftBehind := func(_ string, k *track) bool {
		t.slicer.Step(256)
		c := k.cohort()
		return c == cohort{} || c.compare(firstTrack) >= 0
	}
	maps.DeleteFunc(t.tracks, leftBehind)

	for _, r := range t.parked {
		parked[r.cohort()]++
	}
	firstParked := firstLeftBehind(parked, maxOpeningParked)
	maps.DeleteFunc(t.parked, func(place parking, r runningRollup) bool {
		return leftBehind("", place.track) || r.cohort().compare(firstParked) >= 0
	})
}

// marshalOpening writes a series and a count before each run of its rollups.
func (t *totals) marshalOpening() []byte {
	runs := len(t.tracks) + len(t.parked)
	b := appendInts(make([]byte, 0, 256*runs), t.origin, int64(t.from), int64(runs))
	for _, k := range t.tracks {
		b = append(b, k.series...)
		count := len(b)
		b = append(b, 0)
		for i := range k.current {
			if r := &k.current[i]; r.Events > 0 {
				b = r.appendTo(b, grains[i])
				b[count] += 2 // one, as a varint
			}
		}
		t.slicer.Step(256)
	}
	for place, r := range t.parked {
		b = r.appendTo(binary.AppendVarint(append(b, place.track.series...), 1), grains[place.grain])
	}
	return b
}

func (r *runningRollup) appendTo(b []byte, grain Grain) []byte {
	return appendStats(appendInts(b, int64(grain), r.start, r.origin, int64(r.idle)), &r.Stats)
}

func readOpening(opening []byte) (*totals, error) {
	f := newFields(opening)
	t := newTotals(f.int())
	t.from = int(f.int())
	for runs := f.int(); runs > 0 && f.err == nil; runs-- {
		k := t.track(new(f.series()))
		for rollups := f.int(); rollups > 0 && f.err == nil; rollups-- {
			grain := slices.Index(grains[:], Grain(f.int()))
			r := runningRollup{start: f.int(), origin: f.int(), idle: int32(f.int()), Stats: f.stats()}
			if grain < 0 {
				return nil, errors.New("a rollup has an unknown grain")
			}
			t.turnTo(parking{k, grain, r.start})
			k.current[grain] = r
		}
	}
	return t, f.err
}
