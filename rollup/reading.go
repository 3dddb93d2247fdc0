package rollup

import (
	"fmt"

	"github.com/tollgate-gw/tollgate/rollup/internal/segment"
)

// A reading is the shipper's progress through one segment.
type reading struct {
	name    segment.Name
	totals  *totals
	scanner *segment.Scanner // nil between ranges
	read    int              // where the next range starts
	shipped int              // the ledger has every record before this offset
	unsent  bool             // the batch is built and the ledger has not confirmed it
	items   int              // of the batch, that the ledger does not have
	packs   memoPacks
	damage  string
	torn    int

	intact   int   // where the last intact record ends
	gaps     []gap // before that
	salvaged bool
}

// fill reads on until the batch is full or the range ends.
func (r *reading) fill(b *Batch) {
	*b = Batch{Segment: r.name.ID, Events: b.Events[:0], Rollups: b.Rollups[:0], Tallies: b.Tallies[:0]}
	r.items, r.packs = 0, memoPacks{}
	for !r.filled() && r.scanner != nil {
		r.totals.slicer.Step(128)
		offset, payload, ok := r.scanner.Next()
		r.read = r.scanner.Offset()
		if !ok {
			if r.scanner.Damaged > 0 {
				r.damage = unreadableBytes(r.scanner.Damaged)
			}
			r.torn, r.scanner = r.scanner.Torn, nil
			break
		}
		if offset > r.intact {
			r.gaps = append(r.gaps, gap{r.intact, offset})
		}
		r.intact = r.read
		if err := eachItem(payload, func(it item) error { return r.add(b, offset, it) }); err != nil {
			r.damage = unreadableRecord(offset, err)
		}
	}
	if r.unsent = r.items > 0; r.unsent {
		r.totals.flush(b)
	}
}

// filled is never true of an empty batch, though a replay may have changed any number of series.
func (r *reading) filled() bool {
	return r.items >= maxBatchEvents || (r.items > 0 && len(r.totals.changedTracks) >= maxBatchSeries)
}

func unreadableBytes(count int) string {
	return fmt.Sprintf("%d bytes between intact records are unreadable", count)
}

func unreadableRecord(offset int, cause error) string {
	return fmt.Sprintf("the record at byte %d is unreadable: %v", offset, cause)
}

func (r *reading) add(b *Batch, record int, it item) error {
	if record >= r.shipped && it.tag != tagNote {
		r.items++
	}
	switch it.tag {
	case tagSample:
		s, err := it.sample()
		if err != nil {
			return err
		}
		r.totals.roll(record, &s.Series, s.second, s.Stats)
	case tagEvent:
		e, err := it.event()
		if err != nil {
			return err
		}
		if termsID := r.totals.addEvent(record, &e); record >= r.shipped {
			b.Events = append(b.Events, EventRow{e, b.Segment, uint32(record + segment.RecordHeadSize + it.offset), termsID})
		}
	case tagDocument:
		d, err := it.document()
		if err != nil {
			return err
		}
		switch {
		case record < r.shipped:
		case IsMemoKind(d.Kind):
			r.packs.add(b, record+it.offset, d)
		default:
			b.Documents = append(b.Documents, d)
		}
	}
	return nil
}
