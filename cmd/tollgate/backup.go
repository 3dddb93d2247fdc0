package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/tollgate-gw/tollgate/gateway/node"
)

type backupCommand struct {
	File       string `arg:"" help:"The file to write. It must not exist."`
	DataDir    string `help:"An embedded node's data directory." default:"tollgate-data"`
	Clickhouse string `help:"A fleet's ClickHouse, in place of --data-dir." placeholder:"URL"`
}

func (c *backupCommand) Help() string {
	return "Nodes may be running; the backup then lacks their last second or so. To move an installation, stop them first."
}

func (c *backupCommand) Run(ctx context.Context, now clock) error {
	if exists(c.File) {
		return fmt.Errorf("%s exists; give another name, or remove it first", c.File)
	}
	draft, err := os.CreateTemp(filepath.Dir(c.File), filepath.Base(c.File)+".draft")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name()) //nolint:errcheck // after the rename there is nothing to remove
	scratch, err := os.MkdirTemp(filepath.Dir(c.File), filepath.Base(c.File)+".work")
	if err != nil {
		return errors.Join(err, draft.Close())
	}
	defer os.RemoveAll(scratch) //nolint:errcheck // the backup is whole without it
	contents, err := node.Backup(ctx, node.Config{Stores: node.Stores{DataDir: node.DataDir(c.DataDir), ClickHouse: c.Clickhouse}, Now: now}, draft, scratch)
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
