package testbed

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// FillDisk leaves the journal in dir no room until mend is called. It puts an
// obstacle where a new segment is made, and writes until the open ones are full.
func FillDisk(t testing.TB, dir string, write func(filler string) error) (mend func()) {
	t.Helper()
	obstacle := filepath.Join(dir, "next.draft")
	Eventually(t, "no segment is being made", func() bool { return os.Mkdir(obstacle, 0o700) == nil })
	for size, written := 1<<16, 0; size > 0; written += size {
		if write(strings.Repeat("x", size)) != nil {
			size /= 2
		} else if written > 16<<20 {
			t.Fatal("the journal does not fill up")
		}
	}
	return func() { Check(t, os.Remove(obstacle)) }
}
