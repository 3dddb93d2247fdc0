package redis

import (
	"cmp"
	"context"
	_ "embed"
	"encoding/hex"
	"slices"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gw/tollgate/meter"
)

// marksPerCall keeps each run of the script to a millisecond or two.
const marksPerCall = 250

var (
	//go:embed mark.lua
	markSource string
	markScript = goredis.NewScript(markSource)
)

// Mark sends every mark in one pipeline.
func (s *Store) Mark(ctx context.Context, attempt string, marks []meter.Mark) error {
	var (
		calls  []call
		firsts = make([]int64, 0, len(marks))
		errs   = make([]error, len(marks)/marksPerCall+1)
	)
	// The script finds its own keys, so a Cluster cannot tell which have moved.
	// Two that never exist make it refuse the script while their slot is moving.
	keys := []string{s.key("", "marks:"), s.key("", "marks")}
	for chunk := range slices.Chunk(marks, marksPerCall) {
		packed, results := make([]byte, 0, 15*len(chunk)), make([]*int64, len(chunk))
		for i, m := range chunk {
			keep := byte('-')
			if m.Keep {
				keep = 'k'
			}
			packed = append(append(hex.AppendEncode(packed, m.Digest[:2]), m.Digest[2:]...), keep)
			firsts = append(firsts, 0)
			results[i] = &firsts[len(firsts)-1]
		}
		calls = append(calls, call{markScript, keys,
			[]any{attempt, int64(meter.MarkLife.Seconds()), packed}, results, new([]meter.Spending), &errs[len(calls)]})
	}
	s.runAll(ctx, calls)
	for i, first := range firsts {
		marks[i].First = first == 1
	}
	return cmp.Or(errs...)
}
