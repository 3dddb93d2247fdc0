package rollup

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A memo is a line of text that the ledger keeps until a given day, or for good.
// There can be one for every event, so the shipper packs them: many make one
// document, whose kind names the last day on which they are needed.
const (
	memoPrefix   = "memo:"
	memosForGood = memoPrefix + "kept" // sorts after every day
	// memoPackBytes keeps a page of documents, and a piece of a backup, small.
	memoPackBytes = 8 << 10
)

// A DocumentDropper is a [Ledger] that can delete documents.
type DocumentDropper interface {
	// DropDocuments removes every version of every document of a kind, now or soon.
	DropDocuments(ctx context.Context, kind string) error
}

// AddMemo adds a line, without a line break, for [Memos] to give back at least
// until a time. The zero time is for good.
func (r *Record) AddMemo(line string, until time.Time) {
	r.AddDocument(Document{Kind: memoKind(until), Body: line})
}

func memoKind(until time.Time) string {
	if until.IsZero() {
		return memosForGood
	}
	return string(until.UTC().AppendFormat(append(make([]byte, 0, 16), memoPrefix...), time.DateOnly))
}

// IsMemoKind reports whether the ledger's documents of a kind are packed memos.
func IsMemoKind(kind string) bool { return strings.HasPrefix(kind, memoPrefix) }

// Memos yields the memos whose last day is not over, those of earlier days first.
// One may come twice. After an error from yield no more do.
func Memos(ctx context.Context, ledger Ledger, now time.Time, yield func(line string) error) error {
	kinds, err := ledger.Kinds(ctx)
	if err != nil {
		return err
	}
	slices.Sort(kinds)
	for _, kind := range kinds {
		if !IsMemoKind(kind) || kind < memoKind(now) {
			continue
		}
		reading, stop := context.WithCancelCause(ctx)
		err := ledger.Documents(reading, kind, func(d Document) {
			for line := range strings.SplitSeq(d.Body, "\n") {
				if reading.Err() != nil {
					return
				}
				if err := yield(line); err != nil {
					stop(err)
				}
			}
		})
		if reading.Err() != nil {
			err = context.Cause(reading)
		}
		if stop(nil); err != nil {
			return err
		}
	}
	return nil
}

// dropOldMemos leaves a day's margin for the clocks of other nodes.
func dropOldMemos(ctx context.Context, ledger Ledger, now time.Time) error {
	dropper, able := ledger.(DocumentDropper)
	if !able {
		return nil
	}
	kinds, err := ledger.Kinds(ctx)
	for _, kind := range kinds {
		if err == nil && IsMemoKind(kind) && kind < memoKind(now.Add(-24*time.Hour)) {
			err = dropper.DropDocuments(ctx, kind)
		}
	}
	return err
}

// memoPacks are the documents of a batch that still take memos, by kind.
//
// A pack is named for the place of its first memo, and its version is how many
// it has. So if a replay packs more or fewer from that place, the larger wins.
type memoPacks map[string]*memoPack

type memoPack struct {
	index int // among the batch's documents
	lines strings.Builder
}

func (packs memoPacks) add(b *Batch, position int, memo Document) {
	pack := packs[memo.Kind]
	if pack == nil || pack.lines.Len() >= memoPackBytes {
		pack = &memoPack{index: len(b.Documents)}
		packs[memo.Kind] = pack
		b.Documents = append(b.Documents, Document{Kind: memo.Kind, ID: fmt.Sprintf("%x.%x", uint64(b.Segment), position)})
	} else {
		pack.lines.WriteByte('\n')
	}
	pack.lines.WriteString(memo.Body)
	doc := &b.Documents[pack.index]
	doc.Version, doc.Body = doc.Version+1, pack.lines.String()
}
