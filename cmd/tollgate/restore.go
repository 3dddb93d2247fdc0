package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/tollgate-gw/tollgate/gateway/node"
	"github.com/tollgate-gw/tollgate/rollup"
)

type restoreCommand struct {
	File   string `arg:"" help:"A file from tollgate backup."`
	Config string `help:"The catalog that the nodes will run. Only its counters are brought back." default:"tollgate.yaml"`
	stores
}

func (c *restoreCommand) Help() string {
	return "Give a new --data-dir, or a fleet's stores with a new ClickHouse database. No node may be running on them."
}

func (c *restoreCommand) Run(ctx context.Context, now clock) error {
	cat, err := loadCatalog(c.Config)
	if err != nil {
		return err
	}
	file, err := os.Open(c.File)
	if err != nil {
		return err
	}
	defer file.Close()
	contents, err := rollup.CheckBackup(file)
	if err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", c.File, err)
	}

	uncounted, err := node.Restore(ctx, node.Config{Stores: c.where(), Catalog: cat, Now: now}, file, contents.ID)
	if err != nil {
		return err
	}
	fmt.Printf("Restored %s. Events: %d, document versions: %d.\n", c.File, contents.Events, contents.Documents)
	if len(uncounted) > 0 {
		fmt.Fprintf(os.Stderr, "Warning: the backup has usage of %s that %s does not count, since it lacks the meter or its kind of window.\n"+
			"If the nodes will run another catalog, those quotas would start from zero: restore again, to empty stores, with that --config.\n",
			strings.Join(uncounted, ", "), c.Config)
	}
	return nil
}
