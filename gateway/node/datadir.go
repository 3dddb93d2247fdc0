package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"
)

// What a data directory holds.
const (
	lockFile     = "lock"
	modeFile     = "mode"
	tokenFile    = "admin-token"
	databaseFile = "tollgate.db"
	journalDir   = "journal"
)

// A DataDir is the path of a node's own directory.
type DataDir string

func (d DataDir) file(name string) string { return filepath.Join(string(d), name) }

// Journal is the path of the journal's folder.
func (d DataDir) Journal() string { return d.file(journalDir) }

// Database is the path of an embedded node's SQLite file.
func (d DataDir) Database() string { return d.file(databaseFile) }

// Token is the path of the admin token that a node makes when it is given none.
func (d DataDir) Token() string { return d.file(tokenFile) }

// A mode is where a node keeps its counters and its ledger.
type mode string

const (
	embedded mode = "embedded"
	fleet    mode = "fleet"
)

// Lock keeps other processes out until the lock is closed or this one ends.
func (d DataDir) Lock() (io.Closer, error) {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return nil, fmt.Errorf("--data-dir: %w; name a directory that this user can write to", err)
	}
	lock := flock.New(d.file(lockFile))
	locked, err := lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("--data-dir: %w; name a directory that this user can write to", err)
	}
	if !locked {
		return nil, fmt.Errorf("the data directory %s is in use by another Tollgate; stop that one, or give this one its own --data-dir", d)
	}
	return lock, nil
}

func (n *Node) claimDataDir(context.Context) error {
	lock, err := n.cfg.DataDir.Lock()
	if err == nil {
		n.atStop(lock.Close)
	}
	return err
}

// InUse says whether a node runs on the directory. It lets go of the lock at once, so as not to keep one from starting.
func (d DataDir) InUse() bool {
	lock := flock.New(d.file(lockFile), flock.SetFlag(os.O_RDONLY))
	defer lock.Close()
	free, err := lock.TryRLock()
	return err == nil && !free
}

// CheckMode keeps a forgotten flag from shipping a journal to the wrong ledger.
func (s Stores) CheckMode() error {
	b, err := os.ReadFile(s.DataDir.file(modeFile))
	switch stored := mode(strings.TrimSpace(string(b))); {
	case errors.Is(err, os.ErrNotExist) || stored == s.mode():
		return nil
	case err != nil:
		return err
	case stored == fleet:
		return fmt.Errorf("the data directory %s belongs to a fleet; give --redis and --clickhouse, or another --data-dir", s.DataDir)
	default:
		return fmt.Errorf("the data directory %s belongs to an embedded node; leave out --redis and --clickhouse, or give another --data-dir", s.DataDir)
	}
}

// noteMode writes only once, so that a node can start on a full disk.
func (s Stores) noteMode() error {
	if _, err := os.Stat(s.DataDir.file(modeFile)); err == nil {
		return nil
	}
	return writeWhole(s.DataDir.file(modeFile), string(s.mode())+"\n")
}

// writeWhole leaves the file as it was or as it should be, whenever the power goes.
func writeWhole(path, text string) error {
	draft := path + ".draft"
	f, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(draft, path)
}
