package node

import (
	"context"
	"errors"
	"os"
	"strings"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// epochFile names the last repair of the store that this directory's journal is in step with.
const epochFile = "epoch"

// repairConfig is nil in embedded mode, where store and ledger are one file.
func (n *Node) repairConfig() (*meter.RepairConfig, error) {
	probe, canLose := n.Store.(meter.Witness)
	path := n.cfg.DataDir.file(epochFile)
	epoch, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		err = nil
	}
	if err != nil || !canLose || n.installation == nil {
		return nil, err
	}
	return &meter.RepairConfig{
		Witness: n.installation.Guard(probe), Ledger: n.Ledger, Shipper: n.Shipper, Expired: n.expired,
		Epoch:    strings.TrimSpace(string(epoch)),
		Remember: func(epoch string) error { return writeWhole(path, epoch+"\n") },
	}, nil
}

func (n *Node) expired(doc rollup.Document) bool { return follow.Expired(doc, n.cfg.Now()) }

func (n *Node) watchDrift(context.Context) error {
	n.inBackground(func(ctx context.Context) { n.Engine.WatchDrift(ctx, n.Ledger, n.metrics, billing.ProgressKind) })
	return nil
}
