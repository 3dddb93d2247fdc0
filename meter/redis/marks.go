package redis

import (
	"cmp"
	"context"
	_ "embed"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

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
	for i := range marks {
		marks[i].Owner = attempt
	}
	return s.mark(ctx, marks, false)
}

// RestoreMarks sends every mark in one pipeline.
func (s *Store) RestoreMarks(ctx context.Context, marks []meter.Mark) error {
	return s.mark(ctx, marks, true)
}

// mark takes each mark's attempt from Owner, and leaves the answer there.
func (s *Store) mark(ctx context.Context, marks []meter.Mark, replace bool) error {
	var chunks [][]meter.Mark
	for len(marks) > 0 {
		n := 1
		for n < min(len(marks), marksPerCall) && marks[n].Owner == marks[0].Owner {
			n++
		}
		chunks, marks = append(chunks, marks[:n]), marks[n:]
	}
	for len(chunks) > 0 {
		calls := make([]*call, len(chunks))
		for i, chunk := range chunks {
			calls[i] = s.markCall(chunk, replace)
		}
		if err := s.run(ctx, calls...); err != nil {
			return err
		}
		var again [][]meter.Mark
		for i, chunk := range chunks {
			if generation, other := calls[i].reply.Val().(int64); other {
				s.generation.Store(generation)
				again = append(again, chunk)
				continue
			}
			if err := readOwners(calls[i].reply, chunk); err != nil {
				return err
			}
		}
		chunks = again
	}
	return nil
}

func readOwners(reply *goredis.Cmd, marks []meter.Mark) error {
	others, err := reply.Slice()
	if err != nil || len(others)%2 != 0 {
		return cmp.Or(err, errMisshapen)
	}
	for i := range marks {
		marks[i].First = true
	}
	for pair := range slices.Chunk(others, 2) {
		i, isIndex := pair[0].(int64)
		owner, isName := pair[1].(string)
		if !isIndex || !isName || i < 0 || i >= int64(len(marks)) {
			return errMisshapen
		}
		marks[i].First, marks[i].Owner = false, owner
	}
	return nil
}

func (s *Store) markCall(marks []meter.Mark, replace bool) *call {
	generation := s.generation.Load()
	stems := []string{s.key("", "marks:kept:"), s.generationStem(generation - 1), s.generationStem(generation)}
	keys, packed := make([]string, 0, len(stems)*len(marks)), make([]byte, 0, 11*len(marks))
	var names strings.Builder // one allocation for all the keys
	names.Grow(cap(keys) * (len(stems[0]) + 4))
	for _, m := range marks {
		var hash [4]byte
		hex.Encode(hash[:], m.Digest[:2])
		for _, stem := range stems {
			start := names.Len()
			names.WriteString(stem)
			names.Write(hash[:])
			keys = append(keys, names.String()[start:])
		}
		keep := byte('-')
		if m.Keep {
			keep = 'k'
		}
		packed = append(append(packed, m.Digest[2:]...), keep)
	}
	return &call{script: markScript, keys: keys, args: []any{generation, int64(meter.MarkLife.Seconds()), marks[0].Owner, replace, packed}}
}

func (s *Store) generationStem(generation int64) string {
	return s.key("", "marks:"+strconv.FormatInt(generation, 10)+":")
}
