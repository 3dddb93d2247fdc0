package node

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"os"
	"path/filepath"

	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

// copyAttempts is how often a running node's journal is copied, in the hope that it stands still.
const copyAttempts = 3

// Backup writes the ledger to w: cfg's ClickHouse if it names one, or else the data
// directory's, with what its journal has not shipped. Nodes may be running. It needs
// no room on the data directory's disk, and works in the empty folder scratch.
func Backup(ctx context.Context, cfg Config, w io.Writer, scratch string) (contents rollup.Contents, err error) {
	n := newNode(cfg)
	open := func(ctx context.Context) error { return n.openLedgerAndJournal(ctx, DataDir(scratch)) }
	if cfg.ClickHouse != "" {
		open = n.openClickHouse
	}
	if err := n.start(ctx, open); err != nil {
		return contents, err
	}
	contents, err = rollup.Backup(ctx, n.Ledger, w)
	return contents, errors.Join(err, n.unwind())
}

func (n *Node) openClickHouse(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	ledger, err := clickhouse.OpenToExport(ctx, n.cfg.ClickHouse)
	if err == nil {
		n.Ledger = ledger
		n.atStop(ledger.Close)
	}
	return err
}

// openLedgerAndJournal ships a copy of the journal, since a node that was killed,
// or whose disk is full, has events there alone.
func (n *Node) openLedgerAndJournal(ctx context.Context, scratch DataDir) error {
	dir := n.cfg.DataDir
	if _, err := os.Stat(dir.Database()); err != nil {
		return fmt.Errorf("%w; give an embedded node's --data-dir, or a fleet's --clickhouse", err)
	}
	running := n.claimDataDir(ctx) != nil
	stored, err := n.openLedger(ctx, dir.Database())
	if _, refused := errors.AsType[*rollup.WriteRefusal](err); refused && !running { // even opening it takes a little room
		if _, err = copyFiles(string(scratch), dir.Database(), dir.Database()+"-wal"); err == nil {
			stored, err = n.openLedger(ctx, scratch.Database())
		}
	}
	if err != nil {
		return err
	}
	n.Ledger = stored
	if copied, err := copyJournal(dir.Journal(), scratch.Journal()); err != nil || !copied {
		return err // a journal that keeps changing is, as a rule, being shipped
	}
	unshipped, err := n.openLedger(ctx, scratch.file("unshipped.db"))
	if err != nil {
		return err
	}
	n.Ledger = overlaidLedger{stored, unshipped}
	journal, err := rollup.OpenJournal(rollup.JournalConfig{Dir: scratch.Journal(), SegmentSize: 1 << 20, Log: n.log})
	if err != nil {
		return err
	}
	if err := journal.Close(); err != nil {
		return err
	}
	return rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: n.Ledger, Now: n.cfg.Now, Log: n.log}).Flush(ctx)
}

func (n *Node) openLedger(ctx context.Context, path string) (*sqlite.Ledger, error) {
	db, err := sqlite.OpenDB(ctx, path)
	if err != nil {
		return nil, err
	}
	n.atStop(db.Close)
	return sqlite.NewLedger(ctx, db)
}

// An overlaidLedger keeps what is written apart, and exports both. A row that
// is in both counts once, as after any replay.
type overlaidLedger struct {
	*sqlite.Ledger
	written *sqlite.Ledger
}

func (l overlaidLedger) Write(ctx context.Context, b *rollup.Batch) error {
	return l.written.Write(ctx, b)
}

func (l overlaidLedger) Export(ctx context.Context, yield func(*rollup.Batch) error) error {
	if err := l.written.Export(ctx, yield); err != nil {
		return err
	}
	return l.Ledger.Export(ctx, yield)
}

// copyJournal reports whether it got a copy during which nothing changed. Any other could have gaps.
func copyJournal(from, to string) (bool, error) {
	copyAll := func() (map[string]uint32, error) {
		entries, err := os.ReadDir(from)
		if errors.Is(err, os.ErrNotExist) { // no node has run since a restore
			err = nil
		}
		if err := errors.Join(err, os.RemoveAll(to), os.Mkdir(to, 0o700)); err != nil {
			return nil, err
		}
		var paths []string
		for _, entry := range entries {
			if entry.Type().IsRegular() && filepath.Ext(entry.Name()) != ".draft" {
				paths = append(paths, filepath.Join(from, entry.Name()))
			}
		}
		return copyFiles(to, paths...)
	}
	before, err := copyAll()
	for attempt := 0; attempt < copyAttempts && err == nil; attempt++ {
		var after map[string]uint32
		if after, err = copyAll(); err == nil && maps.Equal(before, after) {
			return true, nil
		}
		before = after
	}
	return false, err
}

// copyFiles copies those that exist into a folder, and returns their checksums by path.
func copyFiles(folder string, paths ...string) (map[string]uint32, error) {
	sums := map[string]uint32{}
	for _, path := range paths {
		from, err := os.Open(path)
		if errors.Is(err, os.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		sum := crc32.NewIEEE()
		to, err := os.OpenFile(filepath.Join(folder, filepath.Base(path)), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err == nil {
			_, err = io.Copy(io.MultiWriter(to, sum), from)
			err = errors.Join(err, to.Close())
		}
		if err = errors.Join(err, from.Close()); err != nil {
			return nil, err
		}
		sums[path] = sum.Sum32()
	}
	return sums, nil
}
