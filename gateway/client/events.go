package client

import (
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// An Event is usage that has already happened. It counts once for each Source and ID.
type Event struct {
	Source, ID string
	Org, Meter string
	Quantity   int64
	Time       time.Time // zero for now
	// Metadata values are JSON. None can be named quantity.
	Metadata map[string]json.RawMessage
}

// MarshalJSON writes the event as a CloudEvent.
func (e Event) MarshalJSON() ([]byte, error) {
	data := map[string]json.RawMessage{}
	maps.Copy(data, e.Metadata)
	data["quantity"] = strconv.AppendInt(nil, e.Quantity, 10)
	return json.Marshal(struct {
		SpecVersion string                     `json:"specversion"`
		Source      string                     `json:"source"`
		ID          string                     `json:"id"`
		Subject     string                     `json:"subject"`
		Type        string                     `json:"type"`
		Time        time.Time                  `json:"time,omitzero"`
		Data        map[string]json.RawMessage `json:"data"`
	}{"1.0", e.Source, e.ID, e.Org, e.Meter, e.Time.UTC(), data})
}

// IngestOptions apply to a whole batch.
type IngestOptions struct {
	Backfill bool // remember the ids for good, and not just for 35 days
	DryRun   bool // check the events, and count nothing
}

// Ingested says what became of a batch.
type Ingested struct {
	Accepted     int `json:"accepted"`
	Duplicates   int `json:"duplicates"`
	TooOldToBill int `json:"too_old_to_bill"`
	Zero         int `json:"zero,omitempty"` // events with a Quantity of 0, which are left out
}

// Ingest counts up to 10,000 events, whatever their orgs' quotas. It is safe to
// send them again after any error. A bad event's [Problem] has its Index.
func (c *Client) Ingest(ctx context.Context, events []Event, options IngestOptions) (Ingested, error) {
	body, err := json.Marshal(append([]Event{}, events...))
	if err != nil {
		return Ingested{}, err
	}
	query := url.Values{"backfill": {strconv.FormatBool(options.Backfill)}, "dry_run": {strconv.FormatBool(options.DryRun)}}
	return decode[Ingested](c.do(ctx, request{method: http.MethodPost, path: []string{"events"}, query: query, body: body}))
}
