package rollup

import (
	"maps"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"
)

func TestRandomSegmentsReplaysAndOpeningTotalsAddUp(t *testing.T) {
	for seed := range uint64(150) {
		random := rand.New(rand.NewPCG(seed, 1))
		want, rows := map[Rollup]int64{}, map[Rollup]Stats{}
		totals, now := newTotals(1), int64(1_800_000_000)
		flush := func() {
			var b Batch
			totals.flush(&b)
			for _, r := range b.Rollups {
				stats := r.Stats
				if r.Stats = (Stats{}); stats.Events >= rows[r].Events {
					rows[r] = stats
				}
			}
		}
		for segment := int64(2); segment < 30; segment++ {
			opening := totals.marshalOpening()
			var events []Event
			for range random.IntN(20) {
				now += random.Int64N(1 << random.IntN(18))
				e := Event{Time: time.Unix(now-random.Int64N(1<<random.IntN(24)), 0), Org: strconv.Itoa(random.IntN(3)), Quantity: 1 + random.Int64N(9)}
				events = append(events, e)
				for _, g := range grains {
					want[Rollup{Series: Series{Measure: Used, Org: e.Org}, Grain: g, Start: g.Floor(e.Time.Unix())}] += e.Quantity
				}
				totals.addEvent(0, &e)
				if random.IntN(5) == 0 {
					flush()
				}
				if random.IntN(10) == 0 { // a crash
					var err error
					if totals, err = readOpening(opening); err != nil {
						t.Fatal(err)
					}
					for i := range events {
						totals.addEvent(0, &events[i])
					}
				}
			}
			flush()
			totals.endSegment(segment)
		}
		got := map[Rollup]int64{}
		for r, stats := range rows {
			r.Origin = 0
			got[r] += stats.Quantity
		}
		if !maps.Equal(got, want) {
			t.Fatalf("seed %d: the rollups differ from the events", seed)
		}
	}
}
