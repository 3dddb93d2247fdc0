package roster

import (
	"context"
	"fmt"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

// Two nodes may share a store if neither's Format is older than the other's OldestFormat.
// So a fleet rolls one node at a time to a build that raises only the first.
const (
	// Format is the layout of the store that this build writes.
	Format = 2
	// OldestFormat is the oldest that another node may be writing meanwhile.
	OldestFormat = 2
)

// CheckFormats names a live node that this build cannot share the store with. It changes nothing.
func CheckFormats(ctx context.Context, store docstore.Store) error {
	entries, err := readList(ctx, store, kindListed)
	if err != nil {
		return err
	}
	for _, e := range entries {
		n := e.Value
		if n.Silent || n.Format == 0 || (n.Format >= OldestFormat && n.OldestFormat <= Format) {
			continue
		}
		if heard, err := (&Roster{Config: Config{Store: store}}).listen(ctx, e); err != nil {
			return err
		} else if !heard {
			continue
		}
		if n.Format < OldestFormat {
			return fmt.Errorf("the node %s writes format %d, and this build cannot count with one before %d; stop that node first", n.name(), n.Format, OldestFormat)
		}
		return fmt.Errorf("the node %s writes format %d and cannot count with this build's %d; run the newer Tollgate that it does", n.name(), n.Format, Format)
	}
	return nil
}
