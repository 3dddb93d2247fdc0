package rollup

import (
	"cmp"
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	"github.com/tollgate-gw/tollgate/rollup/internal/segment"
)

// A segment hands its rollups on to the next one of the same process, so that
// the ledger has one row for a series and bucket however many segments add to
// it. What is handed on is saved before the next segment ships, and a replay
// starts from there. A rollup that is left behind is still right: a later
// event begins another row, under another origin, and readers add the two.

// maxCarried bounds the shipper's memory, at some 200 bytes a rollup.
const maxCarried = 500_000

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
	if t := s.carried; t != nil {
		s.carried = nil
		return t, nil
	}
	if !name.Continues() {
		return newTotals(name.ID), nil
	}
	carry, err := name.Carry()
	if err != nil {
		return nil, err
	}
	if t, err := readCarry(carry); err == nil { // one that makes no sense is as good as lost
		return t, nil
	}
	// What was shipped went into rows that cannot be rebuilt, so the rest goes into new ones.
	t := newTotals(name.ID ^ int64(shipped))
	t.from = shipped
	if shipped > segment.HeaderSize {
		s.cfg.Log.Warn("a journal segment's carry is missing or damaged; reports may count its last batch twice, and bills will not",
			"segment", name.Path())
	}
	s.saveCarry(name, t)
	return t, nil
}

// handOn passes the totals of a finished segment to the next, unless an
// earlier run has settled what that one starts from.
func (s *Shipper) handOn(t *totals, next segment.Name) error {
	header, err := next.Header()
	if err != nil {
		return err
	}
	if carry, err := next.Carry(); err != nil || carry != nil || header.Shipped > segment.HeaderSize {
		return err
	}
	t.endSegment(next.ID)
	if s.saveCarry(next, t) {
		s.carried = t
	}
	return nil
}

// saveCarry never holds up shipping, which is what frees a full disk.
func (s *Shipper) saveCarry(name segment.Name, t *totals) (saved bool) {
	err := name.SaveCarry(t.marshalCarry())
	if err != nil {
		s.cfg.Log.Warn("cannot save a journal segment's carry; its rollups begin new rows", "segment", name.Path(), "error", err)
	}
	return err == nil
}

// A cohort is rollups that are kept or left behind together, so that the
// choice does not depend on the order of a map.
type cohort struct {
	grain Grain
	idle  int32
}

// endSegment keeps the rollups that are likely to be added to: coarse ones
// first, and of those the most recently used.
func (t *totals) endSegment(nextOrigin int64) {
	sizes := map[cohort]int{}
	t.keep(func(grain Grain, r *runningRollup) bool {
		r.idle++
		r.changed = false // a replay that had nothing to send has not flushed it
		if r.idle > lateSegments(grain) && grain.Next(r.start) <= t.newest {
			return false
		}
		sizes[cohort{grain, r.idle}]++
		return true
	})
	room, over := maxCarried, map[cohort]bool{}
	for _, c := range slices.SortedFunc(maps.Keys(sizes), func(a, b cohort) int {
		return cmp.Or(cmp.Compare(b.grain, a.grain), cmp.Compare(a.idle, b.idle))
	}) {
		if sizes[c] > room {
			over[c] = true
		} else {
			room -= sizes[c]
		}
	}
	if len(over) > 0 {
		t.keep(func(grain Grain, r *runningRollup) bool { return !over[cohort{grain, r.idle}] })
	}
	*t = totals{origin: nextOrigin, tracks: t.tracks, parked: t.parked, tallies: map[tallyKey]*runningTally{}}
}

// keep forgets the rollups that are not wanted, and the tracks left with none.
func (t *totals) keep(wanted func(Grain, *runningRollup) bool) {
	step := 0
	for _, k := range t.tracks {
		for i := range k.current {
			if r := &k.current[i]; r.Events > 0 && !wanted(grains[i], r) {
				*r = runningRollup{}
			}
		}
		k.changed = false
		step++
		t.slicer.Every(256, step)
	}
	for place, r := range t.parked {
		switch current := &place.track.current[place.grain]; {
		case !wanted(grains[place.grain], &r):
			delete(t.parked, place)
		case current.Events == 0: // which keeps its track
			*current = r
			delete(t.parked, place)
		default:
			t.parked[place] = r
		}
	}
	maps.DeleteFunc(t.tracks, func(_ string, k *track) bool {
		step++
		t.slicer.Every(1024, step)
		return !slices.ContainsFunc(k.current[:], func(r runningRollup) bool { return r.Events > 0 })
	})
}

// marshalCarry writes a series and a count before each run of its rollups.
func (t *totals) marshalCarry() []byte {
	b, step := appendInts(nil, t.origin, int64(t.from), int64(len(t.tracks)+len(t.parked))), 0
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
		step++
		t.slicer.Every(256, step)
	}
	for place, r := range t.parked {
		b = r.appendTo(binary.AppendVarint(append(b, place.track.series...), 1), grains[place.grain])
	}
	return b
}

func (r *runningRollup) appendTo(b []byte, grain Grain) []byte {
	return appendStats(appendInts(b, int64(grain), r.start, r.origin, int64(r.idle)), &r.Stats)
}

func readCarry(carry []byte) (*totals, error) {
	f := newFields(carry)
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
