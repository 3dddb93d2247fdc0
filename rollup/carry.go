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
var lateSegments = map[Grain]int32{Minute: 0, Hour: 1, Day: 16, Month: 16}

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
	t.keep(func(r *runningRollup) bool {
		r.idle++
		r.changed = false // a replay that had nothing to send has not flushed it
		if r.idle > lateSegments[r.grain] && r.grain.Next(r.start) <= t.newest {
			return false
		}
		sizes[cohort{r.grain, r.idle}]++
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
		t.keep(func(r *runningRollup) bool { return !over[cohort{r.grain, r.idle}] })
	}
	*t = totals{origin: nextOrigin, tracks: t.tracks, tallies: map[Tally]*runningTally{}}
}

func (t *totals) keep(wanted func(*runningRollup) bool) {
	for series, k := range t.tracks {
		k.current, k.tally = [len(grains)]*runningRollup{}, nil
		maps.DeleteFunc(k.rollups, func(_ bucket, r *runningRollup) bool { return !wanted(r) })
		if len(k.rollups) == 0 {
			delete(t.tracks, series)
		}
	}
}

func (t *totals) marshalCarry() []byte {
	b := appendInts(nil, t.origin, int64(t.from), int64(len(t.tracks)))
	for _, k := range t.tracks {
		b = binary.AppendVarint(appendSeries(b, &k.Series), int64(len(k.rollups)))
		for _, r := range k.rollups {
			b = appendStats(appendInts(b, int64(r.grain), r.start, r.origin, int64(r.idle)), &r.Stats)
		}
	}
	return b
}

func readCarry(carry []byte) (*totals, error) {
	f := newFields(carry)
	t := newTotals(f.int())
	t.from = int(f.int())
	for tracks := f.int(); tracks > 0 && f.err == nil; tracks-- {
		k := t.track(f.series())
		for rollups := f.int(); rollups > 0 && f.err == nil; rollups-- {
			r := &runningRollup{series: &k.Series, bucket: bucket{Grain(f.int()), f.int()}, origin: f.int(), idle: int32(f.int()), Stats: f.stats()}
			if !slices.Contains(grains[:], r.grain) {
				return nil, errors.New("a rollup has an unknown grain")
			}
			k.rollups[r.bucket] = r
		}
	}
	return t, f.err
}
