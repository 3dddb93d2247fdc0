package rollup

import "strings"

// totals are the running sums of one process's segments. They follow from the
// journal's bytes alone, so a replay arrives at the same rows. Rollups run on
// from segment to segment (see carry.go); tallies start afresh in each, so that
// a bill never depends on more than the segment itself.
type totals struct {
	origin int64 // of rollups that begin now
	from   int   // records before this offset are in the ledger's rollups already
	newest int64 // the latest Unix second in the segment

	tracks  map[Series]*track
	tallies map[Tally]*runningTally // keyed by the row with its sums at zero

	changedRollups []*runningRollup
	changedTallies []*runningTally
}

// A track holds the rollups of one series. It remembers the rows that its last
// event added to, which are nearly always those of the next.
type track struct {
	Series
	rollups map[bucket]*runningRollup
	minute  int64
	current [len(grains)]*runningRollup
	tally   *runningTally
}

type bucket struct {
	grain Grain
	start int64
}

type runningRollup struct {
	series *Series
	bucket
	origin int64
	Stats
	idle    int32 // segments that have ended since it was added to
	changed bool
}

type runningTally struct {
	Tally
	changed bool
}

func newTotals(origin int64) *totals {
	return &totals{origin: origin, tracks: map[Series]*track{}, tallies: map[Tally]*runningTally{}}
}

// addEvent counts the event of the record at an offset, and returns the id of
// its terms.
func (t *totals) addEvent(record int, e *Event) int64 {
	second := e.Time.Unix()
	k := t.track(Series{Measure: Used, Org: e.Org, Meter: e.Meter, Route: e.Route, Key: e.Key, Status: e.Status})
	t.roll(record, k, second, statsOf(e.Quantity, e.Time.UnixMicro()))

	if k.tally == nil || k.tally.Terms != e.Terms {
		empty := Tally{Org: e.Org, Meter: e.Meter, Terms: e.Terms, TermsID: e.Terms.id()}
		if k.tally = t.tallies[empty]; k.tally == nil {
			k.tally = &runningTally{Tally: empty}
			t.tallies[empty] = k.tally
		}
	}
	tally := k.tally
	tally.Events++
	tally.Quantity += e.Quantity
	tally.Last = max(tally.Last, second)
	if !tally.changed {
		tally.changed, t.changedTallies = true, append(t.changedTallies, tally)
	}
	return tally.TermsID
}

func (t *totals) track(s Series) *track {
	k := t.tracks[s]
	if k == nil {
		// Copies, since the originals hold on to the whole of their record.
		s = Series{Measure(strings.Clone(string(s.Measure))), strings.Clone(s.Org), strings.Clone(s.Meter),
			strings.Clone(s.Route), strings.Clone(s.Key), s.Status, strings.Clone(s.Label)}
		k = &track{Series: s, rollups: map[bucket]*runningRollup{}}
		t.tracks[s] = k
	}
	return k
}

// roll adds to a series' rollup of each grain.
func (t *totals) roll(record int, k *track, second int64, more Stats) {
	if record < t.from {
		return
	}
	t.newest = max(t.newest, second)
	if minute := Minute.Floor(second); k.current[0] == nil || minute != k.minute {
		k.minute = minute
		for i, grain := range grains {
			b := bucket{grain, grain.Floor(second)}
			if k.current[i] = k.rollups[b]; k.current[i] == nil {
				k.current[i] = &runningRollup{series: &k.Series, bucket: b, origin: t.origin}
				k.rollups[b] = k.current[i]
			}
		}
	}
	for _, r := range k.current {
		r.add(more)
		if r.idle = 0; !r.changed {
			r.changed, t.changedRollups = true, append(t.changedRollups, r)
		}
	}
}

// flush puts the rows that changed since the last flush in b.
func (t *totals) flush(b *Batch) {
	for _, r := range t.changedRollups {
		r.changed = false
		b.Rollups = append(b.Rollups, Rollup{*r.series, r.grain, r.start, r.origin, r.Stats})
	}
	for _, tally := range t.changedTallies {
		tally.changed = false
		b.Tallies = append(b.Tallies, tally.Tally)
	}
	t.changedRollups, t.changedTallies = t.changedRollups[:0], t.changedTallies[:0]
}
