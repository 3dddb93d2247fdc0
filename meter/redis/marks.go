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
	var calls []*call
	// The script finds its own keys, so a Cluster cannot tell which have moved.
	// Two that never exist make it refuse the script while their slot is moving.
	keys := []string{s.key("", "marks:"), s.key("", "marks")}
	for chunk := range slices.Chunk(marks, marksPerCall) {
		packed := make([]byte, 0, 15*len(chunk))
		for _, m := range chunk {
			keep := byte('-')
			if m.Keep {
				keep = 'k'
			}
			packed = append(append(hex.AppendEncode(packed, m.Digest[:2]), m.Digest[2:]...), keep)
		}
		calls = append(calls, &call{script: markScript, keys: keys, args: []any{attempt, int64(meter.MarkLife.Seconds()), packed}})
	}
	if err := s.run(ctx, calls...); err != nil {
		return err
	}
	for _, c := range calls {
		firsts, err := c.reply.Int64Slice()
		if err != nil || len(firsts) != min(len(marks), marksPerCall) {
			return cmp.Or(err, errMisshapen)
		}
		for i, first := range firsts {
			marks[i].First = first == 1
		}
		marks = marks[len(firsts):]
	}
	return nil
}
