package meter

import (
	"encoding/json"
	"time"
)

// A HeldItem is work that waits for room under a limit.
type HeldItem struct {
	ID             string          `json:"id"`
	Org            string          `json:"org"`
	Meter          string          `json:"meter"`
	Quantity       int64           `json:"quantity"`
	IdempotencyKey string          `json:"idempotency_key,omitempty"`
	Metadata       json.RawMessage `json:"metadata,omitempty"`
	HeldAt         time.Time       `json:"held_at"`
	ReleasedAt     time.Time       `json:"released_at,omitzero"`
}
