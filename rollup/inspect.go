package rollup

import (
	"time"

	"github.com/tollgate-gw/tollgate/rollup/internal/segment"
)

// A SegmentSummary is what one file of a journal holds.
type SegmentSummary struct {
	Path   string `json:"path"`
	Bytes  int    `json:"bytes"`
	Events int    `json:"events"`
	// The ledger has not confirmed these. It may have some all the same.
	UnshippedEvents    int `json:"unshipped_events"`
	UnshippedDocuments int `json:"unshipped_documents"`
	// First and Last are the times of its earliest and latest event.
	First     time.Time `json:"first,omitzero"`
	Last      time.Time `json:"last,omitzero"`
	Damage    string    `json:"damage,omitempty"`
	TornBytes int       `json:"torn_bytes,omitempty"`
}

// InspectJournal reads a journal that no process has open, and changes nothing.
// It yields the notes as [Journal.Notes] does.
func InspectJournal(dir string, yield func(note []byte) error) ([]SegmentSummary, error) {
	names, err := segment.List(dir)
	if err != nil {
		return nil, err
	}
	summaries := make([]SegmentSummary, len(names))
	for i, name := range names {
		if err := summaries[i].read(name, yield); err != nil {
			return nil, err
		}
	}
	return summaries, nil
}

func (s *SegmentSummary) read(name segment.Name, yield func(note []byte) error) error {
	header, err := name.Header()
	if err != nil {
		return err
	}
	scanner, err := name.Scan(segment.HeaderSize, header.Size)
	if err != nil {
		return err
	}
	*s = SegmentSummary{Path: name.Path(), Bytes: header.Size, Damage: header.Damage}
	for offset, payload, ok := scanner.Next(); ok; offset, payload, ok = scanner.Next() {
		if err := eachItem(payload, func(it item) error { return s.add(it, offset >= header.Shipped, yield) }); err != nil {
			s.Damage = unreadableRecord(offset, err)
		}
	}
	if s.TornBytes = scanner.Torn; scanner.Damaged > 0 {
		s.Damage = unreadableBytes(scanner.Damaged)
	}
	return nil
}

func (s *SegmentSummary) add(it item, unshipped bool, yield func(note []byte) error) error {
	switch {
	case it.tag == tagNote:
		return yield(it.body)
	case it.tag == tagDocument && unshipped:
		s.UnshippedDocuments++
	case it.tag == tagEvent:
		e, err := it.event()
		if err != nil {
			return err
		}
		if s.Events++; unshipped {
			s.UnshippedEvents++
		}
		if s.Events == 1 || e.Time.Before(s.First) {
			s.First = e.Time
		}
		if e.Time.After(s.Last) {
			s.Last = e.Time
		}
	}
	return nil
}
