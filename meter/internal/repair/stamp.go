package repair

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// PulseLife is how long a store keeps the pulse of a node that has gone quiet.
const PulseLife = 24 * time.Hour

// A Probe is a store that can lose what it has confirmed, and can show it.
type Probe interface {
	// Testify adds one to a node's pulse, and reads a document.
	Testify(ctx context.Context, node string, ref docstore.Ref) (Report, error)
}

// A Report is what a store says of itself.
type Report struct {
	Pulse    int64
	Servers  string // differs after any restart or failover; empty if the store may not tell
	Document rollup.Document
	// Kept says that the servers have every write that was confirmed to this node
	// since its last report, and that one's pulse. Lost says that they do not.
	// A store that cannot tell sets neither.
	Kept, Lost bool
}

var stampRef = docstore.Ref{Kind: "seal", ID: "seal"}

// A stamp says that the store was whole on some servers, or is being made so.
// Each repair has an epoch of its own.
type stamp struct {
	Epoch       string   `json:"epoch"`
	Servers     string   `json:"servers"`
	Whole       bool     `json:"whole"`
	Leader      string   `json:"leader,omitempty"`
	Checkpoints []string `json:"cuts,omitempty"`      // those that the counters were rebuilt from
	MemosDue    bool     `json:"memos_due,omitempty"` // it is whole but for marks and receipts
}

// A finding is a report as one node understands it.
type finding struct {
	docstore.Versioned[stamp]
	servers string
	doubted bool // a write that was confirmed to this node is gone, or may be
}

// current lets a node that cannot tell the servers agree with one that can.
func (f finding) current() bool {
	return f.Version > 0 && (f.Value.Servers == f.servers || f.servers == "")
}

// intact reports whether the store is as a node of an epoch left it, on whatever servers.
func (f finding) intact(epoch string) bool {
	return f.Value.Whole && f.Value.Epoch == epoch && !f.doubted
}

// A checker compares each of the store's reports with the one before.
type checker struct {
	probe Probe
	node  string
	turn  chan struct{} // held for each report; guards the rest

	last    Report
	doubted bool
}

func (c *checker) examine(ctx context.Context) (finding, error) { return c.ask(ctx, false) }

// examineAfresh forgets earlier reports, for a node whose writes a repair takes in.
func (c *checker) examineAfresh(ctx context.Context) (finding, error) { return c.ask(ctx, true) }

func (c *checker) ask(ctx context.Context, afresh bool) (finding, error) {
	ctx, cancel := context.WithTimeout(ctx, docstore.Timeout)
	defer cancel()
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return finding{}, ctx.Err()
	}
	report, err := c.probe.Testify(ctx, c.node, stampRef)
	if err != nil {
		return finding{}, err
	}
	unproven := report.Servers != c.last.Servers && !report.Kept
	c.doubted = !afresh && (c.doubted || report.Lost || report.Pulse <= c.last.Pulse || unproven)
	c.last = report
	s, err := docstore.Decode[stamp](report.Document)
	return finding{s, report.Servers, c.doubted}, err
}
