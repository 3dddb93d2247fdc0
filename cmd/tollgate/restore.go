package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter"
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

func (c *restoreCommand) Run(ctx context.Context, now clock) (err error) {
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

	n := &node{flags: &serveCommand{stores: c.stores}, now: now, log: slog.Default()}
	defer func() { err = errors.Join(err, n.unwind()) }()
	opening, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	if c.mode() == fleet {
		err = n.openFleet(opening)
	} else if err = n.claimDataDir(opening); err == nil {
		err = n.openStores(opening)
	}
	if err != nil {
		return err
	}
	uncounted := map[string]bool{}
	rebuild := meter.Rebuild{
		Catalog: cat, Store: n.store, Ledger: n.ledger, Now: now, Expired: n.expired,
		Uncounted: func(meter string) { uncounted[meter] = true },
	}
	if err := rollup.Restore(ctx, n.ledger, file, contents.ID, now(), rebuild.Run); err != nil {
		return err
	}
	fmt.Printf("Restored %s. Events: %d, document versions: %d.\n", c.File, contents.Events, contents.Documents)
	if len(uncounted) > 0 {
		fmt.Fprintf(os.Stderr, "Warning: the backup has usage of %s that %s does not count, since it lacks the meter or its kind of window.\n"+
			"If the nodes will run another catalog, those quotas would start from zero: restore again, to empty stores, with that --config.\n",
			strings.Join(slices.Sorted(maps.Keys(uncounted)), ", "), c.Config)
	}
	return nil
}
