package docstore

import (
	"slices"
	"sync"

	"github.com/tollgate-gw/tollgate/rollup"
)

// maxOwedBytes is tens of thousands of changes.
const maxOwedBytes = 32 << 20

// Owed holds the changes that are in force, and wait for room in the journal.
type Owed struct {
	mu      sync.Mutex
	changes [][]rollup.Document
	bytes   int
}

func sizeOf(docs []rollup.Document) (bytes int) {
	const overhead = 100
	for _, d := range docs {
		bytes += overhead + len(d.ID) + len(d.Body)
	}
	return bytes
}

func (o *Owed) add(docs []rollup.Document) (fits bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	size := sizeOf(docs)
	if fits = o.bytes+size <= maxOwedBytes; fits {
		o.changes, o.bytes = append(o.changes, slices.Clone(docs)), o.bytes+size
	}
	return fits
}

// CopyOwed journals what is owed. It stops at the first change that there is still no room for.
func (d Documents) CopyOwed() error {
	o := d.Owed
	o.mu.Lock()
	defer o.mu.Unlock()
	for ; len(o.changes) > 0; o.changes = o.changes[1:] {
		if err := d.Copy(o.changes[0]...); err != nil {
			return err
		}
		o.bytes -= sizeOf(o.changes[0])
	}
	o.changes = nil
	return nil
}
