package segment

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// A segment's carry is a file beside it, with the totals that it takes over
// from the segment before. The file ends in the checksum of the rest.
const carrySuffix = ".carry"

// Continues reports whether the process that wrote the segment also wrote the
// one before it. The id's lowest bit says so, and so outlives a damaged header.
func (n Name) Continues() bool { return n.ID&1 == 1 }

// SaveCarry returns once the carry is on disk.
func (n Name) SaveCarry(carry []byte) error {
	draft := filepath.Join(n.Dir, "carry.draft")
	f, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(le.AppendUint32(carry, n.checksum(0, carry)))
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(draft))
	}
	if err := os.Rename(draft, n.Path()+carrySuffix); err != nil {
		return err
	}
	return syncDir(n.Dir)
}

// Carry returns what SaveCarry saved, or nil if that is missing or damaged.
func (n Name) Carry() ([]byte, error) {
	b, err := os.ReadFile(n.Path() + carrySuffix)
	if err != nil {
		return nil, unlessMissing(err)
	}
	end := len(b) - 4
	if end <= 0 || le.Uint32(b[end:]) != n.checksum(0, b[:end]) {
		return nil, nil
	}
	return b[:end], nil
}

// Remove deletes the segment and then its carry.
func (n Name) Remove() error {
	if err := unlessMissing(os.Remove(n.Path())); err != nil {
		return err
	}
	return unlessMissing(os.Remove(n.Path() + carrySuffix))
}

// RemoveStrayCarries finishes a Remove that a crash cut short.
func RemoveStrayCarries(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if owner, isCarry := strings.CutSuffix(path, carrySuffix); isCarry {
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
