package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
)

type backupCommand struct {
	File       string `arg:"" help:"The file to write. It must not exist."`
	DataDir    string `help:"An embedded node's data directory." default:"tollgate-data"`
	Clickhouse string `help:"A fleet's ClickHouse, in place of --data-dir." placeholder:"URL"`
}

func (c *backupCommand) Help() string {
	return "Nodes may be running; the backup then lacks their last second or so. To move an installation, stop them first."
}

func (c *backupCommand) Run(ctx context.Context, now clock) (err error) {
	if exists(c.File) {
		return fmt.Errorf("%s exists; give another name, or remove it first", c.File)
	}
	n := &node{flags: &serveCommand{stores: stores{DataDir: c.DataDir}}, now: now, log: slog.Default()}
	defer func() { err = errors.Join(err, n.unwind()) }()
	if err := c.openLedger(ctx, n); err != nil {
		return err
	}
	draft, err := os.CreateTemp(filepath.Dir(c.File), filepath.Base(c.File)+".draft")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name()) //nolint:errcheck // after the rename there is nothing to remove
	contents, err := rollup.Backup(ctx, n.ledger, draft)
	if err := errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if contents.Documents == 0 {
		return errors.New("the ledger is empty, so nothing was written; check --data-dir or --clickhouse")
	}
	if err := os.Rename(draft.Name(), c.File); err != nil {
		return err
	}
	fmt.Printf("Wrote %s. Events: %d, document versions: %d.\n", c.File, contents.Events, contents.Documents)
	return nil
}

func (c *backupCommand) openLedger(ctx context.Context, n *node) error {
	if c.Clickhouse != "" {
		ctx, cancel := context.WithTimeout(ctx, openTimeout)
		defer cancel()
		ledger, err := clickhouse.Open(ctx, c.Clickhouse)
		if err == nil {
			n.ledger = ledger
			n.atStop(ledger.Close)
		}
		return err
	}
	if _, err := os.Stat(filepath.Join(c.DataDir, databaseFile)); err != nil {
		return fmt.Errorf("%w; give an embedded node's --data-dir, or a fleet's --clickhouse", err)
	}
	running := n.claimDataDir(ctx) != nil
	if err := n.openEmbedded(ctx); err != nil || running {
		return err
	}
	// A node that was killed left its last events in the journal.
	journal, err := rollup.OpenJournal(rollup.JournalConfig{Dir: filepath.Join(c.DataDir, journalDir), Log: n.log})
	if err != nil {
		return err
	}
	if err := journal.Close(); err != nil {
		return err
	}
	return rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: n.ledger, Now: n.now, Log: n.log}).Flush(ctx)
}
