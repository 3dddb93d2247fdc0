package rollup

import (
	"encoding/binary"
	"time"
)

// AddLevel adds the level that a gauge has moved to. The gauge's version
// orders its levels, whatever the clocks of the nodes say.
func (r *Record) AddLevel(at time.Time, org, meter string, level, version int64) {
	r.addSample(&sample{Series{Measure: Levels, Org: org, Meter: meter}, at.Unix(), statsOf(level, version)})
}

func (r *Record) addSample(s *sample) {
	b, start := r.open(tagSample)
	r.close(appendStats(binary.AppendVarint(appendSeries(b, &s.Series), s.second), &s.Stats), start)
}

func (it item) sample() (sample, error) {
	f := newFields(it.body)
	s := sample{f.series(), f.int(), f.stats()}
	return s, f.err
}

func appendSeries(b []byte, s *Series) []byte {
	for _, text := range [...]string{string(s.Measure), s.Org, s.Meter, s.Route, s.Key} {
		b = appendString(b, text)
	}
	return appendString(binary.AppendVarint(b, int64(s.Status)), s.Label)
}

func (f *fields) series() Series {
	return Series{Measure(f.string()), f.string(), f.string(), f.string(), f.string(), int(f.int()), f.string()}
}

func appendStats(b []byte, s *Stats) []byte {
	return appendInts(b, s.Events, s.Quantity, s.Min, s.Max, s.Latest, s.Sequence)
}

func (f *fields) stats() Stats { return Stats{f.int(), f.int(), f.int(), f.int(), f.int(), f.int()} }

func appendInts(b []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		b = binary.AppendVarint(b, n)
	}
	return b
}
