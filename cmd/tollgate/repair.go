package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// epochFile names the last repair of the store that this directory's journal is in step with.
const epochFile = "epoch"

// repairConfig is nil in embedded mode, where store and ledger are one file.
func (n *node) repairConfig() (*meter.RepairConfig, error) {
	witness, canLose := n.store.(meter.Witness)
	path := filepath.Join(n.flags.DataDir, epochFile)
	epoch, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		err = nil
	}
	if err != nil || !canLose {
		return nil, err
	}
	return &meter.RepairConfig{
		Witness: witness, Ledger: n.ledger, Shipper: n.shipper, Expired: n.expired,
		Epoch:    strings.TrimSpace(string(epoch)),
		Remember: func(epoch string) error { return writeWhole(path, epoch+"\n") },
	}, nil
}

func (n *node) expired(doc rollup.Document) bool { return follow.Expired(doc, n.now()) }

func (n *node) watchDrift(context.Context) error {
	n.inBackground(func(ctx context.Context) { n.engine.WatchDrift(ctx, n.ledger, n.metrics, billing.ProgressKind) })
	return nil
}
