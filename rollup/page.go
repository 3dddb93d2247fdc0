package rollup

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"time"
)

// The sizes of a page of events.
const (
	defaultPageSize = 1_000
	MaxPageSize     = 50_000
)

// An EventQuery asks for a page of one org's raw events.
type EventQuery struct {
	Org      string    // required
	Meter    string    // empty for all
	From, To time.Time // To is exclusive; a zero time leaves that end open
	Counted  string    // if set, only events with this window in Terms.Counted
	Cursor   string    // from the page before
	Limit    int       // 1,000 by default, and at most MaxPageSize
}

// A Place is where an event stands in the order of all events.
type Place struct {
	Micros   int64
	Segment  int64
	Position uint32
}

const placeSize = 20

// Place is the row's place in the order of all events.
func (e *EventRow) Place() Place { return Place{e.Time.UnixMicro(), e.Segment, e.Position} }

// ID names the event for good, however often it is shipped.
func (e *EventRow) ID() string { return fmt.Sprintf("evt_%016x%08x", uint64(e.Segment), e.Position) }

// Cursor asks for the events after p.
func (p Place) Cursor() string {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, placeSize), uint64(p.Micros))
	b = binary.BigEndian.AppendUint64(b, uint64(p.Segment))
	return base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(b, p.Position))
}

// Resolve is for ledgers. It checks q and fills in its defaults, and returns
// the place that the page comes after. Any error is a [*QueryError].
func (q *EventQuery) Resolve() (after Place, err error) {
	switch {
	case q.Org == "":
		return after, &QueryError{"org", "is required"}
	case q.Limit < 0 || q.Limit > MaxPageSize:
		return after, &QueryError{"limit", fmt.Sprintf("must be between 1 and %d", MaxPageSize)}
	}
	q.Limit = cmp.Or(q.Limit, defaultPageSize)
	if q.To.IsZero() {
		q.To = latest
	}
	q.From, q.To = clamp(q.From), clamp(q.To)
	if q.Cursor == "" {
		return Place{Micros: -1}, nil
	}
	b, err := base64.RawURLEncoding.DecodeString(q.Cursor)
	if err == nil && len(b) == placeSize {
		after = Place{int64(binary.BigEndian.Uint64(b)), int64(binary.BigEndian.Uint64(b[8:])), binary.BigEndian.Uint32(b[16:])}
		if after.Micros >= 0 && after.Micros < latest.UnixMicro() {
			return after, nil
		}
	}
	return Place{}, &QueryError{"cursor", "is not one that an earlier page gave"}
}

// ClickHouse's DateTime holds these years and no others.
var earliest, latest = time.Unix(0, 0), time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC)

func clamp(t time.Time) time.Time {
	switch {
	case t.Before(earliest):
		return earliest
	case t.After(latest):
		return latest
	}
	return t
}
