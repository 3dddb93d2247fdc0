package segment

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// A segment's opening totals are those that it takes over from the segment before.
// They are in a file beside it, which ends in the checksum of the rest.
const openingSuffix = ".carry" // a stored name

// Continues reports whether the process that wrote the segment also wrote the
// one before it. The id's lowest bit says so, and so outlives a damaged header.
func (n Name) Continues() bool { return n.ID&1 == 1 }

// SaveOpening returns once the opening totals are on disk.
func (n Name) SaveOpening(opening []byte) error {
	draft := filepath.Join(n.Dir, "carry.draft")
	f, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(le.AppendUint32(opening, n.checksum(0, opening)))
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(draft))
	}
	if err := os.Rename(draft, n.Path()+openingSuffix); err != nil {
		return err
	}
	return syncDir(n.Dir)
}

// Opening returns what SaveOpening saved, or nil if that is missing or damaged.
func (n Name) Opening() ([]byte, error) {
	b, err := os.ReadFile(n.Path() + openingSuffix)
	if err != nil {
		return nil, unlessMissing(err)
	}
	end := len(b) - 4
	if end <= 0 || le.Uint32(b[end:]) != n.checksum(0, b[:end]) {
		return nil, nil
	}
	return b[:end], nil
}

// Remove deletes the segment and then its opening totals.
func (n Name) Remove() error {
	if err := unlessMissing(os.Remove(n.Path())); err != nil {
		return err
	}
	return unlessMissing(os.Remove(n.Path() + openingSuffix))
}

// RemoveStrayOpenings finishes a Remove that a crash interrupted.
func RemoveStrayOpenings(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if owner, isOpening := strings.CutSuffix(path, openingSuffix); isOpening {
			if _, statErr := os.Stat(owner); errors.Is(statErr, fs.ErrNotExist) {
				err = errors.Join(err, os.Remove(path))
			}
		}
	}
	return err
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
