package main

import (
	"errors"
	"fmt"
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

// A mode is where a node keeps its counters and its ledger.
type mode string

const (
	embedded mode = "embedded"
	fleet    mode = "fleet"
)

// lockDataDir keeps other processes out until the lock is closed or this one ends.
func lockDataDir(dir string) (*flock.Flock, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("--data-dir: %w; name a directory that this user can write to", err)
	}
	lock := flock.New(filepath.Join(dir, lockFile))
	locked, err := lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("--data-dir: %w; name a directory that this user can write to", err)
	}
	if !locked {
		return nil, fmt.Errorf("the data directory %s is in use by another Tollgate; stop that one, or give this one its own --data-dir", dir)
	}
	return lock, nil
}

// checkMode keeps a forgotten flag from shipping a journal to the wrong ledger.
func checkMode(dir string, wanted mode) error {
	b, err := os.ReadFile(filepath.Join(dir, modeFile))
	switch stored := mode(strings.TrimSpace(string(b))); {
	case errors.Is(err, os.ErrNotExist) || stored == wanted:
		return nil
	case err != nil:
		return err
	case stored == fleet:
		return fmt.Errorf("the data directory %s belongs to a fleet; give --redis and --clickhouse, or another --data-dir", dir)
	default:
		return fmt.Errorf("the data directory %s belongs to an embedded node; leave out --redis and --clickhouse, or give another --data-dir", dir)
	}
}

// noteMode writes only once, so that a node can start on a full disk.
func noteMode(dir string, m mode) error {
	if _, err := os.Stat(filepath.Join(dir, modeFile)); err == nil {
		return nil
	}
	return writeWhole(filepath.Join(dir, modeFile), string(m)+"\n")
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
