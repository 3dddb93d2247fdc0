package meter

import (
	"github.com/tollgate-gw/tollgate/meter/internal/once"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A JournalSummary is what a node left in its journal, and its next start would finish.
type JournalSummary struct {
	Segments   []rollup.SegmentSummary `json:"segments"`
	OpenLeases int                     `json:"open_leases"`
	// Unresolved counts the keyed consumes and batches of events whose outcome is not known.
	Unresolved int `json:"unresolved_calls"`
}

// InspectJournal is [rollup.InspectJournal] with the notes read.
func InspectJournal(dir string) (JournalSummary, error) {
	left := once.NewLeftovers()
	segments, err := rollup.InspectJournal(dir, left.Read)
	return JournalSummary{segments, len(left.Leases), left.Unresolved()}, err
}
