package meter_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

// markRule is what both stores must do with marks. Its time moves in steps of just under MarkLife.
type markRule map[[12]byte]*ruledMark

type ruledMark struct {
	owner string
	kept  bool
	age   int
}

func (rule markRule) mark(m meter.Mark, attempt string, replace bool) meter.Mark {
	known := rule[m.Digest]
	if known == nil || (known.age > 1 && !known.kept) {
		known = &ruledMark{owner: attempt}
		rule[m.Digest] = known
	}
	if known.kept = known.kept || m.Keep; replace {
		known.owner = attempt
	}
	m.First, m.Owner = known.owner == attempt, known.owner
	return m
}

// stepMarks moves Redis's keys a generation back, since it goes by its own clock.
func stepMarks(f *Fleet) {
	if f.Clock.Advance(meter.MarkLife - time.Hour); f.RedisURL == "" {
		return
	}
	client, prefix := RedisClient(f.T, f.RedisURL)
	ctx, present := f.T.Context(), time.Now().Unix()/int64(meter.MarkLife.Seconds())
	stem := func(generation int64) string { return prefix + ":{*}:marks:" + strconv.FormatInt(generation, 10) + ":" }
	matching := func(stem string) []string { return Must(client.Keys(ctx, stem+"*").Result())(f.T) }
	for _, key := range matching(stem(present - 1)) {
		Check(f.T, client.Del(ctx, key).Err())
	}
	for _, key := range matching(stem(present)) {
		Equal(f.T, key+" expires", Must(client.TTL(ctx, key).Result())(f.T) > 0, true)
		Check(f.T, client.Rename(ctx, key, strings.Replace(key, stem(present), stem(present-1), 1)).Err())
	}
}

func TestBothStoresMarkByOneRule(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		for seed := range byte(8) {
			random, rule := rand.New(rand.NewPCG(uint64(seed), 0)), markRule{}
			for step := range 60 {
				if random.IntN(5) == 0 {
					stepMarks(f)
					for _, m := range rule {
						m.age++
					}
				}
				attempt, replace, size := fmt.Sprint("attempt", random.IntN(4)), random.IntN(4) == 0, random.IntN(12)
				if step%30 == 29 {
					size = 600 // more than one run of the script takes
				}
				got, want := make([]meter.Mark, size), make([]meter.Mark, size)
				for i := range got {
					got[i] = meter.Mark{Digest: [12]byte{seed, byte(random.IntN(3)), 11: byte(random.IntN(8 + size/4))}, Keep: random.IntN(20) == 0}
					if replace {
						attempt = fmt.Sprint("attempt", random.IntN(4))
						got[i].Owner = attempt
					}
					want[i] = rule.mark(got[i], attempt, replace)
				}
				if replace {
					Check(t, f.Store.(meter.Restorer).RestoreMarks(t.Context(), got))
					continue
				}
				Check(t, f.Store.Mark(t.Context(), attempt, got))
				Equal(t, fmt.Sprint("seed ", seed, ", step ", step), got, want)
			}
		}
	})
}

func TestMarksInTheFirstFormatsLayoutAreSeen(t *testing.T) {
	f := NewFleet(t, "redis")
	client, prefix := RedisClient(t, f.RedisURL)
	present := time.Now().Unix() / int64(meter.MarkLife.Seconds())
	for id, generation := range map[string]any{"a": "kept", "b": present - 1, "c": present} {
		Check(t, client.HSet(t.Context(), fmt.Sprint(prefix, ":{*}:marks:", generation, ":00ff"), strings.Repeat("\x00", 9)+id, "old").Err())
	}
	Equal(t, "first for another, and for their own", []string{mark(f, "new", "abcd"), mark(f, "old", "abcd")}, []string{"d", "abc"})
}

// mark spells out which are an attempt's. An id in capitals is kept for good.
func mark(f *Fleet, attempt, ids string) (first string) {
	marks := make([]meter.Mark, len(ids))
	for i := range marks {
		marks[i] = meter.Mark{Digest: [12]byte{0, 0xff, 11: strings.ToLower(ids)[i]}, Keep: ids[i] < 'a'}
	}
	Check(f.T, f.Store.Mark(f.T.Context(), attempt, marks))
	for i, m := range marks {
		if m.First {
			first += ids[i : i+1]
		}
	}
	return first
}

// ageMarks lets a mark's life pass. Redis goes by its own clock, so its keys are moved instead.
func ageMarks(f *Fleet) {
	if f.Clock.Advance(meter.MarkLife); f.RedisURL == "" {
		return
	}
	client, prefix := RedisClient(f.T, f.RedisURL)
	ctx, stem := f.T.Context(), prefix+":{*}:marks:"
	present := time.Now().Unix() / int64(meter.MarkLife.Seconds())
	key := func(generation int64) string { return stem + strconv.FormatInt(generation, 10) + ":00ff" }
	Check(f.T, client.Del(ctx, key(present-1)).Err())
	if ttl := Must(client.TTL(ctx, key(present)).Result())(f.T); ttl != -2 {
		Equal(f.T, "a new mark lasts one life or two", ttl >= meter.MarkLife-time.Minute && ttl <= 2*meter.MarkLife, true)
		Check(f.T, client.Rename(ctx, key(present), key(present-1)).Err())
	}
	Equal(f.T, "the kept marks' expiry", Must(client.TTL(ctx, stem+"kept:00ff").Result())(f.T), -1)
}

func TestAMarkBelongsToTheFirstAttempt(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		Equal(t, "first, repeated, another's, and repeated",
			[]string{mark(f, "one", "abC"), mark(f, "one", "abC"), mark(f, "two", "aBcd"), mark(f, "two", "aBcd"), mark(f, "one", "abCd")},
			[]string{"abC", "abC", "d", "d", "abC"})
		ageMarks(f)
		Equal(t, "after 35 days", []string{mark(f, "three", "abcd"), mark(f, "one", "abCd")}, []string{"", "abC"})
		ageMarks(f)
		Equal(t, "after 70 days", mark(f, "four", "abcd"), "ad")
	})
}
