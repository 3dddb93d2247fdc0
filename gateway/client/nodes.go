package client

import (
	"context"
	"net/http"
	"time"
)

// A Node is one of a fleet, as it last described itself.
type Node struct {
	ID             string    `json:"id"`
	Silent         bool      `json:"silent"`
	Holder         string    `json:"holder"`                    // its latest run's name on the counters
	EarlierHolders []string  `json:"earlier_holders,omitempty"` // of runs whose leases are not settled
	Host           string    `json:"host,omitempty"`
	Address        string    `json:"address,omitempty"`
	Version        string    `json:"version,omitempty"`
	Format         int       `json:"format,omitempty"`
	OldestFormat   int       `json:"oldest_format,omitempty"` // that it can count with
	Catalog        string    `json:"catalog,omitempty"`       // a hash
	Leases         int       `json:"leases"`                  // how many orgs it has leases of
	HeardAt        time.Time `json:"heard_at,omitzero"`
}

// A Retirement is what came of retiring nodes.
type Retirement struct {
	ID    string   `json:"id"`
	With  []string `json:"with,omitempty"`
	Units int64    `json:"units"` // that came back, over all counters
}

// Nodes lists the node that answers, and then the rest of its fleet.
func (c *Client) Nodes(ctx context.Context) ([]Node, error) { return list[Node](ctx, c, "nodes") }

// RetireNode gives back the leases of a node that is gone for good, and of any others
// with it. With many orgs it takes minutes, so give ctx a deadline.
func (c *Client) RetireNode(ctx context.Context, id, reason string, with ...string) (Retirement, error) {
	body := struct {
		With   []string `json:"with,omitempty"`
		Reason string   `json:"reason"`
	}{with, reason}
	return send[Retirement](ctx, c, http.MethodPost, body, "nodes", id, "retire")
}
