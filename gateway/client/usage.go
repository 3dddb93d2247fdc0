package client

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"time"
)

// A UsageReport has a row for each bucket and group. Its figures are whole
// numbers, except for averages and aggregates of metadata.
type UsageReport struct {
	Total json.Number `json:"total"`
	Rows  []UsageRow  `json:"rows"`
	// Complete is false while the ledger lacks some of what the node has recorded.
	Complete bool `json:"complete"`
	// MixedMeters are those that are taken together, if none was named and there are several.
	MixedMeters []string `json:"mixed_meters,omitempty"`
	// Warning says both in words.
	Warning string `json:"warning,omitempty"`
}

// A UsageRow is one group's figure in one bucket.
type UsageRow struct {
	Start time.Time   `json:"start"`
	Group string      `json:"group"`
	Value json.Number `json:"value"`
}

// Usage asks the ledger. The query has the parameters of GET /v1/usage, but for format.
func (c *Client) Usage(ctx context.Context, query url.Values) (UsageReport, error) {
	return decode[UsageReport](c.do(ctx, request{method: http.MethodGet, path: []string{"usage"}, query: query}))
}
